"""What one stage needs."""

import math
from dataclasses import dataclass, replace

from heatcast.runtime.backends.config import PoolName

WORKER_BYTES = 0.4e9  # with its libraries loaded
LOWER_THE_BUDGET = "Lower HEATCAST_TASK_MEMORY_GB."
# The large SFNO takes 17.8 TFLOP a step, and its paper gives 1 s a step on an A100.
_A100_FLOPS = 18e12


@dataclass(frozen=True)
class ResourceNeeds:
    """Memory is that of arrays, without the process around them. Bytes written are counted as they are stored."""

    stage: str
    pool: PoolName = "cpu"
    host_bytes: float = 0  # of one worker
    device_bytes: float = 0  # of one worker. With no GPU, this is host memory too
    task_bytes: float = 0  # of one of the tile tasks that take turns with the actors
    driver_bytes: float = 0
    workers: float = math.inf  # the most that it can keep busy
    together: int = 1  # the fewest that it can run with
    read_bytes: float = 0  # decoded, in whole chunks
    written_bytes: float = 0  # that stay
    result_file_bytes: float = 0  # the part of those that is published as plain files
    result_store_bytes: float = 0  # and as Zarr stores
    scratch_bytes: float = 0  # at their most; they are gone when the stage is complete
    flops: float = 0  # of the networks
    memory_advice: str = LOWER_THE_BUDGET
    disk_advice: str = ""
    is_done: bool = False
    key: str | None = None  # of the stage, if the stages before it are done

    @property
    def gpu_hours(self) -> float:
        """On A100s that never wait for data."""
        return self.flops / _A100_FLOPS / 3600

    def worker_bytes(self, *, on_gpu: bool) -> float:
        """The host memory of its largest worker, with the process around the arrays."""
        arrays = self.host_bytes + (0 if on_gpu else self.device_bytes)
        return WORKER_BYTES + max(arrays, self.task_bytes)

    def done(self) -> "ResourceNeeds":
        return ResourceNeeds(self.stage, self.pool, workers=0, is_done=True)

    def keyed(self, key: str | None) -> "ResourceNeeds":
        return replace(self, key=key)

    def resumed(self, written_bytes: float) -> "ResourceNeeds":
        """With so many bytes left by an earlier run."""
        return replace(self, written_bytes=max(0, self.written_bytes - written_bytes))


def size_text(count: float) -> str:
    """Bytes to three digits, as in 4.15 MB."""
    count = float(f"{count:.3g}")
    power = min(5, int(math.log10(max(count, 1)) // 3))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
