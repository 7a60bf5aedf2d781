"""This machine, and the memory that a run takes on it."""

import math
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from heatcast.runtime import storage
from heatcast.runtime.gpus import usable_count
from heatcast_pipelines.planning.sizing.needs import WORKER_BYTES, ResourceNeeds

# Proportional set sizes, measured with benchmarks/full_grid.py.
SERVICES_BYTES = 0.8e9  # Ray's own processes, and Prefect's server
DRIVER_BYTES = 0.7e9  # with torch, Ray, MLflow and Prefect loaded
_TRAIN_CONTROLLER_BYTES = 0.3e9  # Ray Train starts one for each checkpoint

_CPU_LIMIT = Path("/sys/fs/cgroup/cpu.max")
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory_bytes() -> int:
    """A container's limit counts, if it is below the machine's memory."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _MEMORY_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def _cpus() -> int:
    """As Ray counts them, which is within a container's quota."""
    cpus = os.cpu_count() or 1
    quota, period = _CPU_LIMIT.read_text().split() if _CPU_LIMIT.exists() else ("max", "")
    return min(cpus, max(1, int(quota) // int(period))) if quota.isdecimal() else cpus


@dataclass(frozen=True)
class Machine:
    cpus: int
    memory_bytes: float
    gpus: int = 0
    gpu_bytes: float = 0  # of each
    has_services: bool = True  # without them, the command's own process does all the work

    @classmethod
    def here(cls, *, has_services: bool = True) -> "Machine":
        gpus = usable_count()
        gpu_bytes = torch.cuda.get_device_properties(0).total_memory if gpus else 0
        return cls(_cpus(), _memory_bytes(), gpus, gpu_bytes, has_services)

    def uses_gpu(self, needs: ResourceNeeds) -> bool:
        return bool(self.gpus and needs.device_bytes)

    def worker_bytes(self, needs: ResourceNeeds) -> float:
        return needs.worker_bytes(on_gpu=self.uses_gpu(needs))

    def least_bytes(self, needs: ResourceNeeds) -> float:
        """Of all processes together, with as few workers as the stage can run with."""
        return self._total_bytes(needs, min(needs.together, needs.workers))

    def peak_bytes(self, needs: ResourceNeeds) -> float:
        """Of all processes together. Ray starts as many workers as there are cores and memory for."""
        if not self.has_services:
            return self.least_bytes(needs)
        places = self.gpus if self.uses_gpu(needs) else self.cpus
        with_room = (self.memory_bytes - SERVICES_BYTES - DRIVER_BYTES) // self.worker_bytes(needs)
        groups = max(1, min(places, with_room) // needs.together)
        workers = min(groups * needs.together, needs.workers)
        # Ray keeps one worker process for each core, and those of the earlier stages stay loaded.
        idle = self.cpus if needs.pool != "cpu" else max(0, self.cpus - workers)
        return self._total_bytes(needs, workers) + (0 if needs.is_done else idle * WORKER_BYTES)

    def _total_bytes(self, needs: ResourceNeeds, workers: float) -> float:
        if not self.has_services:
            return self.worker_bytes(needs)
        controllers = math.ceil(workers / needs.together) if needs.pool == "training" else 0
        around = SERVICES_BYTES + DRIVER_BYTES + controllers * _TRAIN_CONTROLLER_BYTES
        return around + needs.driver_bytes + workers * self.worker_bytes(needs)


def _nearest_existing(folder: str) -> Path:
    return next(path for path in (Path(folder), *Path(folder).parents) if path.exists())


def free_bytes(folder: str) -> float:
    return math.inf if storage.is_remote(folder) else shutil.disk_usage(_nearest_existing(folder)).free


def share_a_disk(first: str, second: str) -> bool:
    if storage.is_remote(first) or storage.is_remote(second):
        return False
    return _nearest_existing(first).stat().st_dev == _nearest_existing(second).stat().st_dev
