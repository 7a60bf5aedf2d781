"""The saved-ensemble format: its checkpoints, amplitudes and calibration as JSON, beside its data's climate."""

from pydantic import Field, ValidationError

from heatcast.config import Config, added, check_format
from heatcast.data.prepared.store import StoreSpec
from heatcast.errors import UserError
from heatcast.runtime import relocation
from heatcast_serving.config import PerturbationConfig
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.ensemble.correction import Correction
from heatcast_training.spec import Checkpoint

ENSEMBLE_FORMAT = 1


class Ensemble(Config):
    format: int = ENSEMBLE_FORMAT
    checkpoints: tuple[Checkpoint, ...]
    trained_on: StoreSpec
    store_uri: str
    outputs: tuple[str, ...]  # the variables that the checkpoints predict
    perturbation: PerturbationConfig
    # For each input channel, as the network sees it.
    errors_48h: dict[str, float] = Field(default_factory=dict)
    # For each target, what a day leaves of the detail that is finer than the model's grid.
    detail_memory: dict[str, float] = Field(default_factory=dict)
    corrections: dict[str, Correction] = Field(default_factory=dict)
    chances: dict[str, ChanceFit] = added({})  # by heat product

    @property
    def has_climate(self) -> bool:
        """A published ensemble has none, until it is calibrated on the user's data."""
        return bool(self.trained_on.recipe.targets)

    def identity(self) -> object:
        """For a forecast's key: what decides the members, wherever the checkpoints' files are."""
        keys = [checkpoint.key for checkpoint in self.checkpoints]
        return keys, self.model_dump(exclude={"checkpoints", "trained_on", "chances"})

    def perturbed(self, **changes: object) -> "Ensemble":
        """With other perturbations, to which the corrections no longer apply."""
        perturbation = self.perturbation.model_copy(update=changes)
        return self.model_copy(update={"perturbation": perturbation, "corrections": {}, "chances": {}})

    def save(self, uri: str) -> None:
        relocation.write_record(f"{uri}/ensemble.json", self)

    @classmethod
    def load(cls, uri: str) -> "Ensemble":
        try:
            stored = relocation.read_record(f"{uri}/ensemble.json")
            check_format(uri, stored["format"], ENSEMBLE_FORMAT)
            return cls.model_validate(stored)
        except UserError:
            raise
        except (FileNotFoundError, KeyError, ValidationError, ValueError) as error:
            raise UserError(f"{uri} does not hold a readable ensemble ({error}).") from error
