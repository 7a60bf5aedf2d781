"""One checkpoint's training, described well enough for any worker to carry it out."""

from collections.abc import Callable

import torch
from torch import nn

from heatcast.config import Config
from heatcast.data.prepared.store import PreparedStore, shared_store
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast_training import transfer
from heatcast_training.config import ModelConfig, TrainingConfig
from heatcast_training.distribute import rank_and_world
from heatcast_training.encoding import Encoding
from heatcast_training.feeding import feeding_bytes
from heatcast_training.networks import build_network
from heatcast_training.saved import SavedModel, save_model
from heatcast_training.snapshot import Progress
from heatcast_training.spec import MODEL_FORMAT, Checkpoint, ModelSpec, Origin
from heatcast_training.tasks.fields import FieldTask
from heatcast_training.trainer import Session, Trainer


def training_stage(training: TrainingConfig, stage_for: Callable[[object], Stage]) -> Stage:
    """Its key leaves out how the work fits the hardware, so that a run may resume on other workers.

    Release 0.1 had those settings in the key. Where it began a stage, that one is still used.
    """
    stage, released = (
        stage_for(settings.what_is_learnt()) for settings in (training.on_any_hardware(), training)
    )
    return released if released != stage and storage.exists(released.uri) else stage


class TrainingJob(Config):
    store_uri: str
    model: ModelConfig
    training: TrainingConfig
    seed: int
    parent: Checkpoint | None = None

    def stage(self) -> Stage:
        identity, parent = shared_store(self.store_uri).training_identity, self.parent and self.parent.key
        return training_stage(
            self.training,
            lambda learnt: Stage.keyed(
                "checkpoint", MODEL_FORMAT, identity, self.model, learnt, self.seed, parent
            ),
        )

    def feeding_bytes(self) -> int:
        """The main memory that each worker's samples take."""
        store = shared_store(self.store_uri)
        return feeding_bytes(ModelSpec.on(store, self.model), self.training, len(store.times))

    def start(self, store: PreparedStore, key: str) -> tuple[Encoding, nn.Module]:
        spec = ModelSpec.on(store, self.model)
        parent = SavedModel(self.parent.uri) if self.parent else None
        if parent:
            spec = transfer.inherit(spec, parent.spec)
        origin = Origin(
            key=key,
            seed=self.seed,
            data_kind=store.spec.data_kind,
            data_fingerprint=store.spec.source_fingerprint,
            splits=store.splits,
            loss=self.training.loss.name,
            parent_version=self.parent.version if self.parent else None,
        )
        spec = spec.model_copy(update={"lineage": (*spec.lineage, origin)})
        torch.manual_seed(self.seed)
        network = build_network(spec)
        if parent:
            transfer.load_parent(network, spec, parent.weights(), parent.spec)
        return Encoding(spec, transfer.Inherited(store, parent) if parent else store), network

    def carry_out(self, stage: Stage, session: Session | None = None) -> Progress:
        """Train, and save the best weights under the stage."""
        store = PreparedStore(self.store_uri)
        encoding, network = self.start(store, stage.key)
        task = FieldTask(store, encoding, self.training.loss, self.training.cache_gb)
        trainer = Trainer(task, network, self.training, self.seed, session)
        weights = trainer.fit()
        if rank_and_world()[0] == 0:
            save_model(f"{stage.uri}/model", encoding, weights)
        return trainer.progress
