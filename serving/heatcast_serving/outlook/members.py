"""Stores someone's ensemble in the chunks that the products read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any, Literal

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.canonical.variables import cf_attributes
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.heat.variables import derivable_from
from heatcast.parallel import thread_map
from heatcast.runtime.stages import Journal, Stage
from heatcast.sphere.cropping import cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box
from heatcast.sphere.remap import remapper
from heatcast.sphere.tiles import rows_within
from heatcast.tensors import save_arrays
from heatcast_serving.forecasters.remapped_record import TYPICAL_DAY_FILE
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter
from heatcast_serving.stored_forecast import StoredForecast, missing_inputs

_CHUNK_CELLS = 12_000  # 8 rows at 0.25 degrees, so that any band of the products is whole chunks
_TYPICAL_DAY_MEMBERS = 8
_LONG_NAMES = {HIGHEST: "highest", LOWEST: "lowest"}


@dataclass(frozen=True)
class ExternalEnsemble:
    """An ensemble from one start, before any of it is read."""

    name: str
    data_kind: str
    identity: object  # for the key
    start: datetime
    lead_hours: Sequence[int]  # they reach the end of a day. The first may be 0
    members: Sequence[int]
    variables: tuple[str, ...]
    read: Callable[[str, int, int], tuple[LatLonGrid, Array]]  # of a variable, a lead in hours and a member
    fetch: Callable[[], None] = lambda: None  # makes the reads quick
    credit: str | None = None
    unavailable: Mapping[str, str] = field(default_factory=dict)
    daily_values: Literal["highs", "means"] | None = (
        None  # if each lead is a whole day, and valid on its date
    )

    def within(self, region: Box | None) -> "ExternalEnsemble":
        if region is None:
            return self
        window = cropped(self.grid(), region)

        def read(variable: str, lead: int, member: int) -> tuple[LatLonGrid, Array]:
            return window.grid, window.cut(self.read(variable, lead, member)[1])

        return replace(self, identity=(self.identity, region), read=read)

    def grid(self) -> LatLonGrid:
        return self.read("t2m", self.lead_hours[0], self.members[0])[0]

    def attrs(self) -> dict[str, Any]:
        return {
            "title": f"ensemble forecast of {self.data_kind}",
            "data_kind": self.data_kind,
            "checkpoints": [self.name],
            "ensemble_size": len(self.members),
            **({"credit": self.credit} if self.credit else {}),
        }


def _stage_of(ensemble: ExternalEnsemble) -> Stage:
    inputs = ensemble.identity, ensemble.start, ensemble.lead_hours, ensemble.members, ensemble.variables
    return Stage.keyed("outlook", *inputs)


def planned_forecast(ensemble: ExternalEnsemble) -> StoredForecast:
    """What `store_members` will give. It reads one field."""
    return StoredForecast(
        uri=f"{_stage_of(ensemble).uri}/forecast.zarr",
        model=ensemble.name,
        start_times=(ensemble.start,),
        lead_hours=tuple(ensemble.lead_hours),
        days_to_first_date=ensemble.lead_hours[0] // 24 if ensemble.daily_values else None,
        variables=ensemble.variables,
        derived=derivable_from(ensemble.variables),
        members=tuple(ensemble.members),
        grid=ensemble.grid(),
        attrs=ensemble.attrs(),
        unavailable={**ensemble.unavailable, **missing_inputs(ensemble.variables, "forecast")},
    )


def store_members(ensemble: ExternalEnsemble) -> StoredForecast:
    """Fetch and store the members, or find them stored. A killed run resumes."""
    forecast, stage = planned_forecast(ensemble), _stage_of(ensemble)
    writer, journal = StoreWriter(forecast.uri), Journal(f"{stage.uri}/written")

    def build() -> None:
        ensemble.fetch()
        target, finished = forecast.grid, journal.finished()
        if "layout" not in finished:
            _begin(writer, ensemble, target)
            journal.record("layout")
        tasks = [(name, at) for at in range(len(ensemble.members)) for name in ensemble.variables]
        remaining = [(name, at) for name, at in tasks if f"{name}-{at}" not in finished]
        memory_bytes = 10 * len(ensemble.lead_hours) * math.prod(target.shape)
        write = partial(_write_member, ensemble, target, writer, journal)
        list(thread_map(write, remaining, "decode", memory_bytes=memory_bytes))
        save_arrays(f"{stage.uri}/{TYPICAL_DAY_FILE}", _typical_day(forecast, writer))
        writer.finish()

    stage.run(build, "members")
    return forecast


def _begin(writer: StoreWriter, ensemble: ExternalEnsemble, grid: LatLonGrid) -> None:
    frame = Frame(
        np.array([ensemble.start], dtype="datetime64[ns]"), ensemble.lead_hours, grid, ensemble.attrs()
    )
    chunk = Chunk(len(ensemble.lead_hours), 1, rows_within(grid.shape, 1, _CHUNK_CELLS))
    writer.begin(frame, {MEMBER: np.array(ensemble.members)})
    for name in ensemble.variables:
        attrs = cf_attributes(name)
        if name in _LONG_NAMES:
            attrs = {"long_name": f"{_LONG_NAMES[name]} 2 m temperature since the step before", "units": "K"}
        writer.add(name, frame, attrs, chunk, (MEMBER, len(ensemble.members)))


def _write_member(
    ensemble: ExternalEnsemble, grid: LatLonGrid, writer: StoreWriter, journal: Journal, task: tuple[str, int]
) -> None:
    name, position = task
    fields = np.empty((len(ensemble.lead_hours), *grid.shape), dtype=np.float32)
    for target, lead in zip(fields, ensemble.lead_hours, strict=True):
        field_grid, values = ensemble.read(name, lead, ensemble.members[position])
        target[:] = remapper(field_grid, grid)(values)
    writer.array(name)[0, :, position] = fields
    journal.record(f"{name}-{position}")


@np.errstate(invalid="ignore")
def _typical_day(forecast: StoredForecast, writer: StoreWriter) -> dict[str, Array]:
    """The mean of a few members' highs, lows and means over each 24 hours."""
    day_of_lead = (np.array(forecast.lead_hours) - 1) // 24
    sums, count = np.zeros((3, *forecast.grid.shape)), np.zeros(forecast.grid.shape)
    for position in range(min(len(forecast.members), _TYPICAL_DAY_MEMBERS)):
        fields = np.asarray(writer.array("t2m")[0, :, position])
        for day in np.unique(day_of_lead[day_of_lead >= 0] if forecast.days > 1 else day_of_lead):
            steps = fields[day_of_lead == day]
            statistics = np.stack([steps.max(axis=0), steps.min(axis=0), steps.mean(axis=0)])
            sums += np.nan_to_num(statistics)
            count += np.isfinite(statistics[0])
    return dict(zip(("max", "min", "mean"), (sums / count).astype(np.float32), strict=True))
