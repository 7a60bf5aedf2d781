"""Where a stage runs: on this machine's Ray, on a cluster through the Ray Jobs API, or as a KubeRay RayJob."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from heatcast.runtime import cancellation
from heatcast.runtime.backends.config import ExecutionConfig, PoolName


@dataclass(frozen=True)
class ClusterJob:
    name: str  # follows from the work, so that a second attempt finds the first
    pool: PoolName
    entrypoint: str  # the command that does the work on a cluster
    in_process: Callable[[], None]  # the same work, done here
    environment: Mapping[str, str]
    ranks: int = 0  # processes that can only work all together, if it has such


class JobFailedError(RuntimeError):
    pass


class NoAnswerError(JobFailedError):
    """The cluster's API is down. That says nothing of the job, which may be running well."""


class NoNodesError(JobFailedError):
    """The job did not get the machines that it needs."""


def must_end(job: ClusterJob, error: BaseException, log: Callable[[str], None]) -> bool:
    """Whether to end a job after this error broke off the wait for it."""
    has_failed = isinstance(error, JobFailedError) and not isinstance(error, NoAnswerError)
    if has_failed or cancellation.ends_jobs(error):
        return True
    log(f"The job {job.name} is left as it is. The next attempt attaches to it.")
    return False


class Backend(Protocol):
    def run(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        """Start the job or attach to it, pass on its log lines, and return when it has succeeded.

        If this is interrupted, the job goes on, unless a person has cancelled the run.
        """


class LocalBackend:
    def run(self, job: ClusterJob, log: Callable[[str], None]) -> None:
        job.in_process()


def backend_for(config: ExecutionConfig) -> Backend:
    if config.backend == "ray-jobs":
        from heatcast.runtime.backends.ray_jobs import RayJobsBackend

        return RayJobsBackend(config)
    if config.backend == "kuberay":
        from heatcast.runtime.backends.kuberay import KubeRayBackend

        return KubeRayBackend(config)
    return LocalBackend()
