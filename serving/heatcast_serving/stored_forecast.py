"""A finished forecast as every later stage sees it, whether our engine, a feed or someone's files gave it."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field

from heatcast.arrays import Array
from heatcast.config import Config, added
from heatcast.data.canonical.variables import describe
from heatcast.data.prepared.store import shared_store
from heatcast.heat.variables import DERIVED_HEAT, warned_of
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours
from heatcast_serving.config import ForecastConfig
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.forecasters.remapped_record import TYPICAL_DAY_FILE, RemappedRecord
from heatcast_serving.store.forecast_store import Frame
from heatcast_serving.store.stored import StartMembers, StoredMembers, StoredStart, StoredSummary

Failures: TypeAlias = dict[str, int]  # "START member N" -> the lead in hours from which it was dropped
Role: TypeAlias = Literal["public", "comparison"]  # what is stored for comparison is never published


def missing_inputs(held: Collection[str], holder: str) -> dict[str, str]:
    """A sentence for each heat variable that cannot be derived from these variables."""
    reasons = {}
    for name in warned_of(DERIVED_HEAT):
        lacking = [part for part in DERIVED_HEAT[name].inputs if part not in held]
        listed = " and no ".join(
            f"{describe(part).long_name.removeprefix('2 m ')} ({part})" for part in lacking
        )
        if lacking:
            reasons[name] = f"There is no {describe(name).long_name}: the {holder} has no {listed}."
    return reasons


class EngineRun(Config):
    """What our engine was asked for. Control runs and diagnostics need it, since they run the networks again."""

    store_uri: str
    ensemble: Ensemble
    config: ForecastConfig
    starts: tuple[datetime, ...]
    used_checkpoints: int | None = None
    pooled_as: datetime | None = None


class StoredForecast(Config):
    """It means the same after a round trip through JSON, so it can be handed to a job."""

    uri: str
    role: Role = "public"
    model: str = ""  # the registered version or the feed that made it
    start_times: tuple[datetime, ...]
    lead_hours: tuple[int, ...]  # the first may be 0
    # Only where each lead is one whole day: how far the first one's date lies after the start's.
    days_to_first_date: int | None = None
    variables: tuple[str, ...]  # that are stored
    derived: tuple[str, ...] = ()  # that are worked out from those as they are read
    members: tuple[int, ...]  # their numbers
    is_summary: bool = False
    grid: LatLonGrid
    attrs: dict[str, Any]  # of its store: what data and which models it came from

    # Prepared stores. The first has the climate and the days before the start, and the second also what happened.
    climate_uri: str | None = None
    truth_uri: str | None = None
    observed_uri: str | None = None  # one more, with the days before the start and no climate
    # Where the grid lies in theirs, if it is only a part of it.
    record_rows: tuple[int, int] | None = None
    record_columns: tuple[int, ...] | None = None

    held_out: tuple[int, ...] = ()  # the positions of the starts that no training saw
    chances: dict[str, ChanceFit] = Field(default_factory=dict)  # the calibration of its heat products
    extremes_uri: str | None = None  # its indices against the model's own climate
    corrected_uri: str | None = added(None)  # the folder with what a correction gave its towns
    non_finite: Failures = Field(default_factory=dict)
    unavailable: dict[str, str] = Field(default_factory=dict)  # what it lacks, each as a sentence
    engine_run: EngineRun | None = None

    def with_(self, **values: object) -> Self:
        return self.model_copy(update=values)

    @property
    def starts(self) -> Array:
        return np.array(self.start_times, dtype="datetime64[ns]")

    @property
    def days(self) -> int:
        return self.lead_hours[-1] // 24 if self.days_to_first_date is None else len(self.lead_hours)

    @property
    def data_kind(self) -> str:
        return str(self.attrs["data_kind"])

    @property
    def frame(self) -> Frame:
        return Frame(self.starts, list(self.lead_hours), self.grid, self.attrs)

    @property
    def folder(self) -> str:
        """The stage's folder, which holds the store and any byproduct."""
        return self.uri.rsplit("/", 1)[0]

    @property
    def record(self) -> PreparedRecord | None:
        """The climate and what was observed."""
        uri = self.truth_uri or self.climate_uri
        rows = range(*self.record_rows) if self.record_rows else None
        columns = np.array(self.record_columns) if self.record_columns else None
        return PreparedRecord(uri, rows, columns) if uri else None

    def _on_its_grid(self, store_uri: str) -> PreparedRecord:
        if shared_store(store_uri).source_grid.matches(self.grid):
            return PreparedRecord(store_uri)
        typical_uri = None if self.engine_run else f"{self.folder}/{TYPICAL_DAY_FILE}"
        return RemappedRecord(store_uri, grid=self.grid, typical_day_uri=typical_uri)

    @property
    def local_record(self) -> PreparedRecord | None:
        """The same, also where the record has another grid."""
        record = self.record
        return record if self.engine_run or record is None else self._on_its_grid(record.store_uri)

    @property
    def recent_record(self) -> PreparedRecord | None:
        return self._on_its_grid(self.observed_uri) if self.observed_uri else None

    @property
    def has_truth(self) -> bool:
        """Whether its record holds any of the times that it forecasts."""
        if (record := self.record) is None:
            return False
        store = shared_store(record.store_uri)
        valid_times = self.starts[:, None] + hours(self.lead_hours)
        return bool(store.verifiable and np.isin(valid_times, store.times[store.usable]).any())

    @property
    def truth(self) -> PreparedRecord:
        """The record of a forecast that is being scored, which always has one."""
        record = self.record
        assert record is not None
        return record

    def stored(
        self, variables: Sequence[str] | None = None, rows: range | None = None
    ) -> StoredMembers | StoredSummary:
        kind = StoredSummary if self.is_summary else StoredMembers
        return kind(self.uri, self.variables if variables is None else variables, rows)

    def members_from(self, position: int) -> StartMembers:
        """Those from one start. A summary has none."""
        assert not self.is_summary
        return StoredStart(self.uri, position, self.stored().chunk)
