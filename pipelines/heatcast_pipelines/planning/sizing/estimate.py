"""A sized run: what `--dry-run` prints, and what refuses a run that cannot fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from heatcast.errors import UserError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.settings import Settings
from heatcast_pipelines.planning.sizing.limits import obstacles, peak_disk_bytes
from heatcast_pipelines.planning.sizing.machine import Machine, free_bytes
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds, size_text

_RECORDS_BYTES = 7e6  # MLflow's and Prefect's databases, and the log
_SPARING_SHARE = 0.8
_HEADINGS = ("host memory", "device memory", "reads", "writes", "scratch", "GPU hours")
_SIZES = ("host_memory_bytes", "device_memory_bytes", "read_bytes", "written_bytes", "scratch_bytes")


@dataclass(frozen=True)
class RunEstimate:
    notes: Sequence[str]
    stages: Sequence[ResourceNeeds]  # in order. With `out`, the last one publishes
    execution: ExecutionConfig
    machine: Machine
    out: str | None = None

    @cached_property
    def obstacles(self) -> list[str]:
        return obstacles(self.stages, self.execution, self.machine, self.out)

    @property
    def fills_disk(self) -> bool:
        """Whether the run would leave less than a fifth of the disk's free space."""
        has_no_room = any(reason.startswith("disk:") for reason in self.obstacles)
        return has_no_room or peak_disk_bytes(self.stages) > _SPARING_SHARE * free_bytes(
            Settings().storage_root
        )

    @property
    def has_work(self) -> bool:
        """Whether anything is left to compute. Copying results does not count."""
        return not all(needs.is_done or needs.stage == "publish" for needs in self.stages)

    def require_fit(self) -> None:
        if self.obstacles:
            raise UserError("\n".join(["The run cannot fit. --dry-run gives its sizes.", *self.obstacles]))

    def _row(self, needs: ResourceNeeds) -> dict[str, Any]:
        return {
            "stage": needs.stage,
            "pool": needs.pool,
            "done": needs.is_done,
            "key": needs.key,
            "host_memory_bytes": round(needs.worker_bytes(on_gpu=True)) if needs.workers else 0,
            "device_memory_bytes": round(needs.device_bytes),
            "peak_memory_bytes": round(self.machine.peak_bytes(needs)),
            "read_bytes": round(needs.read_bytes),
            "written_bytes": round(needs.written_bytes),
            "scratch_bytes": round(needs.scratch_bytes),
            "gpu_hours": needs.gpu_hours,
        }

    def as_json(self) -> dict[str, Any]:
        rows = [self._row(needs) for needs in self.stages]
        return {
            "notes": list(self.notes),
            "stages": rows,
            "peak_memory_bytes": max(row["peak_memory_bytes"] for row in rows),
            "read_bytes": sum(row["read_bytes"] for row in rows),
            "written_bytes": round(_RECORDS_BYTES) + sum(row["written_bytes"] for row in rows),
            "scratch_bytes": max(row["scratch_bytes"] for row in rows),
            "peak_disk_bytes": round(_RECORDS_BYTES + peak_disk_bytes(self.stages)),
            "gpu_hours": sum(row["gpu_hours"] for row in rows),
            "fits": not self.obstacles,
            "obstacles": self.obstacles,
        }

    def as_lines(self) -> Iterator[str]:
        plan = self.as_json()
        width = max(len(needs.stage) for needs in self.stages)

        def line(name: str, cells: Sequence[str]) -> str:
            return f"{name:<{width}}" + "".join(f"{cell:>15}" for cell in cells)

        yield from self.notes
        yield ""
        yield line("stage", _HEADINGS)
        for row in plan["stages"]:
            yield line(row["stage"], ["done"] if row["done"] else _cells(row))
        yield line("total", _cells(plan))
        yield ""
        yield "Memory is that of one worker. GPU hours are those of an A100 that never waits."
        yield (
            f"On this machine, all processes together would take {size_text(plan['peak_memory_bytes'])} of memory, "
            f"and the run {size_text(plan['peak_disk_bytes'])} of disk at its most."
        )
        if self.obstacles:
            yield "The run would be refused:"
            yield from (f"  {reason}" for reason in self.obstacles)


def _cells(row: dict[str, Any]) -> list[str]:
    sizes = [size_text(row[key]) if row.get(key) else "-" for key in _SIZES]
    hours = row["gpu_hours"]
    return [*sizes, "-" if not hours else f"{hours:,.0f}" if hours >= 10 else f"{hours:.2g}"]
