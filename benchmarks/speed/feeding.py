"""Training from a store that the cache cannot hold, beside the same loop on batches held in memory."""

from collections.abc import Iterator
from functools import partial

from noise_model import prepared, training_job
from race import DEVICE, OURS, Race
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore
from heatcast_training.tasks import Batch
from heatcast_training.tasks.fields import FieldTask
from heatcast_training.trainer import Session, Trainer


class _Session(Session):
    device = DEVICE


def races() -> Iterator[Race]:
    experiment, store_uri = prepared(48, training={"samples_per_epoch": 64, "cache_gb": 0.03})
    store, settings, held = PreparedStore(store_uri), experiment.training, dict[bytes, Batch]()

    class Held(FieldTask):
        def load(self, samples: Array, seed: int) -> Batch:
            if samples.tobytes() not in held:
                held[samples.tobytes()] = super().load(samples, seed)
            return held[samples.tobytes()]

    def epoch(kind: type[FieldTask]) -> list[Tensor]:
        encoding, network = training_job(experiment, store_uri).start(store, "")
        task = kind(store, encoding, settings.loss, settings.cache_gb)
        return list(Trainer(task, network, settings, 0, _Session()).fit().values())

    entrants = {OURS: partial(epoch, FieldTask), "batches in memory": partial(epoch, Held)}
    yield Race("Training input: 8 steps of DLWP, C48, batch 8, from an empty cache", entrants, rounds=3)
