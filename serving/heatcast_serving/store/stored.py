"""Reads a finished forecast store, a tile and a few leads at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD
from heatcast.forecaster import Fields
from heatcast.runtime import storage
from heatcast.runtime.stages import damaged
from heatcast.sphere.tiles import as_slice
from heatcast.summary import Summary
from heatcast_serving.store.forecast_store import Chunk, require_finished

_SUMMARY_PARTS = ("mean", "spread", "distribution", "exceedances")


class StartMembers(Protocol):
    """The members from one start, wherever they are kept. One that was dropped is NaN from then on."""

    @property
    def chunk(self) -> Chunk:
        """Reads are cheapest in whole multiples of this."""

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        """(lead, member, row, column). The leads are positions among the forecast's."""


class _OpenStore:
    """Zarr alone, because xarray takes longer to open a store than a tile takes to read."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self._arrays: dict[str, zarr.Array[Any]] = {}
        try:
            self._group = zarr.open_group(storage.zarr_store(uri), mode="r", zarr_format=2)
        except (FileNotFoundError, ValueError) as error:
            raise damaged(uri, error) from error
        require_finished(uri, self._group.attrs)

    def holds(self, name: str) -> bool:
        return name in self._group

    def array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            array = self._group[name]
            assert isinstance(array, zarr.Array)
            self._arrays[name] = array
        return self._arrays[name]

    def chunk(self, name: str) -> Chunk:
        _, leads, *members, rows, _ = self.array(name).chunks
        return Chunk(leads, members[0] if members else 1, rows)

    def read(self, name: str, index: tuple[Any, ...]) -> Array:
        try:
            values = np.asarray(self.array(name)[index])
        except (RuntimeError, ValueError) as error:
            raise damaged(self.uri, f"{name}: {error}") from error
        # A missing chunk reads as NaN, which a store with no gaps and no dropped member never holds.
        is_whole = self._group.attrs.get("non_finite_count") == 0 and not self._group.attrs.get("has_gaps")
        if is_whole and values.ndim == 4 and np.isnan(values[..., 0]).any():
            raise damaged(self.uri, f"a chunk of {name} is missing")
        return values

    def by_lead(
        self, name: str, start: np.datetime64, lead_hours: Sequence[int], rows: range | None
    ) -> Iterator[Array]:
        """One array's values at each of the ascending leads. Each chunk is read once."""
        start_hour = start.astype("datetime64[h]").astype(np.int64)
        position = self._axes["time"].index(start_hour)
        leads_in_chunk = self.array(name).chunks[1]
        tile = (..., as_slice(rows), slice(None)) if rows and self.array(name).ndim > 2 else ()
        held_from, held = None, np.empty(0)
        for lead in map(self._axes[LEAD].index, lead_hours):
            first = lead - lead % leads_in_chunk
            if first != held_from:
                held_from, held = (
                    first,
                    self.read(name, (position, slice(first, first + leads_in_chunk), *tile)),
                )
            yield held[lead - first]

    @cached_property
    def _axes(self) -> dict[str, list[int]]:
        """The starts in hours since 1970, and the leads in hours."""
        return {name: np.asarray(self.array(name)[:]).tolist() for name in ("time", LEAD)}


@dataclass(frozen=True)
class StoredMembers:
    """A store of members as a forecaster, for one tile or for the whole grid."""

    uri: str
    variables: Sequence[str]
    rows: range | None = None

    @property
    def chunk(self) -> Chunk:
        return _OpenStore(self.uri).chunk(self.variables[0])

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        store = _OpenStore(self.uri)
        readers = {name: store.by_lead(name, start, lead_hours, self.rows) for name in self.variables}
        for _ in lead_hours:
            fields = {name: next(reader) for name, reader in readers.items()}
            # An array with no members, such as an index, counts as one member.
            yield {name: values.reshape(-1, *values.shape[-2:]) for name, values in fields.items()}


@dataclass(frozen=True)
class StoredSummary:
    """A summary store as a forecaster, for one tile or for the whole grid."""

    uri: str
    variables: Sequence[str]
    rows: range | None = None

    @property
    def chunk(self) -> Chunk:
        return _OpenStore(self.uri).chunk(f"{self.variables[0]}_distribution")

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Summary]]:
        store = _OpenStore(self.uri)
        names = [f"{name}_{part}" for name in self.variables for part in _SUMMARY_PARTS]
        readers = {
            name: store.by_lead(name, start, lead_hours, self.rows) for name in names if store.holds(name)
        }
        for members in store.by_lead("members", start, lead_hours, None):
            parts = {name: next(reader) for name, reader in readers.items()}
            yield {
                name: Summary(
                    members=int(members),
                    mean=parts[f"{name}_mean"].astype(np.float64),
                    variance=parts[f"{name}_spread"].astype(np.float64) ** 2,
                    distribution=parts[f"{name}_distribution"],
                    exceedances=parts.get(f"{name}_exceedances"),
                )
                for name in self.variables
            }


@dataclass(frozen=True)
class StoredStart:
    """The members from one start of a store of members."""

    uri: str
    position: int  # on the time axis
    chunk: Chunk

    @cached_property
    def _store(self) -> _OpenStore:
        return _OpenStore(self.uri)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A worker opens the store for itself."""
        return StoredStart, (self.uri, self.position, self.chunk)

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        return self._store.read(variable, (self.position, *map(as_slice, (leads, members, rows))))
