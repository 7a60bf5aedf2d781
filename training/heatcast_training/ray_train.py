"""The train stage: one Ray Train job a checkpoint."""

import tempfile
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch

from heatcast import progress
from heatcast.errors import UserError
from heatcast.parallel import PROCESS_BYTES
from heatcast.runtime import cancellation, cluster, relocation, shortage, storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast_training.config import TrainingConfig
from heatcast_training.device import keep_float32_whole
from heatcast_training.distribute import rank_and_world
from heatcast_training.job import TrainingJob
from heatcast_training.snapshot import Progress, Snapshot, StoredSnapshot
from heatcast_training.spec import Checkpoint
from heatcast_training.trainer import Session

_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Placement:
    side_by_side: int
    cpus_per_worker: int
    use_gpu: bool
    memory_bytes: int  # that each worker reserves

    @classmethod
    def fitting(cls, settings: TrainingConfig, jobs: int, feeding_bytes: int) -> "Placement":
        """Share the cluster between jobs. Small models run faster one to a core than one at a time on all."""
        cpus, gpus = cluster.capacity()
        side_by_side = max(1, min(jobs, settings.max_parallel, (gpus or cpus) // settings.workers))
        memory_bytes = PROCESS_BYTES + feeding_bytes
        if not Settings().pool:  # a pool's size has been checked by the plan
            side_by_side = min(side_by_side, _jobs_within_memory(settings.workers, memory_bytes))
        share = min(cpus // (side_by_side * settings.workers), cluster.largest_node_cpus(), 16)
        return cls(side_by_side, share, gpus > 0, memory_bytes)


def _jobs_within_memory(workers: int, memory_bytes: int) -> int:
    """How many jobs Ray can place at once. It would wait for ever on one that does not fit."""
    offered = [node["Resources"].get("memory", 0) for node in cluster.connect().nodes() if node["Alive"]]
    places = sum(int(node_bytes // memory_bytes) for node_bytes in offered)
    if places < workers:
        raise UserError(
            f"Training needs {memory_bytes / 1e9:.1f} GB for each of {workers} workers, and Ray has room for "
            f"{places}. Lower training.cache_gb, training.batch_size or training.workers."
        )
    return places // workers


class _RaySession(Session):
    """Rank 0 leaves its progress in the stage's folder, so workers need no route to MLflow."""

    keeps_snapshots = True

    def __init__(self, stage: Stage) -> None:
        import ray.train.torch

        self.device, self._stage, self._written_at = ray.train.torch.get_device(), stage, 0.0
        self._downloaded = ExitStack()  # holds the snapshot that is resumed, until training is under way

    def resume(self) -> StoredSnapshot | None:
        import ray.train

        if (checkpoint := ray.train.get_checkpoint()) is None:
            return None
        try:
            return StoredSnapshot(Path(self._downloaded.enter_context(checkpoint.as_directory())))
        except UserError as error:  # training is deterministic, so starting over gives the same weights
            print(f"{error} Training starts again from the first step.")
            return None

    def save(self, snapshot: Snapshot) -> None:
        import ray.train

        with tempfile.TemporaryDirectory() as folder:
            snapshot.write(Path(folder))
            ray.train.report({"step": snapshot.progress.step}, ray.train.Checkpoint.from_directory(folder))

    def observe(self, progress: Progress) -> None:
        self._downloaded.close()
        if rank_and_world()[0] == 0 and time.monotonic() - self._written_at > _POLL_SECONDS:
            storage.write_json(f"{self._stage.uri}/progress.json", progress)
            self._written_at = time.monotonic()


def _worker(config: dict[str, Any]) -> None:
    job, stage = config["job"], config["stage"]
    torch.set_num_threads(config["threads"])
    keep_float32_whole()
    try:
        outcome = {"progress": job.carry_out(stage, _RaySession(stage))}
    except UserError as error:  # retrying would only repeat it
        outcome = {"error": str(error)}
    if rank_and_world()[0] == 0 or "error" in outcome:
        relocation.write_record(f"{stage.uri}/outcome.json", outcome)


def ray_storage(stage: Stage) -> dict[str, Any]:
    """Where Ray keeps a stage's state. A bare gs:// path would go to pyarrow's own client, not to gcsfs."""
    from pyarrow.fs import FSSpecHandler, PyFileSystem

    filesystem = (
        PyFileSystem(FSSpecHandler(storage.filesystem(stage.uri))) if storage.is_remote(stage.uri) else None
    )
    return {"storage_path": stage.uri.split("://")[-1], "storage_filesystem": filesystem}


def _fit(job: TrainingJob, stage: Stage, placement: Placement) -> None:
    cluster.connect()
    from ray.train import CheckpointConfig, FailureConfig, RunConfig, ScalingConfig
    from ray.train.torch import TorchTrainer

    resources = {"CPU": placement.cpus_per_worker or 0.1, "memory": placement.memory_bytes}
    if placement.use_gpu:
        resources["GPU"] = 1
    trainer = TorchTrainer(
        _worker,
        train_loop_config={"job": job, "stage": stage, "threads": max(1, placement.cpus_per_worker)},
        scaling_config=ScalingConfig(
            num_workers=job.training.workers, use_gpu=placement.use_gpu, resources_per_worker=resources
        ),
        run_config=RunConfig(
            name=f"snapshots-{stage.key}",
            **ray_storage(stage),
            checkpoint_config=CheckpointConfig(num_to_keep=2),
            failure_config=FailureConfig(max_failures=job.training.max_failures),
        ),
    )
    with shortage.needing_together(job.training.workers, resources):
        trainer.fit()


@cache
def _slots(count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


def train(job: TrainingJob, title: str = "train", side_by_side: int = 1) -> tuple[Checkpoint, Progress]:
    """Train one checkpoint, resume it, or find it done. Threads may call this for so many jobs at once."""
    stage = job.stage()

    def build() -> Any:
        storage.remove(f"{stage.uri}/outcome.json")
        placement = Placement.fitting(job.training, side_by_side, job.feeding_bytes())
        with _slots(placement.side_by_side):
            cancellation.pause(0)
            thread = ThreadPoolExecutor(1)
            fitting = thread.submit(_fit, job, stage, placement)
            thread.shutdown(wait=False)
            _show_progress(stage, title, fitting)
        fitting.result()
        outcome = relocation.read_record(f"{stage.uri}/outcome.json")
        if "error" in outcome:
            raise UserError(
                f"{title}: {outcome['error']}\nThe last good snapshot, if any, is kept in {stage.uri}."
            )
        return outcome["progress"]

    finished = Progress.model_validate(stage.run(build, title))
    return Checkpoint(key=stage.key, uri=f"{stage.uri}/model"), finished


def progress_so_far(stage: Stage) -> Progress | None:
    try:
        return Progress.model_validate(storage.read_json(f"{stage.uri}/progress.json"))
    except FileNotFoundError:
        return None


def _show_progress(stage: Stage, title: str, fitting: Future[None]) -> None:
    while (latest := progress_so_far(stage)) is None and not fitting.done():
        cancellation.pause(_POLL_SECONDS / 4)
    with progress.bar(title, latest.total_steps if latest else 1) as update:
        while not wait([fitting], _POLL_SECONDS).done:
            cancellation.pause(0)
            update(latest.step if (latest := progress_so_far(stage)) else 0)
