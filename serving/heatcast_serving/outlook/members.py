"""Stores someone's ensemble in the chunks that the products read, on the grid of the products."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.canonical.variables import cf_attributes
from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import thread_map
from heatcast.runtime.stages import Journal, Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.sphere.tiles import rows_within
from heatcast_serving.products.definitions.layers import OWN_HIGHS, OWN_LOWS
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter
from heatcast_serving.stored_forecast import StoredForecast

_CHUNK_CELLS = 12_000  # 8 rows at 0.25 degrees, so that any band of the products is whole chunks
_FARTHEST_SEASON_DAYS = 30
_LONG_NAMES = {OWN_HIGHS: "highest", OWN_LOWS: "lowest"}


@dataclass(frozen=True)
class ExternalEnsemble:
    """An ensemble from one start, before any of it is read."""

    name: str
    data_kind: str
    identity: object  # for the key
    start: datetime
    lead_hours: Sequence[int]  # evenly spaced over whole days. The first may be 0
    members: Sequence[int]
    variables: tuple[str, ...]
    read: Callable[[str, int, int], tuple[LatLonGrid, Array]]  # of a variable, a lead in hours and a member
    fetch: Callable[[], None] = lambda: None  # makes the reads quick
    credit: str | None = None
    unavailable: Mapping[str, str] = field(default_factory=dict)

    @property
    def days(self) -> int:
        return self.lead_hours[-1] // 24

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


def _stage_of(ensemble: ExternalEnsemble, climate_uri: str | None) -> Stage:
    grid = shared_store(climate_uri).source_grid if climate_uri else None
    inputs = ensemble.identity, ensemble.start, ensemble.lead_hours, ensemble.members, ensemble.variables
    return Stage.keyed("outlook", *inputs, grid)


def planned_forecast(ensemble: ExternalEnsemble, climate_uri: str | None) -> StoredForecast:
    """What `store_members` will give, on the climate's grid or else on the ensemble's own. It reads one field."""
    climate = shared_store(climate_uri) if climate_uri else None
    unavailable = dict(ensemble.unavailable)
    derived = ("heat_index",) if "d2m" in ensemble.variables else ()
    if climate:
        start = np.array([ensemble.start], dtype="datetime64[ns]")
        if climate.climate(climate.recipe.daily[0], "source").days_outside(start)[0] > _FARTHEST_SEASON_DAYS:
            raise UserError("The climate does not hold the season of this forecast. Give one that does.")
        if derived and "heat_index" not in climate.targets:
            derived = ()
            unavailable["heat_index"] = "There is no heat index: the climate has no dewpoint (d2m)."
    return StoredForecast(
        uri=f"{_stage_of(ensemble, climate_uri).uri}/forecast.zarr",
        model=ensemble.name,
        start_times=(ensemble.start,),
        lead_hours=tuple(ensemble.lead_hours),
        variables=ensemble.variables,
        derived=derived,
        members=tuple(ensemble.members),
        grid=climate.source_grid if climate else ensemble.grid(),
        attrs=ensemble.attrs(),
        climate_uri=climate_uri,
        unavailable=unavailable,
    )


def store_members(ensemble: ExternalEnsemble, climate_uri: str | None) -> StoredForecast:
    """Fetch and store the members, or find them stored. A killed run resumes."""
    forecast, stage = planned_forecast(ensemble, climate_uri), _stage_of(ensemble, climate_uri)
    writer, journal = StoreWriter(forecast.uri), Journal(f"{stage.uri}/written")

    def build() -> None:
        ensemble.fetch()
        target, finished = forecast.grid, journal.finished()
        remapper(ensemble.grid(), target)  # once, before the threads need it
        if "layout" not in finished:
            _begin(writer, ensemble, target)
            journal.record("layout")
        tasks = [(name, at) for at in range(len(ensemble.members)) for name in ensemble.variables]
        remaining = [(name, at) for name, at in tasks if f"{name}-{at}" not in finished]
        memory_bytes = 10 * len(ensemble.lead_hours) * math.prod(target.shape)
        write = partial(_write_member, ensemble, target, writer, journal)
        list(thread_map(write, remaining, "decode", memory_bytes=memory_bytes))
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
        own_grid, values = ensemble.read(name, lead, ensemble.members[position])
        target[:] = remapper(own_grid, grid)(values)
    writer.array(name)[0, :, position] = fields
    journal.record(f"{name}-{position}")
