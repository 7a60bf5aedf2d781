"""Registered versions as the things that they hold."""

from dataclasses import dataclass

from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast_serving.ensemble import Ensemble
from heatcast_training.spec import Checkpoint

CHAMPION = "champion"


@dataclass(frozen=True)
class Registered:
    version: tracking.Version
    uri: str
    ensemble: Ensemble


def _checkpoint(version: tracking.Version) -> Checkpoint:
    return Checkpoint(key=version.key, uri=version.fetch(), version=str(version))


def registered_ensemble(reference: str) -> Registered:
    """Its checkpoints come from the registry too, so the storage that trained them may be gone."""
    version = tracking.resolve(reference)
    uri = version.fetch()
    if not storage.exists(f"{uri}/ensemble.json"):
        raise UserError(
            f"{version} is not an ensemble. An ensemble has its experiment's name, without '-checkpoint'."
        )
    ensemble = Ensemble.load(uri)
    checkpoints = tuple(_checkpoint(tracking.resolve(str(own.version))) for own in ensemble.checkpoints)
    return Registered(version, uri, ensemble.model_copy(update={"checkpoints": checkpoints}))


def checkpoints_of(reference: str) -> tuple[Checkpoint, ...]:
    """Those of an ensemble, or the one that the reference names."""
    version = tracking.resolve(reference)
    if storage.exists(f"{version.fetch()}/ensemble.json"):
        return registered_ensemble(str(version)).ensemble.checkpoints
    return (_checkpoint(version),)
