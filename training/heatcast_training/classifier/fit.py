"""The classifier's train stage: many small runs of the one trainer, handed out as independent work."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import safetensors.torch
import torch

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, Stage
from heatcast.tensors import load_arrays
from heatcast_training.classifier.features import fold_features
from heatcast_training.classifier.folds import Labelling
from heatcast_training.classifier.saved import (
    CLASSIFIER_FORMAT,
    LOG_KEPT,
    ClassifierSpec,
    SavedClassifier,
    Slot,
)
from heatcast_training.config import TrainingConfig
from heatcast_training.device import compute_device
from heatcast_training.spec import Checkpoint
from heatcast_training.tasks.events import EventTask
from heatcast_training.trainer import Session, Trainer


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
        inputs = spec.settings.model_dump(include={"protocol", "spectrum_size", "latitude_edge"})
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


def _fit_slot(job: ClassifierJob, stage: Stage, slot: Slot) -> None:
    data, spec = job.fold_data(slot.fold), job.spec
    train, validation = (
        data.rows(data.labelling.samples(split, slot.region, slot.delay_days))
        for split in ("train", "validation")
    )
    if not len(validation):
        raise UserError("The validation period does not hold the event's months. Change data.splits.")
    task = EventTask(data.spectra, train, validation, spec.settings.ordinary_per_event)
    seed = int(np.random.SeedSequence([job.seed, *slot]).generate_state(1)[0])
    torch.manual_seed(seed)
    network = spec.network()
    if job.parent:
        weights = SavedClassifier(job.parent.uri).weights(job.parent_slot(slot))
        network.load_state_dict({name: value for name, value in weights.items() if name != LOG_KEPT})
    session = Session()
    session.device = compute_device()
    trainer = Trainer(task, network, job.training, seed, session)
    weights = trainer.fit() | {LOG_KEPT: torch.tensor(np.log(task.kept_fraction))}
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
                epoch: float(np.mean([own[name][epoch] for own in curves if epoch in own[name]]))
                for epoch in curve
            }
            for name, curve in curves[0].items()
        }

    curves = {
        name: {int(epoch): value for epoch, value in curve.items()}
        for name, curve in stage.run(build, title).items()
    }
    return Checkpoint(key=stage.key, uri=f"{stage.uri}/model"), curves
