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
from heatcast.heat.indices import heat_index
from heatcast.parallel import thread_map
from heatcast.runtime.stages import Journal, Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.sphere.tiles import rows_within
from heatcast_serving.products.definitions.layers import OWN_HIGHS, OWN_LOWS
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter
from heatcast_serving.store.stored import StoredStart

_CHUNK_CELLS = 12_000  # 8 rows at 0.25 degrees, so that any band of the products is whole chunks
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

    @property
    def steps_per_day(self) -> int:
        return sum(lead > 0 for lead in self.lead_hours) // self.days

    def attrs(self) -> dict[str, Any]:
        return {
            "title": f"ensemble forecast of {self.data_kind}",
            "data_kind": self.data_kind,
            "checkpoints": [self.name],
            "ensemble_size": len(self.members),
            **({"credit": self.credit} if self.credit else {}),
        }


def store_members(ensemble: ExternalEnsemble, grid: LatLonGrid | None) -> str:
    """The URI of a forecast store, on this grid or else on the ensemble's own. A killed run resumes."""
    stage = Stage.keyed(
        "outlook",
        ensemble.identity,
        ensemble.start,
        ensemble.lead_hours,
        ensemble.members,
        ensemble.variables,
        grid,
    )
    writer, journal = StoreWriter(f"{stage.uri}/forecast.zarr"), Journal(f"{stage.uri}/written")

    def build() -> None:
        ensemble.fetch()
        own_grid, _ = ensemble.read("t2m", ensemble.lead_hours[0], ensemble.members[0])
        target, finished = grid or own_grid, journal.finished()
        remapper(own_grid, target)  # once, before the threads need it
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
    return writer.uri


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


@dataclass(frozen=True)
class WithHeatIndex:
    """Stored members, whose heat index is worked out as it is read."""

    stored: StoredStart

    @property
    def chunk(self) -> Chunk:
        return self.stored.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        if variable != "heat_index":
            return self.stored.read(variable, leads, members, rows)
        temperature, dewpoint = (self.stored.read(name, leads, members, rows) for name in ("t2m", "d2m"))
        # A lead at a time, since the formula holds a dozen copies in double precision.
        for own, dew in zip(temperature, dewpoint, strict=True):
            own[:] = heat_index(own, dew)
        return temperature
