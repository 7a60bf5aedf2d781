"""Writes and opens forecast stores: Zarr, with WeatherBench 2's dimensions. See docs/formats.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from heatcast.arrays import Array
from heatcast.config import check_format
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.canonical.variables import cf_attributes
from heatcast.data.source import FORECAST_FORMAT
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import chunk_rows, rows_within
from heatcast.times import hours

_CHUNK_BYTES = 1 << 22
_READER_BYTES = 1 << 26  # all members, over the rows and leads of one chunk
_WRITER_BYTES = 1 << 24  # one block of members on the whole grid, over the leads of one chunk
# Members have 16 significant bits. Shuffling by bit lets the rest compress to nothing.
_COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 3, "shuffle": 2}


@dataclass(frozen=True)
class Frame:
    """The axes that a store's arrays share."""

    starts: Array
    lead_hours: Sequence[int]
    grid: LatLonGrid
    attrs: Mapping[str, Any]


class Chunk(NamedTuple):
    """The size of a chunk. Each holds one start, and whole rows."""

    leads: int
    members: int
    rows: int


def chunk_for(shape: tuple[int, ...], leads: int, members: int = 1, block: int = 1) -> Chunk:
    """The chunk for members that are written a block at a time, and read a tile at a time.

    It does not follow the memory budget, so a run can resume under another one.
    """
    grid_rows, columns = shape
    rows = min(chunk_rows(shape), rows_within(shape, 4 * members, _READER_BYTES))
    row_bytes = 4 * columns
    fitting_leads = min(
        _CHUNK_BYTES // (block * rows * row_bytes),
        _READER_BYTES // (members * rows * row_bytes),
        _WRITER_BYTES // (block * grid_rows * row_bytes),
    )
    return Chunk(int(np.clip(fitting_leads, 1, leads)), block, rows)


class StoreWriter:
    """Each write is of whole chunks, so that any number of workers can write at once."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def group(self) -> zarr.Group:
        store = storage.zarr_store(self.uri, read_only=False)
        return zarr.open_group(store, mode="r+", zarr_format=2, use_consolidated=False)

    def array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            store = storage.zarr_store(self.uri, read_only=False)
            array = zarr.open_array(store, path=name, mode="r+", zarr_format=2)
            # Otherwise every chunk is first compared with the fill value.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def begin(self, frame: Frame, coords: Mapping[str, Any]) -> None:
        """Replace whatever is there with an unfinished store that holds only its axes."""
        attrs = {
            **frame.attrs,
            "Conventions": "CF-1.8",
            "heatcast_format": FORECAST_FORMAT,
            "heatcast_complete": False,
        }
        axes = {"time": frame.starts, LEAD: hours(list(frame.lead_hours)), **frame.grid.coords, **coords}
        encoding = {
            "time": {"units": "hours since 1970-01-01", "dtype": "int64"},
            LEAD: {"units": "hours", "dtype": "int64"},
        }
        store = storage.zarr_store(self.uri, read_only=False)
        xr.Dataset(coords=axes, attrs=attrs).to_zarr(
            store, mode="w", zarr_format=2, consolidated=False, encoding=encoding
        )

    def add(
        self,
        name: str,
        frame: Frame,
        attrs: Mapping[str, str],
        chunk: Chunk,
        extra: tuple[str, int] | None = None,
        dtype: str = "float32",
    ) -> None:
        """Add an empty array (time, lead, extra, latitude, longitude). `extra` is a dimension's name and size."""
        rows, columns = frame.grid.shape
        axes = [  # each one's name, size and chunk size
            ("time", len(frame.starts), 1),
            (LEAD, len(frame.lead_hours), chunk.leads),
            *([(*extra, max(1, min(chunk.members, extra[1])))] if extra else []),
            (frame.grid.dims[0], rows, chunk.rows),
            (frame.grid.dims[1], columns, columns),
        ]
        dims, shape, chunks = zip(*axes, strict=True)
        self.group().create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=np.nan if dtype == "float32" else None,
            compressors=_COMPRESSOR,
            attributes={**attrs, "_ARRAY_DIMENSIONS": list(dims)},
        )

    def begin_members(
        self, frame: Frame, variables: Sequence[str], size: int, chunk: Chunk, identities: Mapping[str, Array]
    ) -> None:
        """Begin a store of so many members. `identities` are their further coordinates."""
        coords = {name: (MEMBER, values) for name, values in identities.items()}
        self.begin(frame, {MEMBER: np.arange(size), **coords})
        for name in variables:
            self.add(name, frame, cf_attributes(name), chunk, (MEMBER, size))

    def finish(self, **attrs: Any) -> None:
        if not storage.is_remote(self.uri):
            for unfinished in Path(self.uri).rglob("*.partial"):  # left by a worker that was killed
                unfinished.unlink(missing_ok=True)
        self.group().attrs.update({**attrs, "heatcast_complete": True})
        zarr.consolidate_metadata(storage.zarr_store(self.uri, read_only=False), zarr_format=2)


def require_finished(uri: str, attrs: Mapping[str, Any]) -> None:
    """Refuse a partial store, or one from a later release."""
    check_format(uri, attrs.get("heatcast_format", 0), FORECAST_FORMAT)
    if not attrs.get("heatcast_complete"):
        raise UserError(f"{uri} is a forecast that was not finished. Run its command again to complete it.")


def open_forecast(uri: str) -> xr.Dataset:
    """Open a finished store lazily."""
    try:
        dataset = xr.open_dataset(
            storage.zarr_store(uri), engine="zarr", chunks=None, cache=False, zarr_format=2
        )
    except (FileNotFoundError, ValueError) as error:
        raise UserError(f"{uri} is not a forecast store ({error}).") from error
    require_finished(uri, dataset.attrs)
    return dataset
