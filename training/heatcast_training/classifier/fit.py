"""The classifier's train stage: many small runs of the one trainer, handed out as independent work."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import safetensors.torch
import torch
from torch import nn

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, Stage
from heatcast.tensors import load_arrays, save_arrays
from heatcast_training.classifier.baseline import Baseline, fit_pattern
from heatcast_training.classifier.features import fold_features, region_weights
from heatcast_training.classifier.folds import Labelling
from heatcast_training.classifier.saved import (
    BASELINE,
    CLASSIFIER_FORMAT,
    LOG_KEPT,
    ClassifierSpec,
    SavedClassifier,
    Slot,
)
from heatcast_training.classifier.simulated import SimulatedDays, simulate
from heatcast_training.config import TrainingConfig
from heatcast_training.device import compute_device
from heatcast_training.spec import Checkpoint
from heatcast_training.tasks.events import EventTask
from heatcast_training.trainer import Session, Trainer

_NO_PATTERN = np.empty(0, dtype=np.float32)


@dataclass(frozen=True)
class FoldData:
    labelling: Labelling
    positions: Array  # of the days that have spectra
    spectra: Array

    def rows(self, samples: Array) -> Array:
        """The samples, with each start's position replaced by its row of `spectra`."""
        return np.column_stack([np.searchsorted(self.positions, samples[:, 0]), samples[:, 1]])


@lru_cache(maxsize=1)
def _arrays(folder: str) -> dict[str, Array]:
    return load_arrays(f"{folder}/features.safetensors")


class ClassifierJob(Config):
    store_uri: str
    spec: ClassifierSpec
    training: TrainingConfig
    seed: int
    parent: Checkpoint | None = None

    def stage(self) -> Stage:
        spec = self.spec.model_dump(
            mode="json", exclude={"parent_version": True, "settings": {"compare_without_transfer"}}
        )
        inputs = self.store_uri, spec, self.spec.event.identity(), self.training.what_is_learnt(), self.seed
        return Stage.keyed("classifier", CLASSIFIER_FORMAT, *inputs, self.parent and self.parent.key)

    def features(self, fold: int) -> str:
        inherited = None
        if (
            self.parent
            and SavedClassifier(self.parent.uri).spec.data_fingerprint != self.spec.data_fingerprint
        ):
            inherited = f"{self.parent.uri}/fold{self.parent_slot(Slot(fold, 0, 0, 0)).fold}"
        return fold_features(
            self.store_uri, self.spec.event, self.spec.settings, inherited, self.spec.folds[fold]
        )

    def simulated(self, fold: int) -> str:
        return simulate(self.store_uri, self.spec, self.seed, fold)

    def parent_slot(self, slot: Slot) -> Slot:
        assert self.parent is not None
        parent = SavedClassifier(self.parent.uri).spec
        return slot._replace(fold=slot.fold % len(parent.folds), trial=slot.trial % parent.settings.trials)

    def fold_data(self, fold: int) -> FoldData:
        store, arrays = shared_store(self.store_uri), _arrays(self.features(fold))
        labelling = Labelling(
            store.times, store.usable, arrays["anomalies"], self.spec.folds[fold], self.spec.event
        )
        return FoldData(labelling, arrays["positions"], arrays["spectra"])


def check_parent(parent: ClassifierSpec, child: ClassifierSpec) -> None:
    def described(spec: ClassifierSpec) -> dict[str, object]:
        inputs = spec.settings.model_dump(
            include={"protocol", "spectrum_size", "latitude_edge", "from_logistic"}
        )
        return {"grid": str(spec.grid), **inputs, "options": spec.options, "regions": len(spec.event.regions)}

    if described(parent) != described(child) or not set(child.settings.delays_days) <= set(
        parent.settings.delays_days
    ):
        raise UserError(
            f"The parent cannot be matched.\nThe parent has: {described(parent)}, "
            f"delays {parent.settings.delays_days}.\n"
            f"This experiment has: {described(child)}, delays {child.settings.delays_days}."
        )
    if parent.data_kind == child.data_kind and parent.folds != child.folds:
        raise UserError(
            "The parent was trained on other folds of this data, so it has seen these test years. "
            "Use the same classifier.folds and splits."
        )


def _trainer(task: EventTask, network: nn.Module, settings: TrainingConfig, seed: int) -> Trainer:
    session = Session()
    session.device = compute_device()
    return Trainer(task, network, settings, seed, session)


def _pretrain(job: ClassifierJob, slot: Slot, network: nn.Module, seed: int) -> Array:
    """Train the network on the emulator's seasons. Returns the pattern that its baseline has learnt there."""
    spec, config = job.spec, job.spec.settings.emulator
    assert config is not None
    days = SimulatedDays.load(job.simulated(slot.fold), spec, slot.region, slot.delay_days)
    labels, log_odds, pattern = days.labels(spec.event.level), None, _NO_PATTERN
    if spec.settings.from_logistic:
        pattern = fit_pattern(days.spectra, days.region_anomalies, days.event_anomalies, days.is_held_out)
        log_odds = Baseline.fit(days.spectra, days.region_anomalies, labels, pattern).log_odds(
            days.spectra, days.region_anomalies
        )
    rows = np.column_stack([np.arange(len(labels)), labels])
    train, validation = rows[~days.is_held_out], rows[days.is_held_out]
    task = EventTask(days.spectra, train, validation, spec.settings.ordinary_per_event, log_odds)
    network.load_state_dict(_trainer(task, network, config.pretraining, seed).fit())
    return pattern


def _first_network(job: ClassifierJob, slot: Slot, seed: int) -> tuple[nn.Module, Array]:
    """The network as its training on the record finds it, and the pattern for its baseline."""
    torch.manual_seed(seed)
    network, settings = job.spec.network(), job.spec.settings
    if job.parent:
        parent, parent_slot = SavedClassifier(job.parent.uri), job.parent_slot(slot)
        network.load_state_dict(parent.network_weights(parent_slot))
        baseline = parent.baseline(parent_slot)
        return network, baseline.pattern if baseline else _NO_PATTERN
    for parameter in network.head[-1].parameters() if settings.from_logistic else ():
        nn.init.zeros_(parameter)  # so that it starts as the baseline
    return network, _pretrain(job, slot, network, seed) if settings.emulator else _NO_PATTERN


def _fit_slot(job: ClassifierJob, stage: Stage, slot: Slot) -> None:
    data, spec = job.fold_data(slot.fold), job.spec
    train, validation = (
        data.rows(data.labelling.samples(split, slot.region, slot.delay_days))
        for split in ("train", "validation")
    )
    if not len(validation):
        raise UserError("The validation period does not hold the event's months. Change data.splits.")
    seed = int(np.random.SeedSequence([job.seed, *slot]).generate_state(1)[0])
    network, pattern = _first_network(job, slot, seed)
    beside, log_odds = {}, None
    if spec.settings.from_logistic:
        region_anomalies, rows = data.labelling.anomalies[data.positions, slot.region], train[:, 0]
        baseline = Baseline.fit(data.spectra[rows], region_anomalies[rows], train[:, 1], pattern)
        log_odds = baseline.log_odds(data.spectra, region_anomalies)
        beside = {BASELINE + part: torch.from_numpy(values) for part, values in baseline._asdict().items()}
    task = EventTask(data.spectra, train, validation, spec.settings.ordinary_per_event, log_odds)
    trainer = _trainer(task, network, job.training, seed)
    weights = trainer.fit() | beside | {LOG_KEPT: torch.tensor(np.log(task.kept_fraction))}
    storage.write_bytes(f"{stage.uri}/model/networks/{slot}.safetensors", safetensors.torch.save(weights))
    Journal(f"{stage.uri}/fitted").record(str(slot), trainer.progress.curves())


def fit_classifier(
    job: ClassifierJob, mapper: Mapper = serial_map, title: str = "train"
) -> tuple[Checkpoint, dict[str, dict[int, float]]]:
    """The saved classifier, and its training curves averaged over the networks."""
    stage, spec = job.stage(), job.spec
    journal = Journal(f"{stage.uri}/fitted")

    def build() -> dict[str, dict[str, float]]:
        for fold, folder in enumerate(mapper(job.features, range(len(spec.folds)), "features")):
            storage.copy(f"{folder}/climate", f"{stage.uri}/model/fold{fold}")
        if spec.settings.emulator:
            list(mapper(job.simulated, range(len(spec.folds)), "emulate"))
        if spec.settings.from_logistic:
            weights = region_weights(shared_store(job.store_uri), spec.event)
            save_arrays(f"{stage.uri}/model/regions.safetensors", {"weights": weights})
        finished = journal.finished()
        list(
            mapper(
                partial(_fit_slot, job, stage),
                [slot for slot in spec.slots() if str(slot) not in finished],
                title,
            )
        )
        storage.write_json(f"{stage.uri}/model/classifier.json", spec)
        curves = [journal.read(str(slot)) for slot in spec.slots()]
        return {
            name: {
                epoch: float(np.mean([trial[name][epoch] for trial in curves if epoch in trial[name]]))
                for epoch in curve
            }
            for name, curve in curves[0].items()
        }

    curves = {
        name: {int(epoch): value for epoch, value in curve.items()}
        for name, curve in stage.run(build, title).items()
    }
    return Checkpoint(key=stage.key, uri=f"{stage.uri}/model"), curves
