"""Opens files and stores, as they are, into one lazy dataset in canonical form."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from xarray.core import indexing

from heatcast.arrays import Array
from heatcast.config import check_format, fingerprint
from heatcast.data import variables
from heatcast.data.axes import LEAD, MEMBER
from heatcast.data.containers import file_stamps, find_files, open_file
from heatcast.data.pieces import OUTER_DIMS, Piece, SharedLevels, split
from heatcast.data.stitched import Stitched
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.remap import remapper

Uris: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

FORECAST_FORMAT = 1
_LARGEST_LISTED_STORE_BYTES = 1e11


def open_source(
    uris: Uris, *, names: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Open NetCDF, GRIB or Zarr data, local or on gs://, as a lazy dataset in canonical form.

    The dimensions are `time`, then `prediction_timedelta` and `realization` where present, then ascending
    `latitude` and `longitude`. Each level is a variable of its own (`z500`), in ERA5's SI units.

    Args:
        uris: A file, store, folder, zip or glob, or a list of them, split in any way by time, variable or level.
        names: Canonical names for variables that heatcast does not recognise, as in {"TEMP": "t2m"}.
        units: The units of variables whose files leave them out or get them wrong, as in {"t2m": "degC"}.
    """
    return Source(uris, names, units).dataset()


class Source:
    def __init__(
        self, uris: Uris, names: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> None:
        listed = [uris] if isinstance(uris, str | os.PathLike) else uris
        if not listed:
            raise UserError("No source was given. Name a NetCDF, GRIB or Zarr file with --source.")
        self.files = find_files([os.fspath(uri) for uri in listed])
        self.attrs: dict[str, Any] = {}
        self._overrides = dict(names or {}), dict(units or {})
        pieces = [piece for uri, kind in self.files.items() for piece in self._open(uri, kind)]
        if not pieces:
            raise UserError(
                f"{', '.join(self.files)}: no gridded field was found. A variable needs latitude and longitude."
            )
        changing = [
            piece for piece in pieces if "time" in piece.axes and not variables.describe(piece.name).static
        ]
        self.grid = (changing or pieces)[0].grid
        for piece in changing:
            if not piece.grid.matches(self.grid):
                raise UserError(
                    f"{piece.name} in {piece.origin} is on a {piece.grid}, but {changing[0].name} in "
                    f"{changing[0].origin} is on a different {self.grid}. Put them on one grid, or leave one out."
                )
        self.coords = _shared_coords(changing)
        grouped: dict[str, list[Piece]] = {}
        for piece in changing:
            grouped.setdefault(piece.name, []).append(piece)
        self.fields = {name: Stitched(group, self.coords) for name, group in grouped.items()}
        self.statics = {piece.name: piece for piece in reversed(pieces) if piece.name not in grouped}

    def _open(self, uri: str, kind: str) -> list[Piece]:
        pieces = []
        for dataset in open_file(uri, kind):
            check_format(uri, dataset.attrs.get("heatcast_format", 0), FORECAST_FORMAT)
            if dataset.attrs.get("heatcast_complete") is False:
                raise UserError(
                    f"{uri} is a forecast that was not finished. Run its command again to complete it."
                )
            self.attrs = {**dataset.attrs, **self.attrs}
            try:
                pieces += split(dataset, uri, *self._overrides)
            except UserError as error:
                raise UserError(f"{uri}: {error}") from error
        return pieces

    @property
    def times(self) -> Array:
        return self.coords.get("time", np.array([], dtype="datetime64[ns]"))

    @property
    def data_kind(self) -> str:
        """What the data is, in the files' own words, or else their names."""
        described = self.attrs.get("data_kind") or self.attrs.get("title")
        names = [uri.rsplit("/", 1)[-1] for uri in self.files]
        return str(
            described or ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
        )

    @property
    def is_known_by_metadata(self) -> bool:
        """A remote store may be too large to list."""
        size = sum(4 * np.prod(field.shape, dtype=float) for field in self.fields.values())
        return size > _LARGEST_LISTED_STORE_BYTES and all(map(storage.is_remote, self.files))

    @cached_property
    def fingerprint(self) -> str:
        """Changes when any file does."""
        listed = not self.is_known_by_metadata
        stamps = [
            (uri, file_stamps(uri, kind, list_chunks=listed)) for uri, kind in sorted(self.files.items())
        ]
        return fingerprint(stamps, self._overrides)

    def read(
        self, names: Sequence[str], index: Mapping[str, Array], rows: range | None = None
    ) -> dict[str, Array]:
        """Several variables at the same positions, reading chunks that levels share only once.

        `rows` keeps a band of the canonical grid's latitudes. The arrays are float32, and the caller's own.
        """
        levels = SharedLevels([piece for name in names for piece in self.fields[name].pieces])
        return {name: self.fields[name].read(index, levels, rows) for name in names}

    def static(self, name: str) -> Array:
        """A field with no time, on the grid of the others."""
        piece = self.statics[name]
        return remapper(piece.grid, self.grid)(piece.sample().astype(np.float32))

    def dataset(self) -> xr.Dataset:
        data = {
            name: xr.Variable(field.dims, indexing.LazilyIndexedArray(field), _attributes(field.pieces[0]))
            for name, field in self.fields.items()
        }
        for name, piece in self.statics.items():
            data[name] = xr.Variable(self.grid.dims, self.static(name), _attributes(piece))
        return xr.Dataset(data, {**self.coords, **self.grid.coords}, self.attrs)


def _attributes(piece: Piece) -> dict[str, Any]:
    if variables.lookup(piece.name)[0] is not None:
        return variables.cf_attributes(piece.name)
    return {key: piece.raw.attrs[key] for key in ("long_name", "units") if key in piece.raw.attrs}


def _shared_coords(pieces: list[Piece]) -> dict[str, Array]:
    coords = {}
    for dim in OUTER_DIMS:
        axes = list({id(piece.axes[dim]): piece.axes[dim] for piece in pieces if dim in piece.axes}.values())
        if not axes:
            continue
        if dim == "time" and len({type(axis.values[0]) for axis in axes}) > 1:
            raise UserError("The files use different calendars. Convert them to one, or open them apart.")
        distinct = [
            axis.values
            for i, axis in enumerate(axes)
            if not (i and np.array_equal(axis.values, axes[i - 1].values))
        ]
        values = np.sort(np.concatenate(distinct), kind="stable")
        values = values[np.concatenate([[True], values[1:] != values[:-1]])]
        # Analyses from ECMWF carry a lead of zero and a scalar member number.
        is_analysis = dim == LEAD and not values.any()
        is_lone = dim == MEMBER and len(values) == 1 and all(axis.dim is None for axis in axes)
        if not (is_analysis or is_lone):
            coords[dim] = values
    return coords
