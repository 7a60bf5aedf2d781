"""Registered versions as the things that they hold."""

from dataclasses import dataclass

from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_training.classifier.saved import SavedClassifier
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint, ModelSpec


@dataclass(frozen=True)
class Registered:
    version: tracking.Version
    uri: str
    ensemble: Ensemble

    @property
    def layout(self) -> ModelSpec:
        """The channels, grid and step that all its checkpoints share."""
        return SavedModel(self.ensemble.checkpoints[0].uri).spec

    @property
    def without_climate(self) -> str:
        return (
            f"{self.version} has no climate and no calibration. To fit both to a record of your own, run "
            f"`heatcast run EXPERIMENT --set pretrained={self.version}`."
        )


def _checkpoint(version: tracking.Version) -> Checkpoint:
    return Checkpoint(key=version.key, uri=version.fetch(), version=str(version))


def registered_ensemble(reference: str) -> Registered:
    """Fetches an ensemble and its checkpoints from the registry, so the storage that trained them may be gone."""
    version = tracking.resolve(reference)
    uri = version.fetch()
    if not storage.exists(f"{uri}/ensemble.json"):
        raise UserError(
            f"{version} is not an ensemble. An ensemble has its experiment's name, without '-checkpoint'."
        )
    ensemble = Ensemble.load(uri)
    checkpoints = tuple(
        _checkpoint(tracking.resolve(str(checkpoint.version))) for checkpoint in ensemble.checkpoints
    )
    return Registered(version, uri, ensemble.model_copy(update={"checkpoints": checkpoints}))


def scorable_ensemble(reference: str) -> Registered:
    """Scores need a climate, for their thresholds and their reference."""
    model = registered_ensemble(reference)
    if not model.ensemble.has_climate:
        raise UserError(model.without_climate)
    return model


def checkpoints_of(reference: str) -> tuple[Checkpoint, ...]:
    """The checkpoints of an ensemble, or the one that the reference names."""
    version = tracking.resolve(reference)
    if storage.exists(f"{version.fetch()}/ensemble.json"):
        return registered_ensemble(str(version)).ensemble.checkpoints
    return (_checkpoint(version),)


def with_classifier(experiment: Experiment) -> tuple[Experiment, str | None]:
    """The experiment with the event of the classifier that its products name, and that classifier's URI."""
    if not (experiment.products.enabled and experiment.products.classifier):
        return experiment, None
    uri = checkpoints_of(experiment.products.classifier)[0].uri
    return experiment.with_("products", event=SavedClassifier(uri).spec.event), uri
