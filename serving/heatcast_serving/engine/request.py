"""One forecast, described well enough for any worker to make any of its members."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.derived import ingredients
from heatcast.data.prepared.store import PreparedStore, shared_store
from heatcast.errors import UserError
from heatcast.sphere.cropping import cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.verify.thresholds import Threshold, thresholds_of
from heatcast_serving.config import ForecastConfig
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.forecasters.derived import leads_behind
from heatcast_serving.store.forecast_store import Frame


def lead_hours_of(config: ForecastConfig, step_hours: int) -> list[int]:
    """The leads that are stored."""
    every = step_hours if config.every_hours == "auto" else config.every_hours
    if every % step_hours or every > 24 * config.days:
        raise UserError(
            f"forecast.every_hours must be a multiple of the model's {step_hours}-hour step, within forecast.days."
        )
    return list(range(every, 24 * config.days + 1, every))


@dataclass(frozen=True)
class ForecastRequest:
    """What is asked for. `location` says where the result is kept."""

    store_uri: str
    ensemble: Ensemble
    config: ForecastConfig  # its `starts` and `perturbation` give way to the two beside it
    starts: Array
    used_checkpoints: int | None = None  # the first so many; all of them still make the calibration's centre
    pooled_as: np.datetime64 | None = None  # summarise all starts together, under this time

    @property
    def store(self) -> PreparedStore:
        return shared_store(self.store_uri)

    @property
    def roster(self) -> Roster:
        checkpoints = self.used_checkpoints or len(self.ensemble.checkpoints)
        return Roster(checkpoints, self.config.vectors, self.ensemble.perturbation.method)

    @property
    def block_size(self) -> int:
        """How many members the network steps at once."""
        return self.roster.block_size(self.config.batch_size)

    @cached_property
    def variables(self) -> list[str]:
        return list(self.store.targets if self.config.variables == "auto" else self.config.variables)

    @cached_property
    def predicted(self) -> list[str]:
        """The networks' outputs behind `variables`."""
        outputs = [output for name in self.variables for output in ingredients(name, self.ensemble.outputs)]
        return list(dict.fromkeys(outputs))

    @cached_property
    def lead_hours(self) -> list[int]:
        return lead_hours_of(self.config, self.store.step_hours)

    @cached_property
    def computed_lead_hours(self) -> list[int]:
        """With the steps in between that a daily statistic needs."""
        return leads_behind(self.variables, self.predicted, self.lead_hours, self.store.step_hours)

    @property
    def corrected(self) -> list[str]:
        return [name for name in self.predicted if name in self.ensemble.corrections]

    @cached_property
    def record(self) -> PreparedRecord:
        window = cropped(self.store.source_grid, self.config.region)
        return PreparedRecord(self.store_uri, window.rows, window.columns)

    @cached_property
    def grid(self) -> LatLonGrid:
        return cropped(self.store.source_grid, self.config.region).grid

    @cached_property
    def thresholds(self) -> dict[str, tuple[Threshold, ...]]:
        by_variable = {}
        for name in self.variables:
            has_climate = name in self.store.verifiable
            percentiles = self.store.recipe.percentiles if has_climate else ()
            by_variable[name] = thresholds_of(percentiles, self.config.thresholds.get(name, ()))
        return by_variable

    def frame(self) -> Frame:
        """The axes and attributes of its store."""
        kind = self.store.spec.data_kind
        versions = [checkpoint.version or checkpoint.key for checkpoint in self.ensemble.checkpoints]
        attrs = {
            "title": f"heatcast ensemble forecast from {kind} data",
            "data_kind": kind,
            "checkpoints": versions,
            "perturbation": self.ensemble.perturbation.model_dump_json(),
            "seed": self.config.seed,
            "ensemble_size": len(self.roster),
            "calibrated": " ".join(self.corrected),
            **({"has_gaps": True} if self.store.recipe.has_gaps else {}),
            **({"credit": self.store.spec.credit} if self.store.spec.credit else {}),
        }
        return Frame(
            self.starts if self.pooled_as is None else np.array([self.pooled_as]),
            self.lead_hours,
            self.grid,
            attrs,
        )

    def varied(self, method: str, **settings: object) -> "ForecastRequest":
        """Uncalibrated, with another kind of perturbation and other settings."""
        return replace(
            self,
            ensemble=self.ensemble.perturbed(method=method),
            config=self.config.model_copy(update=settings),
        )

    def controls(self) -> "ForecastRequest":
        """Each checkpoint's unperturbed run, as the members of a forecast."""
        every = self.config.every_hours if self.computed_lead_hours == self.lead_hours else "auto"
        plain = ForecastConfig(
            days=self.config.days,
            every_hours=every,
            variables=tuple(self.predicted),
            region=self.config.region,
            precision=self.config.precision,
        )
        ensemble = self.ensemble.model_copy(update={"perturbation": plain.perturbation, "errors_48h": {}})
        return ForecastRequest(self.store_uri, ensemble, plain, self.starts).varied("none")
