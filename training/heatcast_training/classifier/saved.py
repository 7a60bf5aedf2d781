"""The saved-classifier format: a network for each fold, region, delay and trial, as safetensors and JSON."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from pydantic import ValidationError
from scipy.special import expit
from torch import Tensor

from heatcast.arrays import Array
from heatcast.config import Config, check_format
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.splits import Splits, within
from heatcast.errors import UserError
from heatcast.heat.events import EventConfig, region_means
from heatcast.runtime import storage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.tensors import load_arrays
from heatcast_training.classifier.baseline import Baseline
from heatcast_training.classifier.config import ClassifierConfig
from heatcast_training.classifier.features import spectra
from heatcast_training.models import HeatwaveClassifier

CLASSIFIER_FORMAT = 1
LOG_KEPT = "log_kept_fraction"  # stored beside each network's weights
BASELINE = "baseline."  # likewise, before each part of a `Baseline`


class Slot(NamedTuple):
    fold: int
    region: int
    delay_days: int
    trial: int

    def __str__(self) -> str:
        return "fold{}-region{}-delay{}-trial{}".format(*self)


class ClassifierSpec(Config):
    format: int = CLASSIFIER_FORMAT
    settings: ClassifierConfig
    event: EventConfig
    options: dict[str, Any]
    grid: LatLonGrid
    folds: tuple[Splits, ...]
    data_kind: str = ""
    data_fingerprint: str = ""
    parent_version: str | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return self.settings.variables

    def slots(self) -> list[Slot]:
        counts = len(self.folds), len(self.event.regions)
        return [
            Slot(*at)
            for at in product(*map(range, counts), self.settings.delays_days, range(self.settings.trials))
        ]

    @property
    def needed_variables(self) -> tuple[str, ...]:
        """To predict from."""
        return tuple(dict.fromkeys([*self.variables, *(["t2m"] if self.settings.from_logistic else [])]))

    def in_period(self, fold: int, split: str, times: Array) -> Array:
        return within(self.folds[fold].periods(split), times)

    def network(self) -> HeatwaveClassifier:
        branches = 2 if self.settings.protocol == "combined" else 1
        try:
            return HeatwaveClassifier(
                2 * len(self.variables), self.settings.spectrum_size, branches, **self.options
            )
        except (TypeError, ValueError) as error:
            raise UserError(
                f"model.options do not suit the classifier: {error} Its options are filters, "
                "kernel_sizes, hidden and dropout."
            ) from error


class SavedClassifier:
    def __init__(self, uri: str) -> None:
        self.uri = uri
        try:
            stored = storage.read_json(f"{uri}/classifier.json")
            check_format(uri, stored["format"], CLASSIFIER_FORMAT)
            self.spec = ClassifierSpec.model_validate(stored)
        except UserError:
            raise
        except (FileNotFoundError, KeyError, ValidationError, ValueError) as error:
            raise UserError(f"{uri} does not hold a readable classifier ({error}).") from error

    def weights(self, slot: Slot) -> dict[str, Tensor]:
        return safetensors.torch.load(storage.read_bytes(f"{self.uri}/networks/{slot}.safetensors"))

    def network_weights(self, slot: Slot) -> dict[str, Tensor]:
        return {
            name: tensor
            for name, tensor in self.weights(slot).items()
            if not name.startswith((LOG_KEPT, BASELINE))
        }

    def baseline(self, slot: Slot) -> Baseline | None:
        weights = self.weights(slot)
        if not self.spec.settings.from_logistic:
            return None
        return Baseline(*(weights[BASELINE + part].numpy() for part in Baseline._fields))

    @torch.inference_mode()
    def logits(self, slot: Slot, inputs: Array, region_anomalies: Array | None = None) -> tuple[Array, float]:
        """As trained, and what to add to them to undo the undersampling. A baseline needs the region's anomalies."""
        network, correction = self.spec.network().eval(), float(self.weights(slot)[LOG_KEPT])
        network.load_state_dict(self.network_weights(slot))
        logits = torch.cat([network(part) for part in torch.from_numpy(inputs).split(256)]).numpy()
        if baseline := self.baseline(slot):
            assert region_anomalies is not None
            logits = logits + baseline.log_odds(inputs, region_anomalies) - correction
        return logits, correction

    def _region_anomalies(self, fields: Mapping[str, Array], times: Array, fold: int) -> Array:
        """(time, region), or zeros for a classifier that has no use for them."""
        if not self.spec.settings.from_logistic:
            return np.zeros((len(times), len(self.spec.event.regions)))
        anomalies = fields["t2m"] - Climate.load(f"{self.uri}/fold{fold}/t2m.safetensors").mean(times)
        return region_means(anomalies, load_arrays(f"{self.uri}/regions.safetensors")["weights"])

    def predict(self, fields: Mapping[str, Array], times: Array, delay_days: int) -> Array:
        """Probabilities (time, region) from daily means. A time that one fold was tested on is left to that fold."""
        spec = self.spec
        tested = np.stack([within(fold.test, times) for fold in spec.folds])
        shares = np.where(tested.any(axis=0), tested, True)
        result = np.zeros((len(times), len(spec.event.regions)))
        for fold, share in enumerate(shares / shares.sum(axis=0)):
            climates = {
                name: Climate.load(f"{self.uri}/fold{fold}/{name}.safetensors") for name in spec.variables
            }
            inputs = spectra(fields, times, climates, spec.grid, spec.settings)
            region_anomalies = self._region_anomalies(fields, times, fold)
            for slot in spec.slots():
                if (slot.fold, slot.delay_days) == (fold, delay_days):
                    logits, correction = self.logits(slot, inputs, region_anomalies[:, slot.region])
                    result[:, slot.region] += share * expit(logits + correction) / spec.settings.trials
        return result
