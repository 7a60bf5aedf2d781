"""Where a stage runs: on this machine's Ray, on a cluster through the Ray Jobs API, or as a KubeRay RayJob."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from heatcast.runtime.backends.config import ExecutionConfig, PoolName


@dataclass(frozen=True)
class Job:
    name: str  # follows from the work, so that a second attempt finds the first
    pool: PoolName
    entrypoint: str  # the command that does the work on a cluster
    in_process: Callable[[], None]  # the same work, done here
    environment: Mapping[str, str]


class JobFailedError(RuntimeError):
    pass


class Backend(Protocol):
    def run(self, job: Job, log: Callable[[str], None]) -> None:
        """Start the job or attach to it, pass on its log lines, and return when it has succeeded.

        If this is interrupted, the job is ended.
        """


class LocalBackend:
    def run(self, job: Job, log: Callable[[str], None]) -> None:
        job.in_process()


def backend_for(config: ExecutionConfig) -> Backend:
    if config.backend == "ray-jobs":
        from heatcast.runtime.backends.ray_jobs import RayJobsBackend

        return RayJobsBackend(config)
    if config.backend == "kuberay":
        from heatcast.runtime.backends.kuberay import KubeRayBackend

        return KubeRayBackend(config)
    return LocalBackend()
