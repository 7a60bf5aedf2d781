"""The saved-ensemble format: its checkpoints, amplitudes and calibration as JSON, beside its data's climate."""

import numpy as np
from pydantic import Field, ValidationError

from heatcast.arrays import Array
from heatcast.config import Config, check_format
from heatcast.data.store import StoreSpec
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast_serving.config import PerturbationConfig
from heatcast_training.spec import Checkpoint

ENSEMBLE_FORMAT = 1


class Correction(Config):
    """member -> normal + bias + slope x (centre - normal) + scale x (member - centre), by lead.

    The centre is the mean of the checkpoints' control runs, so a member still depends on no other.
    """

    lead_hours: tuple[int, ...]
    bias: tuple[float, ...]
    slope: tuple[float, ...]
    scale: tuple[float, ...]

    def _at(self, values: tuple[float, ...], lead_hours: int) -> float:
        return float(np.interp(lead_hours, self.lead_hours, values))

    def scale_at(self, lead_hours: int) -> float:
        return self._at(self.scale, lead_hours)

    def offset(self, lead_hours: int, centre: Array, normal: Array) -> Array:
        """The corrected member is offset + scale x member."""
        anchor = (
            normal + self._at(self.bias, lead_hours) + self._at(self.slope, lead_hours) * (centre - normal)
        )
        return anchor - self.scale_at(lead_hours) * centre


class Ensemble(Config):
    format: int = ENSEMBLE_FORMAT
    checkpoints: tuple[Checkpoint, ...]
    trained_on: StoreSpec
    store_uri: str
    outputs: tuple[str, ...]  # the variables that the checkpoints predict
    perturbation: PerturbationConfig
    errors_48h: dict[str, float] = Field(
        default_factory=dict
    )  # for each input channel, as the network sees it
    detail_memory: dict[str, float] = Field(
        default_factory=dict
    )  # what a day leaves of detail below the model's grid
    corrections: dict[str, Correction] = Field(default_factory=dict)

    def identity(self) -> object:
        """For a stage's key: the same wherever the checkpoints' files are."""
        return [checkpoint.key for checkpoint in self.checkpoints], self.model_dump(
            exclude={"checkpoints", "trained_on"}
        )

    def save(self, uri: str) -> None:
        storage.write_json(f"{uri}/ensemble.json", self)

    @classmethod
    def load(cls, uri: str) -> "Ensemble":
        try:
            stored = storage.read_json(f"{uri}/ensemble.json")
            check_format(uri, stored["format"], ENSEMBLE_FORMAT)
            return cls.model_validate(stored)
        except UserError:
            raise
        except (FileNotFoundError, KeyError, ValidationError, ValueError) as error:
            raise UserError(f"{uri} does not hold a readable ensemble ({error}).") from error
