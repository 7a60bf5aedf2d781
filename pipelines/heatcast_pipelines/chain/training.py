"""The stages from a source to registered checkpoints and a registered ensemble."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing.analysis import Analysis
from heatcast.data.preparing.stage import NO_CLIMATE, prepare
from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import NotDoneError, Stage
from heatcast.times import label
from heatcast_pipelines.chain.stage import ChainStage, InputNotMadeError, Launcher, Outcome
from heatcast_pipelines.planning.plan import Plan, Round
from heatcast_pipelines.planning.sizing.forecasting import Forecasting, calibration_needs
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.preparing import ensemble_climate_bytes, prepare_needs
from heatcast_pipelines.planning.sizing.training import training_needs
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.mlmodel import register_ensemble
from heatcast_serving.engine.starts import Calendar
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_training.job import TrainingJob
from heatcast_training.ray_train import progress_so_far
from heatcast_training.spec import Checkpoint

_CURVE_SECONDS = 10.0


@dataclass
class Prepare(ChainStage[str]):
    """Gives the store's URI. With an ensemble's climate, it fits none."""

    name: str
    recipe: DataConfig
    analysis: Analysis
    climate_uri: str | None = None
    is_announced: bool = False  # where the store is all that was asked for

    @cached_property
    def needs(self) -> ResourceNeeds:
        in_period = Analysis(self.analysis.source, self.recipe)
        return prepare_needs(self.name, self.recipe, in_period, fits_climate=self.climate_uri is None)

    def run(self, launcher: Launcher) -> str:
        return launcher.step(steps.prepare, self.recipe, self.analysis.fingerprint, self.climate_uri)

    def find(self) -> str:
        in_period = Analysis(self.analysis.source, self.recipe)  # which spares opening the source again
        return prepare(self.recipe, in_period, climate_uri=self.climate_uri)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        if self.is_announced:
            outcome.lines.append(self.result)


def days_before(observed: tuple[DataConfig, Analysis] | None) -> Prepare | None:
    return Prepare("days before", *observed, NO_CLIMATE) if observed else None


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


def registered(
    launcher: Launcher, checkpoint: Checkpoint, name: str, run: tracking.Run, tags: dict[str, str]
) -> Checkpoint:
    version = launcher.task("register", lambda: run.register(name, checkpoint.uri, checkpoint.key, tags))
    return checkpoint.model_copy(update={"version": str(version)})


@dataclass
class Train(ChainStage[Sequence[Checkpoint]]):
    """Trains a round's checkpoints side by side, and registers them in order."""

    name: str
    round: Round
    store: ChainStage[str]
    parents: ChainStage[Sequence[Checkpoint]]
    registered_as: str

    def jobs(self) -> list[TrainingJob]:
        return self.round.training_jobs(self.store.result, self.parents.result)

    def remaining(self) -> ResourceNeeds:
        """Each checkpoint that is done counts."""
        finished: list[Checkpoint] = []
        with suppress(InputNotMadeError):
            for job in self.jobs():
                finished += [trained[0] for trained in self._look(partial(steps.train, job, self.name, 1))]
        left = self.round.experiment.training.checkpoints - len(finished)
        needs = training_needs(self.name, self.round, left)
        if not left:
            self.result, self.is_done = finished, True
        return (needs.resumed(self._begun_bytes) if left else needs.done()).keyed(self.key)

    def run(self, launcher: Launcher) -> list[Checkpoint]:
        slots = threading.Semaphore(self.round.experiment.jobs_at_once)
        started = []
        for number, job in enumerate(self.jobs(), 1):
            title = f"{'fine-tune' if job.parent else 'train'} checkpoint {number}"
            child = child_run(job, title, launcher.run)
            wait = launcher.begun_task("train", partial(self._train_one, launcher, job, title, child, slots))
            started.append((job, child, wait))
        return [
            registered(launcher, wait(), self.registered_as, child, lineage_tags(job.store_uri, job.parent))
            for job, child, wait in started
        ]

    def _train_one(
        self, launcher: Launcher, job: TrainingJob, title: str, run: tracking.Run, slots: threading.Semaphore
    ) -> Checkpoint:
        side_by_side = 1 if self.round.experiment.execution.backend == "kuberay" else job.training.checkpoints
        with slots, run.active():
            ended = threading.Event()
            logging = threading.Thread(
                target=_log_while_training, args=(job.stage(), run, ended), daemon=True
            )
            logging.start()
            try:
                checkpoint, finished = launcher.dispatch(steps.train, job, title, side_by_side)
            finally:
                ended.set()
                logging.join()
            run.log_curves(finished.curves())
        best = finished.epochs[finished.best_epoch - 1].validation_loss
        progress.say(
            f"{title}: best validation loss {best:.4g}, at epoch {finished.best_epoch} of {len(finished.epochs)}"
        )
        return checkpoint


class VersionedEnsemble(NamedTuple):
    ensemble: Ensemble
    version: str = ""  # which a dry run does not look up


@dataclass
class Calibrate(ChainStage[VersionedEnsemble]):
    """Calibrates the ensemble, and registers it."""

    forecasting: Forecasting
    analysis: Analysis
    store: ChainStage[str]
    checkpoints: ChainStage[Sequence[Checkpoint]]

    @cached_property
    def needs(self) -> ResourceNeeds:
        climate_bytes = ensemble_climate_bytes(self.forecasting.experiment.data, self.analysis)
        return calibration_needs(self.forecasting, climate_bytes)

    def _calibrated(self, launcher: Launcher, checkpoints: Sequence[Checkpoint]) -> str:
        settings = self.forecasting.experiment.calibrating
        return launcher.step(steps.calibrate, self.store.result, checkpoints, *settings)

    def find(self) -> VersionedEnsemble:
        for checkpoints in _with_versions(self.checkpoints.result):
            with suppress(NotDoneError):
                return VersionedEnsemble(Ensemble.load(self._calibrated(Launcher(), checkpoints)))
        raise InputNotMadeError

    def run(self, launcher: Launcher) -> VersionedEnsemble:
        name, store_uri = self.forecasting.experiment.name, self.store.result
        uri = self._calibrated(launcher, self.checkpoints.result)
        versions = " ".join(str(checkpoint.version) for checkpoint in self.checkpoints.result)
        tags = lineage_tags(store_uri, None) | {"checkpoints": versions}
        key = Stage.at(uri.rsplit("/", 1)[0]).key
        calendar = Calendar.of(shared_store(store_uri))
        tested = calendar.times[calendar.inside("test")]
        example_start = label(tested[len(tested) // 2])
        register = partial(register_ensemble, launcher.run, name, uri, key, tags, example_start)
        version = str(launcher.task("register", register))
        launcher.run.tag({"ensemble_version": version})
        return VersionedEnsemble(Ensemble.load(uri), version)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.lines.append(f"Registered: {self.result.version}")


def _with_versions(checkpoints: Sequence[Checkpoint]) -> Iterator[Sequence[Checkpoint]]:
    """An ensemble's key holds its checkpoints' versions. The saved ensembles know them, which spares MLflow."""
    folder, keys = f"{Settings().storage_root}/ensemble", [checkpoint.key for checkpoint in checkpoints]
    for name in storage.names_in(folder):
        try:
            saved = Ensemble.load(f"{folder}/{name}/ensemble").checkpoints
        except UserError:  # it is unfinished
            continue
        if [checkpoint.key for checkpoint in saved] == keys:
            yield saved
