"""What a run's scores compare, as forecasters of one variable on one tile."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.forecaster import Forecaster
from heatcast.sphere.regions import RegionSet, RegionWeights
from heatcast.summary import Summary
from heatcast.verify.cases import EFI_SUFFIX, TileInputs
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.location import forecast_uri, request_of, stored_corrections
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.forecasters.combined import Joined, Selected, Uncorrected
from heatcast_serving.scoring.memory import LAGGED_MEMBERS, StoreFootprint
from heatcast_serving.store.stored import StoredMembers
from heatcast_serving.stored_forecast import StoredForecast

System: TypeAlias = Forecaster[Array | Summary]


def lagged_request(request: ForecastRequest) -> ForecastRequest:
    return replace(request.varied("lagged", vectors=LAGGED_MEMBERS, output="members"), used_checkpoints=1)


def stored_size(forecast: StoredForecast, variable: str) -> StoreFootprint:
    return StoreFootprint.of(len(forecast.members), forecast.stored([variable]).chunk, forecast.is_summary)


class _ReadOnce:
    """Lets several systems that advance together share one reading of a store."""

    def __init__(self, inner: System) -> None:
        self._inner = inner
        self._reader: Iterator[Mapping[str, Array | Summary]] = iter(())
        self._fields: Mapping[str, Array | Summary] = {}
        self._held: tuple[np.datetime64, int] | None = None  # the start and the lead of those fields

    def rollout(
        self, start: np.datetime64, lead_hours: Sequence[int]
    ) -> Iterator[Mapping[str, Array | Summary]]:
        for lead in lead_hours:
            if self._held != (start, lead):
                if lead == lead_hours[0]:
                    self._reader = self._inner.rollout(start, lead_hours)
                self._fields = next(self._reader)
                self._held = start, lead
            yield self._fields


@dataclass(frozen=True)
class RunStores:
    """Where a forecast and its companions are. The driver finds them, so that no worker works out a stage's key."""

    forecast: StoredForecast
    request: ForecastRequest
    corrections_uri: str | None
    controls_uri: str

    @classmethod
    def of(cls, forecast: StoredForecast) -> "RunStores":
        request = request_of(forecast)
        corrections_uri = stored_corrections(request).uri if request.corrected else None
        return cls(forecast, request, corrections_uri, forecast_uri(request.controls()))

    def uncalibrated(self, stored: System, variable: str, rows: range) -> System | None:
        """The ensemble before calibration. None for a variable that was derived from corrected ones."""
        if self.corrections_uri is None:
            return stored
        if variable not in self.request.corrected:
            return None
        return Uncorrected(stored, StoredMembers(self.corrections_uri, [variable], rows))

    def raw(self, variable: str, rows: range) -> System:
        """The ensemble before calibration, for a variable that the networks predict."""
        stored = self.forecast.stored([variable], rows)
        return self.uncalibrated(stored, variable, rows) or stored

    def size(self, variable: str) -> StoreFootprint:
        return stored_size(self.forecast, variable)

    def controls(self, variable: str, rows: range) -> StoredMembers:
        return StoredMembers(self.controls_uri, [variable], rows)


def _tile_inputs(
    systems: Mapping[str, System], forecast: StoredForecast, regions: RegionSet, variable: str, rows: range
) -> TileInputs:
    record = forecast.truth.within(rows)
    land = record.land() if any(region.land for region in regions.regions) else None
    weights = RegionWeights(regions, regions.grid, land, rows)
    return TileInputs(systems, Observed(record, [variable]), record.climate, weights)


@dataclass(frozen=True)
class RunInputs:
    """A forecast beside its baselines, and beside the parts of its design that were asked for."""

    stores: RunStores
    config: ScoresConfig
    regions: RegionSet
    lagged_uri: str | None

    def __call__(self, variable: str, rows: range) -> TileInputs:
        forecast, request = self.stores.forecast, self.stores.request
        stored = _ReadOnce(forecast.stored([variable], rows))
        systems: dict[str, System] = {"ensemble": stored}
        if forecast.extremes_uri:
            index = StoredMembers(forecast.extremes_uri, [variable + EFI_SUFFIX], rows)
            systems["ensemble"] = Joined([stored, index])
        raw = self.stores.uncalibrated(stored, variable, rows)
        if raw is not None:
            raw = systems["ensemble_raw"] = _ReadOnce(raw)
        systems |= baselines(forecast.truth.within(rows), [variable])
        if "design" in self.config.diagnostics:
            if variable in request.predicted:
                systems["checkpoints_only"] = self.stores.controls(variable, rows)
            if raw is not None and request.config.output == "members":
                first_checkpoint = range(request.roster.per_checkpoint)
                systems["perturbations_only"] = Selected(raw, first_checkpoint)  # type: ignore[arg-type]
        if self.lagged_uri:
            systems["lagged"] = StoredMembers(self.lagged_uri, [variable], rows)
        return _tile_inputs(systems, forecast, self.regions, variable, rows)


@dataclass(frozen=True)
class PairInputs:
    """Two forecasts, against the second's truth and climate."""

    first: StoredForecast
    second: StoredForecast
    regions: RegionSet

    def __call__(self, variable: str, rows: range) -> TileInputs:
        systems = {
            "first": self.first.stored([variable], rows),
            "second": self.second.stored([variable], rows),
        }
        return _tile_inputs(systems, self.second, self.regions, variable, rows)
