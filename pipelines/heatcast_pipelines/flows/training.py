"""From a plan to registered checkpoints and a registered ensemble."""

import threading
from collections.abc import Sequence
from functools import partial

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.data.prepared.store import shared_store
from heatcast.runtime import tracking
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import begun_task, in_task, step_task
from heatcast_pipelines.planning.plan import Plan, Round
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import run_step
from heatcast_pipelines.running.mlmodel import register_ensemble
from heatcast_serving.engine.starts import Calendar
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_training.job import TrainingJob
from heatcast_training.ray_train import progress_so_far
from heatcast_training.spec import Checkpoint

_CURVE_SECONDS = 10.0


def prepared(own: Round) -> str:
    return step_task(own.experiment, steps.prepare, own.experiment.data, own.analysis.fingerprint)


def checkpoint_name(plan: Plan, number: int) -> str:
    """Rounds before the last are registered too, under names of their own."""
    is_last = number == len(plan.rounds) - 1
    suffix = "" if is_last else f"-round{number + 1}"
    return f"{plan.experiment.name}{suffix}-checkpoint"


def lineage_tags(store_uri: str, parent: Checkpoint | None) -> dict[str, str]:
    spec = shared_store(store_uri).spec
    tags = {"data_kind": spec.data_kind, "data_fingerprint": spec.source_fingerprint}
    if parent and parent.version:
        tags |= {"parent_version": parent.version, "parent_run_id": tracking.resolve(parent.version).run_id}
    return tags


def child_run(job: TrainingJob, title: str, parent_run: tracking.Run) -> tracking.Run:
    parameters = job.model_dump(mode="json", include={"model", "training", "seed"})
    key = fingerprint(job.stage().key, parent_run.run_id)
    return tracking.Run.keyed(key, title, parameters, lineage_tags(job.store_uri, job.parent), parent_run)


def _log_while_training(stage: Stage, run: tracking.Run, ended: threading.Event) -> None:
    while not ended.wait(_CURVE_SECONDS):
        if latest := progress_so_far(stage):
            run.log_curves(latest.curves())


def _train_one(
    experiment: Experiment, job: TrainingJob, title: str, run: tracking.Run, slots: threading.Semaphore
) -> Checkpoint:
    with slots, run.active():
        ended = threading.Event()
        logging = threading.Thread(target=_log_while_training, args=(job.stage(), run, ended), daemon=True)
        logging.start()
        side_by_side = 1 if experiment.execution.backend == "kuberay" else job.training.checkpoints
        try:
            checkpoint, finished = run_step(experiment.execution, steps.train, job, title, side_by_side)
        finally:
            ended.set()
            logging.join()
        run.log_curves(finished.curves())
    best = finished.epochs[finished.best_epoch - 1].validation_loss
    progress.say(
        f"{title}: best validation loss {best:.4g}, at epoch {finished.best_epoch} of {len(finished.epochs)}"
    )
    return checkpoint


def registered(checkpoint: Checkpoint, name: str, run: tracking.Run, tags: dict[str, str]) -> Checkpoint:
    version = in_task("register", lambda: run.register(name, checkpoint.uri, checkpoint.key, tags))
    return checkpoint.model_copy(update={"version": str(version)})


def _train_round(
    own: Round, store_uri: str, parents: Sequence[Checkpoint], name: str, run: tracking.Run
) -> list[Checkpoint]:
    """Trains a round's checkpoints side by side, and registers them in order."""
    slots = threading.Semaphore(own.experiment.jobs_at_once)
    started = []
    for number, job in enumerate(own.training_jobs(store_uri, parents), 1):
        title = f"{'fine-tune' if parents else 'train'} checkpoint {number}"
        child = child_run(job, title, run)
        result = begun_task("train", partial(_train_one, own.experiment, job, title, child, slots))
        started.append((job, child, result))
    return [
        registered(result(), name, child, lineage_tags(store_uri, job.parent))
        for job, child, result in started
    ]


def train_rounds(plan: Plan, run: tracking.Run) -> tuple[str, Sequence[Checkpoint]]:
    """Prepares and trains each round, and returns the last one's store and checkpoints."""
    checkpoints, store_uri = plan.parents, ""
    for number, own in enumerate(plan.rounds):
        store_uri = prepared(own)
        if own.experiment.trains:
            checkpoints = _train_round(own, store_uri, checkpoints, checkpoint_name(plan, number), run)
    return store_uri, checkpoints


def build_ensemble(
    experiment: Experiment, store_uri: str, checkpoints: Sequence[Checkpoint], run: tracking.Run
) -> tuple[Ensemble, str]:
    """Calibrates and registers the ensemble, and returns it with its version."""
    uri = step_task(experiment, steps.calibrate, store_uri, checkpoints, *experiment.calibrating)
    versions = " ".join(str(checkpoint.version) for checkpoint in checkpoints)
    tags = lineage_tags(store_uri, None) | {"checkpoints": versions}
    key = Stage.at(uri.rsplit("/", 1)[0]).key
    calendar = Calendar.of(shared_store(store_uri))
    tested = calendar.times[calendar.inside("test")]
    example_start = label(tested[len(tested) // 2])
    version = in_task(
        "register", lambda: register_ensemble(run, experiment.name, uri, key, tags, example_start)
    )
    run.tag({"ensemble_version": str(version)})
    return Ensemble.load(uri), str(version)
