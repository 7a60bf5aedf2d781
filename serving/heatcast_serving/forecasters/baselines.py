"""The truth and the forecasts that need no model, as forecasters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.store import shared_store
from heatcast.forecaster import Fields, Forecaster
from heatcast.sphere.tiles import as_slice
from heatcast.times import hours
from heatcast.verify.cases import REFERENCE_SYSTEM

_LEADS_AT_ONCE = 8


class Record(Protocol):
    """What happened, on the grid of the scores."""

    def observed(self, variable: str, times: Array) -> Array:
        """(time, latitude, longitude), and NaN where it is not known."""

    def climate(self, variable: str) -> Climate | None: ...


@dataclass(frozen=True)
class PreparedRecord:
    """A prepared store's targets on the source's grid, or on a part of it. Only that part is read."""

    store_uri: str
    rows: range | None = None
    columns: Array | None = None  # positions, which wrap around where a region crosses Greenwich

    @property
    def step_hours(self) -> int:
        return shared_store(self.store_uri).step_hours

    def has(self, variable: str) -> bool:
        return variable in shared_store(self.store_uri).targets

    def holds(self, times: Array) -> Array:
        store = shared_store(self.store_uri)
        return np.isin(times, store.times[store.usable])

    def step_at_or_before(self, times: Array) -> Array:
        """On the record's own steps, also beyond its ends."""
        first = shared_store(self.store_uri).times[0]
        return np.asarray(times - (times - first) % hours(self.step_hours))

    def within(self, tile: range) -> Self:
        """The same for one tile, whose rows count from this record's first."""
        first = self.rows.start if self.rows else 0
        return replace(self, rows=range(first + tile.start, first + tile.stop))

    def cropped(self, fields: Array) -> Array:
        """This record's part of fields (..., latitude, longitude) on the whole grid."""
        return self._cut_columns(fields[..., as_slice(self.rows), :] if self.rows else fields)

    def _cut_columns(self, fields: Array) -> Array:
        return fields if self.columns is None else fields[..., self.columns]

    def observed(self, variable: str, times: Array) -> Array:
        return self._cut_columns(shared_store(self.store_uri).at(variable, times, "source", self.rows))

    def climate(self, variable: str) -> Climate:
        climate = shared_store(self.store_uri).climate(variable, "source", self.rows)
        return climate if self.columns is None else climate.mapped(self._cut_columns)

    def land(self) -> Array | None:
        store = shared_store(self.store_uri)
        if "lsm" not in store.recipe.static:
            return None
        return self._cut_columns(store.static("lsm", "source", self.rows))


@dataclass(frozen=True)
class Observed:
    record: Record
    variables: Sequence[str]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for first in range(0, len(lead_hours), _LEADS_AT_ONCE):
            times = start + hours(list(lead_hours[first : first + _LEADS_AT_ONCE]))
            fields = {name: self.record.observed(name, times) for name in self.variables}
            for position in range(len(times)):
                yield {name: values[position, None] for name, values in fields.items()}


@dataclass(frozen=True)
class Persistence:
    record: Record
    variables: Sequence[str]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        fields = {name: self.record.observed(name, np.array([start])) for name in self.variables}
        return (fields for _ in lead_hours)


@dataclass(frozen=True)
class Climatology:
    record: Record
    variables: Sequence[str]
    probabilistic: bool = False

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        climates = {name: climate for name in self.variables if (climate := self.record.climate(name))}
        for times in start + hours(list(lead_hours))[:, None]:
            yield {
                name: climate.distribution(times)[0] if self.probabilistic else climate.expected(times)[0]
                for name, climate in climates.items()
            }


def baselines(record: Record, variables: Sequence[str]) -> dict[str, Forecaster[Array]]:
    return {
        "persistence": Persistence(record, variables),
        "climatology": Climatology(record, variables),
        REFERENCE_SYSTEM: Climatology(record, variables, probabilistic=True),
    }
