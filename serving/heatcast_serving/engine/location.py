"""Where a forecast is kept: its stage's key, and a finished forecast as later stages see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias

from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Stage
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.store.stored import StartMembers, StoredMembers, StoredStart, StoredSummary

Failures: TypeAlias = dict[str, int]  # "START member N" -> the lead in hours from which it was dropped


class Byproduct(Protocol):
    """Something more that is made from the members of a summary, before they are deleted."""

    def identity(self) -> object:
        """What it depends on, for the forecast's key."""

    def take(
        self, request: ForecastRequest, folder: str, members: Mapping[int, StartMembers], mapper: Mapper
    ) -> None:
        """Save in `folder` what is wanted of these starts, which are given by position. A killed run repeats this."""


def stage_of(request: ForecastRequest, byproduct: Byproduct | None = None) -> Stage:
    """A store of members serves any byproduct later, so only a summary's key depends on that."""
    config = request.config.what_is_made()
    del config["starts"], config["perturbation"]  # the request's starts and its ensemble say these
    times = request.starts.astype(str).tolist(), str(request.pooled_as)
    summarised = None
    if request.config.output == "summary":
        summarised = "exact quantiles", byproduct and byproduct.identity()
    return Stage.keyed(
        "forecast",
        FORECAST_FORMAT,
        request.store_uri,
        request.ensemble.identity(),
        config,
        times,
        request.used_checkpoints,
        summarised,
    )


def forecast_uri(request: ForecastRequest, byproduct: Byproduct | None = None) -> str:
    return f"{stage_of(request, byproduct).uri}/forecast.zarr"


def stored_corrections(request: ForecastRequest, rows: range | None = None) -> StoredMembers:
    """For each corrected variable, the calibration's offset and scale as two members."""
    stage = Stage.keyed("corrections", stage_of(request.controls()).key, request.ensemble.corrections)
    return StoredMembers(f"{stage.uri}/corrections.zarr", request.corrected, rows)


@dataclass(frozen=True)
class Forecast:
    """A finished forecast: what was asked for, where it is kept, and where its truth is."""

    request: ForecastRequest
    uri: str
    non_finite: Failures = field(default_factory=dict)
    truth_uri: str | None = None  # a later prepared store, which also holds what happened

    @property
    def folder(self) -> str:
        """The stage's folder, which holds the store and any byproduct."""
        return self.uri.rsplit("/", 1)[0]

    @property
    def record(self) -> PreparedRecord:
        return replace(self.request.record, store_uri=self.truth_uri or self.request.store_uri)

    def stored(
        self, variables: Sequence[str] | None = None, rows: range | None = None
    ) -> StoredMembers | StoredSummary:
        kind = StoredMembers if self.request.config.output == "members" else StoredSummary
        return kind(self.uri, self.request.variables if variables is None else variables, rows)

    def members(self, position: int) -> StartMembers:
        """Those from one start. Only a forecast that stores its members has them."""
        assert self.request.config.output == "members"
        return StoredStart(self.uri, position, self.stored().chunk)
