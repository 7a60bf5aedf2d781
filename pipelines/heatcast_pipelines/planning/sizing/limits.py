"""Finds why a run cannot fit this machine, its disk or the pools. Each reason names a setting to change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from heatcast.parallel import PROCESS_BYTES
from heatcast.runtime.backends.config import ExecutionConfig, Pool
from heatcast.runtime.offline import outside_ray_address
from heatcast.runtime.settings import Settings
from heatcast_pipelines.planning.sizing.machine import DRIVER_BYTES, Machine, free_bytes, share_a_disk
from heatcast_pipelines.planning.sizing.needs import WORKER_BYTES, ResourceNeeds, size_text

_GIB = 1 << 30
_OFFERED_SHARE = 0.9  # of a pod's memory. The rest is Ray's object store
# By GKE's names. The memory of any other accelerator is not checked.
_ACCELERATOR_GIB = {
    "nvidia-tesla-t4": 16,
    "nvidia-tesla-v100": 16,
    "nvidia-l4": 24,
    "nvidia-tesla-a100": 40,
    "nvidia-a100-80gb": 80,
    "nvidia-h100-80gb": 80,
    "nvidia-h100-mega-80gb": 80,
    "nvidia-h200-141gb": 141,
}
# Compression is only estimated, so a run is refused only if it would not fit at this share of its bytes.
_BEST_CASE = 0.75


def _on_machine(needs: ResourceNeeds, machine: Machine) -> Iterator[str]:
    if machine.uses_gpu(needs):
        if needs.together > machine.gpus:
            yield f"it needs {needs.together} GPUs, and this machine has {machine.gpus}. Lower training.workers."
        if needs.device_bytes > machine.gpu_bytes:
            yield (
                f"it needs {size_text(needs.device_bytes)} on a GPU, and this machine's has "
                f"{size_text(machine.gpu_bytes)}. {needs.memory_advice}"
            )
    if (least := machine.least_bytes(needs)) > machine.memory_bytes:
        fewer = f" It has {needs.together} workers (training.workers)." if needs.together > 1 else ""
        yield (
            f"it needs {size_text(least)} of memory, and this machine has {size_text(machine.memory_bytes)}."
            f"{fewer} {needs.memory_advice}"
        )


def _reserved_bytes(needs: ResourceNeeds, *, on_gpu: bool) -> float:
    """What a worker asks Ray for. An actor asks for at least the budget, for each of its two items."""
    if needs.pool == "inference":
        needs = replace(needs, host_bytes=max(needs.host_bytes, 2 * Settings().task_memory_bytes))
    return needs.worker_bytes(on_gpu=on_gpu) - WORKER_BYTES + PROCESS_BYTES


def _on_pool(needs: ResourceNeeds, pool: Pool) -> Iterator[str]:
    key = f"execution.pools.{needs.pool}"
    uses_gpu = bool(pool.gpus and needs.device_bytes)
    worker_bytes = _reserved_bytes(needs, on_gpu=uses_gpu)
    with_room = int(_OFFERED_SHARE * pool.memory_gib * _GIB // worker_bytes)  # workers in one pod
    if not with_room:
        yield (
            f"a worker needs {size_text(worker_bytes)} of memory, and {key}.memory_gib is {pool.memory_gib}. "
            f"Raise that. {_or(needs.memory_advice)}"
        )
    most = pool.max_workers * (pool.gpus if uses_gpu else max(1, with_room))
    if needs.together > most:
        yield (
            f"it needs {needs.together} workers at once, and the {needs.pool} pool has {most}. "
            f"Raise {key}.max_workers. Or lower training.workers."
        )
    gpu_gib = _ACCELERATOR_GIB.get(pool.accelerator or "")
    if gpu_gib and needs.device_bytes > gpu_gib * _GIB:
        yield (
            f"it needs {size_text(needs.device_bytes)} on a GPU, and {key}.accelerator ({pool.accelerator}) has "
            f"{gpu_gib} GiB. Choose a larger one. {_or(needs.memory_advice)}"
        )


def _on_head(needs: ResourceNeeds, head: Pool) -> Iterator[str]:
    if (driver_bytes := DRIVER_BYTES + needs.driver_bytes) > head.memory_gib * _GIB:
        yield (
            f"its driver needs {size_text(driver_bytes)} of memory, and execution.head.memory_gib is "
            f"{head.memory_gib}. Raise that."
        )


def _or(advice: str) -> str:
    return f"Or {advice[0].lower()}{advice[1:]}"


def peak_disk_bytes(stages: Sequence[ResourceNeeds]) -> float:
    """What stays adds up from stage to stage, and scratch does not."""
    written = peak = 0.0
    for needs in stages:
        written += needs.written_bytes
        peak = max(peak, written + needs.scratch_bytes)
    return peak


def _on_disk(stages: Sequence[ResourceNeeds], folder: str, elsewhere: str) -> Iterator[str]:
    needed, free = peak_disk_bytes(stages), free_bytes(folder)
    if _BEST_CASE * needed > free:
        largest = max(stages, key=lambda needs: needs.written_bytes + needs.scratch_bytes)
        yield (
            f"disk: the run needs {size_text(needed)} under {folder}, which has {size_text(free)} free. "
            f"Most is for the stage {largest.stage}. {elsewhere} {largest.disk_advice and _or(largest.disk_advice)}"
        ).rstrip()


def obstacles(
    stages: Sequence[ResourceNeeds], execution: ExecutionConfig, machine: Machine, out: str | None
) -> list[str]:
    """The size of a Ray cluster that was started elsewhere is unknown, so only the disk is checked for it."""
    is_embedded = execution.backend == "local" and not outside_ray_address()
    problems = []
    for needs in (stage for stage in stages if not stage.is_done):
        if execution.backend == "kuberay":
            reasons = [*_on_pool(needs, execution.pool(needs.pool)), *_on_head(needs, execution.head)]
        else:
            reasons = list(_on_machine(needs, machine)) if is_embedded else []
        problems += [f"{needs.stage}: {reason}" for reason in reasons]

    root = Settings().storage_root
    if out and not share_a_disk(root, out):
        *stages, publishing = stages
        problems += _on_disk([publishing], out, "Choose another --out.")
    problems += _on_disk(stages, root, "Set HEATCAST_STORAGE to a larger disk or a gs:// prefix.")
    return problems
