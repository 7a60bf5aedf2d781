"""Runs a job on an existing cluster, through the Ray Jobs API."""

import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from heatcast.runtime import cancellation
from heatcast.runtime.backends import ClusterJob, JobFailedError, must_end
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.retrying import patiently
from heatcast.runtime.offline import switch_off_reporting

T = TypeVar("T")


def _status_code(error: Exception) -> int | None:
    """Ray's client puts it in the message alone."""
    match = re.search(r"status code (\d+)", str(error))
    return int(match[1]) if match else None


def _delay_after(error: Exception) -> float | None:
    code = _status_code(error) or 0
    return 0.0 if isinstance(error, OSError) or code == 429 or code >= 500 else None


class RayJobsBackend:
    def __init__(self, config: ExecutionConfig) -> None:
        switch_off_reporting()
        from ray.job_submission import JobSubmissionClient

        self.config = config
        self._client = self._call(lambda: JobSubmissionClient(config.address))

    def _call(self, call: Callable[[], T], *, cleanup: bool = False) -> T:
        return patiently(call, _delay_after, self.config, cleanup=cleanup)

    def _find(self, name: str) -> Any:
        try:
            return self._client.get_job_info(name)
        except RuntimeError as error:
            if _status_code(error) == 404:
                return None
            raise

    def _start(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        """Safe to repeat: after a lost reply it finds the job that it made."""
        details = self._find(job.name)
        if details and not details.status.is_terminal():
            log(f"Attached to the running job {job.name}.")
            return
        if details:  # it left no result, or this would not have been asked for
            self._client.delete_job(job.name)
        self._client.submit_job(
            entrypoint=job.entrypoint, submission_id=job.name, runtime_env={"env_vars": dict(job.environment)}
        )

    def run(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        try:
            self._call(lambda: self._start(job, log))
            details = self._follow(job.name, log)
        except BaseException as error:
            if must_end(job, error, log):
                self._call(lambda: self._find(job.name) and self._client.stop_job(job.name), cleanup=True)
            raise
        if details.status != "SUCCEEDED":
            raise JobFailedError(
                f"The job {job.name} ended as {details.status}: {(details.message or '')[-2000:]}"
            )

    def _follow(self, name: str, log: Callable[[str], None]) -> Any:
        began, shown = time.monotonic(), 0
        while True:
            if (details := self._call(lambda: self._find(name))) is None:
                raise JobFailedError(f"The cluster has lost the job {name}. Its head may have restarted.")
            text, ended = self._call(lambda: self._client.get_job_logs(name)), details.status.is_terminal()
            whole = len(text) if ended else text.rfind("\n") + 1
            for line in text[shown:whole].splitlines():
                log(line)
            shown, waited = max(shown, whole), time.monotonic() - began
            if ended:
                return details
            if details.status == "PENDING" and waited > 60 * self.config.wait_for_nodes_minutes:
                raise JobFailedError(
                    f"The job {name} got no node in {self.config.wait_for_nodes_minutes:g} minutes."
                )
            if waited > 3600 * self.config.deadline_hours:
                raise JobFailedError(f"The job {name} passed execution.deadline_hours.")
            cancellation.pause(self.config.poll_seconds)
