"""Opens files and stores, as they are, into one lazy dataset in canonical form."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from xarray.core import indexing

from heatcast import progress
from heatcast.arrays import Array
from heatcast.config import check_format
from heatcast.data.canonical import variables
from heatcast.data.reading import cf, gathering, versions, windows
from heatcast.data.reading.containers import file_stamps, find_files, open_file, split_choice
from heatcast.data.reading.fields import Axes, Field
from heatcast.data.reading.naming import Overrides
from heatcast.data.reading.pieces import FIRST, Chunks, LeftOut, Piece, Reading, by_name
from heatcast.data.reading.screening import Finding
from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.sphere.remap import remapper

if TYPE_CHECKING:
    from heatcast.data.reading.stations.source import StationSource

Uris: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

FORECAST_FORMAT = 1
_LARGEST_LISTED_STORE_BYTES = 1e11


def open_source(
    uris: Uris,
    *,
    names: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    local_days: bool = True,
) -> xr.Dataset:
    """Open NetCDF, GRIB or Zarr data, or files of stations, local or remote, as a dataset in canonical form.

    The dimensions are `time`, then `prediction_timedelta` and `realization` where present, then ascending
    `latitude` and `longitude`. Each level is a variable of its own (`z500`), in ERA5's SI units. Impossible
    values read as NaN. They, and known variables that cannot be read, are reported as warnings.

    Stations have the dimension `station` in place of the last two, with `latitude`, `longitude`, `elevation` and
    `name` along it. Grids are read lazily, and tables at once.

    Args:
        uris: A file, store, folder, zip or glob, or a list of them, split in any way by time, variable or level.
        names: Canonical names for variables that heatcast does not recognise, as in {"TEMP": "t2m"}.
        units: The units of variables whose files leave them out or get them wrong, as in {"t2m": "degC"}.
        local_days: Whether stations' hourly reports become each station's own days.
    """
    source = grid_or_stations(uris, names, units)
    if not isinstance(source, Source):
        return source.dataset("auto" if local_days else "as given")
    for fault in source.faults:
        if variables.lookup(fault.name)[0] is not None:
            warnings.warn(str(fault), stacklevel=2)
    return source.dataset()


def grid_or_stations(
    uris: Uris, names: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> "Source | StationSource":
    try:
        return Source(uris, names, units)
    except UserError:
        from heatcast.data.reading.stations.source import StationSource, holds_stations  # which load Arrow

        listed = [os.fspath(uri) for uri in ([uris] if isinstance(uris, str | os.PathLike) else uris)]
        if not holds_stations(listed):
            raise
    return StationSource(listed, names, units)


class Source:
    """Files read as one. With `only`, it holds no other variable that changes in time."""

    def __init__(
        self,
        uris: Uris,
        names: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        *,
        only: Sequence[str] = (),
    ) -> None:
        listed = [uris] if isinstance(uris, str | os.PathLike) else uris
        if not listed:
            raise UserError("No source was given. Name a NetCDF, GRIB or Zarr file with --source.")
        self.files: dict[str, str] = {}  # the format of each
        self.choices: dict[str, list[str]] = {}  # for those that were given as `file#name,name`
        self.attrs: dict[str, Any] = {}
        self._overrides = Overrides(dict(names or {}), dict(units or {}))
        self._reported: set[tuple[str, str]] = set()
        items = [item for uri in listed for item in self._open_all(os.fspath(uri))]
        gathered = gathering.gather(items, only)
        self.left_out = gathered.left_out
        self._static_pieces = gathered.static
        self._assemble(gathered.changing)

    def _open_all(self, uri: str) -> list[Piece | LeftOut]:
        path, chosen = split_choice(uri)
        files = {
            file: kind
            for file, kind in find_files([path]).items()
            if file not in self.files or file in self.choices
        }
        self.files |= files
        items = [item for file, kind in files.items() for item in self._open(file, kind)]
        if not chosen:
            return items
        held = {item.name_in_file for item in items}
        for name in chosen:
            if name not in held:
                raise UserError(f"{path} has no variable '{name}'. {suggestion(name, held)}")
        self.choices |= {file: sorted({*chosen, *self.choices.get(file, ())}) for file in files}
        return [item for item in items if item.name_in_file in chosen]

    def _open(self, uri: str, kind: str) -> Iterator[Piece | LeftOut]:
        for opened in open_file(uri, kind):
            if not isinstance(opened, xr.Dataset):
                from heatcast.data.reading import grib  # ecCodes takes a while to load

                yield from grib.pieces_of(opened.fields, opened.path, uri, self._overrides)
                continue
            check_format(uri, opened.attrs.get("heatcast_format", 0), FORECAST_FORMAT)
            if opened.attrs.get("heatcast_complete") is False:
                raise UserError(
                    f"{uri} is a forecast that was not finished. Run its command again to complete it."
                )
            self.attrs = {**opened.attrs, **self.attrs}
            yield from cf.pieces_of(opened, uri, self._overrides)

    def _assemble(
        self,
        pieces: list[Piece],
        like: Mapping[str, windows.TimeWindow] | None = None,
        *,
        by_date: bool = False,
    ) -> None:
        """Set the grid, the coordinates and the fields."""
        self._pieces = pieces
        if not pieces:
            self._refuse_if_nothing_is_left()
        self.grid = (pieces or self._static_pieces)[0].grid
        grouped = by_name([*pieces, *windows.daily_extremes(pieces, by_calendar_day=by_date)])
        for name, window in (like or {}).items():
            if name in grouped:
                grouped[name] = windows.matched(grouped[name], window)
                if not grouped[name]:
                    raise UserError(
                        f"The forecast's {name} is a mean over {window.span / 3600:g} hours, which the "
                        "records of the truth do not make up. Give a truth with such means, or finer records."
                    )
        self.coords: dict[str, Array] = {}
        self.fields: dict[str, Field] = {}
        if grouped:
            self._axes = Axes.of([piece for group in grouped.values() for piece in group])
            self.coords = self._axes.coords()
            self.fields = {name: Field(group, self._axes, self.coords) for name, group in grouped.items()}
        self.statics = {
            piece.name: piece for piece in reversed(self._static_pieces) if piece.name not in grouped
        }

    def _refuse_if_nothing_is_left(self) -> None:
        faults = sorted(self.faults, key=lambda fault: variables.lookup(fault.name)[0] is None)
        if faults and (variables.lookup(faults[0].name)[0] is not None or not self._static_pieces):
            raise UserError(str(faults[0]))
        if not self._static_pieces:
            raise UserError(
                f"{', '.join(self.files)}: no gridded field was found. A variable needs latitude and longitude."
            )

    @property
    def faults(self) -> list[LeftOut]:
        return [item for item in self.left_out if item.is_fault]

    def refuse_if_faulty(self, names: Iterable[str]) -> None:
        """Say why, if one of these variables is in the files but cannot be read."""
        lacking = {name for name in names if name not in self.fields and name not in self.statics}
        for fault in self.faults:
            if fault.name in lacking:
                raise UserError(str(fault))

    def as_analysis(
        self, like: Mapping[str, windows.TimeWindow] | None = None, *, by_date: bool = False
    ) -> "Source":
        """The same data at its valid times, with no lead. Variables with several values for one are left out.

        Args:
            like: The windows of a forecast's variables, which these should cover too.
            by_date: Combine short windows into the extreme of each time's date, not of the 24 hours before it.
        """
        if not (like or by_date or any(piece.when.has_leads for piece in self._pieces)):
            return self
        view, gathered = copy(self), gathering.Gathered()
        view.__dict__.pop("fingerprint", None)
        pieces = gathered.keep(gathering.as_analyses(self._pieces))
        view.left_out = [*gathered.left_out, *self.left_out]
        view._assemble(pieces, like, by_date=by_date)
        return view

    def daily_highs(self) -> "Source":
        """As an analysis whose t2m is the files' `tasmax`, each on the date of its afternoon."""
        window = self.windows().get("tasmax")
        like = None
        if window and window.is_stated:
            like = {
                "tasmax": replace(window, overhang=window.span - 3600 * windows.hours_to_its_date(self.grid))
            }
        view = copy(self.as_analysis(like))
        view.fields = {**view.fields, "t2m": view.fields["tasmax"]} if "tasmax" in view.fields else {}
        return view

    def windows(self) -> dict[str, windows.TimeWindow]:
        """The window of each variable that is a statistic over one."""
        by_variable = {name: windows.TimeWindow.of(field.pieces) for name, field in self.fields.items()}
        return {name: window for name, window in by_variable.items() if window is not None}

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
        """Changes when any file does, or when heatcast reads other values from it than it once did."""
        listed = not self.is_known_by_metadata
        stamps = [
            (uri, file_stamps(uri, kind, list_chunks=listed)) for uri, kind in sorted(self.files.items())
        ]
        parts: list[object] = [stamps, (self._overrides.names, self._overrides.units)]
        if self.choices:
            parts.append(self.choices)
        rules = {rule for piece in (*self._pieces, *self._static_pieces) for rule in piece.rules}
        return lasting_fingerprint(*parts, *versions.in_fingerprint(rules))

    def read(
        self,
        names: Sequence[str],
        index: Mapping[str, Array],
        rows: range | None = None,
        *,
        screen: bool = True,
        dry_sea: bool = False,
        findings: list[Finding] | None = None,
    ) -> dict[str, Array]:
        """Several variables at the same positions, as float32 arrays that the caller may change.

        Args:
            index: Positions along each of `coords`.
            rows: A band of the grid's latitudes.
            screen: Whether impossible values become NaN.
            dry_sea: Whether soil water reads as zero where a file masks it, as ERA5 has it at sea.
            findings: Receives what was screened. Without it, each variable of a file is reported once.
        """
        together = [piece.stored for name in names for piece in self.fields[name].pieces_near(index)]
        reading = Reading(rows or range(self.grid.shape[0]), together, screen=screen, dry_sea=dry_sea)
        values = {name: self.fields[name].read(index, reading) for name in names}
        if findings is not None:
            findings += reading.findings
            return values
        for finding in reading.findings:
            if (finding.name, finding.origin) not in self._reported:
                self._reported.add((finding.name, finding.origin))
                progress.say(f"{self._axes.describe(finding)} They are skipped, like missing ones.")
        return values

    def chunk_bytes(self, names: Sequence[str], index: Mapping[str, Array], rows: range | None = None) -> int:
        """The decoded size of the whole chunks that such a read touches."""
        touched: Chunks = {}
        for name in names:
            touched |= self.fields[name].chunks(index, rows or range(self.grid.shape[0]))
        return sum(touched.values())

    def chunk_shape(self, name: str) -> dict[str, int]:
        """The length of a variable's chunks along each canonical dimension, and along "level"."""
        return self.fields[name].pieces[0].stored.chunk_shape

    def static(self, name: str) -> Array:
        """A field with no time, on the grid of the others."""
        piece = self.statics[name]
        values = piece.read(np.array([piece.first_with_data()]), FIRST, Reading(range(piece.grid.shape[0])))
        return remapper(piece.grid, self.grid)(values[0, 0])

    def dataset(self) -> xr.Dataset:
        """Days that are combined from shorter windows stay out, since most of its times would lack them."""
        data = {
            name: xr.Variable(field.dims, indexing.LazilyIndexedArray(field), field.pieces[0].attributes())
            for name, field in self.fields.items()
            if not windows.is_combined_day(field.pieces[0])
        }
        for name, piece in self.statics.items():
            data[name] = xr.Variable(self.grid.dims, self.static(name), piece.attributes())
        return xr.Dataset(data, {**self.coords, **self.grid.coords}, self.attrs)
