"""Other people's forecasts and analyses, read on a common grid, a tile at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.splits import Period
from heatcast.data.preparing.analysis import standard_times
from heatcast.data.reading.windows import TimeWindow, is_part_of
from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion
from heatcast.forecaster import Fields
from heatcast.heat.temperatures import Kelvin
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast.sphere.remap import remapper
from heatcast.sphere.tiles import as_slice
from heatcast.times import HOUR, hours, label, positions, year_fraction
from heatcast_serving.store.outside_options import SIDES, Options, options_by_side

_DRIFT_WINDOW_DAYS = 15


class Comparison(Config):
    forecast: tuple[str, ...]
    truth: tuple[str, ...]
    variables: tuple[str, ...]
    against: tuple[str, ...] = ()  # a second forecast
    reforecasts: tuple[str, ...] = ()  # of the first, to remove its drift
    climatology: tuple[str, ...] = ()  # else the truth, outside the forecasts' period
    regions: tuple[Region, ...] = ()
    thresholds: tuple[Kelvin, ...] = ()
    names: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    pooled_with: tuple[tuple[str, ...], ...] = ()  # further ensembles, which join the forecast's members
    period: Period | None = None  # of the valid times
    shifts: dict[str, Annotated[int, Field(ge=-2, le=2)]] = Field(default_factory=dict)  # in days, by station

    @property
    def ensembles(self) -> dict[str, tuple[str, ...]]:
        """The files of each ensemble in the pool."""
        further = {f"ensemble {number}": uris for number, uris in enumerate(self.pooled_with, start=2)}
        return {"forecast": self.forecast, **further}

    def options(self) -> dict[str, Options]:
        """The names and units that are meant for each side that has files."""
        uris = {side: getattr(self, side) for side in SIDES if getattr(self, side)}
        return options_by_side(uris, self.names, self.units)


@dataclass(frozen=True)
class _Opening:
    """All that decides how a side's files are read."""

    uris: tuple[str, ...]
    variables: tuple[str, ...]
    names: tuple[tuple[str, str], ...]
    units: tuple[tuple[str, str], ...]
    like: tuple[tuple[str, TimeWindow], ...] | None  # for an analysis, the windows that it must cover

    def source(self) -> Source:
        source = Source(self.uris, dict(self.names), dict(self.units), only=self.variables)
        return source if self.like is None else source.as_analysis(dict(self.like))


@lru_cache(maxsize=8)
def _opened(opening: _Opening, _stamp: str) -> Source:
    return opening.source()


@lru_cache(maxsize=8)
def _tile_remap(source: LatLonGrid, target: LatLonGrid, rows: range) -> tuple[range, sparse.csr_array | None]:
    """The source's rows under a tile of the target, and the matrix that remaps just those."""
    whole = remapper(source, target).matrix
    if whole is None:
        return rows, None
    source_columns, columns = source.shape[1], target.shape[1]
    part = whole[rows.start * columns : rows.stop * columns]
    is_inside = np.isfinite(part.data)  # a cell outside the source has a weight of NaN, on any cell
    used_rows = part.indices[is_inside] // source_columns
    band = range(int(used_rows.min()), int(used_rows.max()) + 1) if len(used_rows) else range(1)
    cells = np.where(is_inside, part.indices - band.start * source_columns, 0)
    shape = part.shape[0], len(band) * source_columns
    return band, sparse.csr_array((part.data, cells, part.indptr), shape=shape)


@lru_cache(maxsize=1)
def _land_mask(source: Source, grid: LatLonGrid) -> Array:
    return np.nan_to_num(remapper(source.grid, grid)(source.static("lsm")))


def covered_by(grids: Sequence[LatLonGrid], grid: LatLonGrid, rows: range) -> Array:
    """Which cells of a tile lie within all of these grids."""
    inside = np.ones((len(rows), grid.shape[1]), dtype=bool)
    for other in grids:
        if not other.is_global:
            latitude, longitude = other.latitude_edges(), other.longitude_edges()
            east = longitude[0] + min(np.ptp(longitude), 360)
            extent = Box(south=latitude[0], north=latitude[-1], west=longitude[0], east=east)
            inside &= extent.fraction(grid, rows) > 0.99
    return inside


@dataclass(frozen=True)
class Files:
    """A source on the common grid. It holds no open file, so it can be sent to workers."""

    opening: _Opening
    request: Comparison
    stamp: str
    times: Array
    lead_hours: Array
    grid: LatLonGrid

    @classmethod
    def open(
        cls, request: Comparison, side: str, options: Options, like: Mapping[str, TimeWindow] | None = None
    ) -> "Files":
        """One side of a comparison. With `like`, a forecast's windows, it is read as the analysis of those."""
        role = {"against": "other forecast", "reforecasts": "reforecast"}.get(side, side)
        names, units = tuple(options.names.items()), tuple(options.units.items())
        windows = None if like is None else tuple(like.items())
        opening = _Opening(getattr(request, side), request.variables, names, units, windows)
        source = opening.source()
        source.refuse_if_faulty(request.variables)
        for name in request.variables:
            if name not in source.fields:
                raise UserError(f"The {role} has no variable '{name}'. {_advice(name, opening)}")
        leads = source.coords.get(LEAD, hours([0]))
        if (leads % HOUR).any():
            raise UserError(f"The {role}'s lead times are not whole hours. Select those that are.")
        times = standard_times(source.times)
        return cls(opening, request, source.fingerprint, times, leads // HOUR, source.grid)

    @property
    def source(self) -> Source:
        return _opened(self.opening, self.stamp)

    @property
    def valid_times(self) -> Array:
        """Of an analysis: those in the period that was asked for."""
        period = self.request.period
        return self.times[period.contains(self.times)] if period else self.times

    def times_of(self, name: str) -> Array:
        """The times at which a variable has a record."""
        return np.asarray(self.times[self.source.fields[name].held().any(axis=1)])

    def holds(self, starts: Array, lead_hours: Array) -> Array:
        """(start, lead): whether any of the variables has a record there. All of these must be on its axes."""
        held = np.logical_or.reduce([self.source.fields[name].held() for name in self.request.variables])
        return np.asarray(held[np.ix_(positions(self.times, starts), positions(self.lead_hours, lead_hours))])

    @property
    def members(self) -> int:
        return len(self.source.coords.get(MEMBER, [0]))

    @property
    def chunk_bytes(self) -> int:
        """The largest chunk that a read decodes, as float32."""
        return max(4 * math.prod(self.source.chunk_shape(name).values()) for name in self.request.variables)

    @property
    def fineness(self) -> float:
        """About how many of the source's cells are read for each cell of the common grid."""
        source_grid = self.source.grid
        source_row_height, row_height = (
            np.diff(grid.latitude_edges()).mean() for grid in (source_grid, self.grid)
        )
        return max(1.0, float(row_height / source_row_height) * source_grid.shape[1] / self.grid.shape[1])

    def read(
        self,
        name: str,
        times: Array,
        lead_hours: int = 0,
        rows: range | None = None,
        members: int | None = None,
        *,
        screen: bool = True,
    ) -> Array:
        """(time, member, row, column), and NaN at times that it lacks. `members` keeps only the first so many."""
        source, at = self.source, positions(self.times, times)
        rows = rows or range(self.grid.shape[0])
        shape = members or self.members, len(rows), self.grid.shape[1]
        is_held = at >= 0
        if not is_held.any():
            return np.full((len(times), *shape), np.nan, dtype=np.float32)

        index = {
            "time": at[is_held],
            LEAD: positions(self.lead_hours, np.array([lead_hours])),
            MEMBER: np.arange(shape[0]),
        }
        source_rows, matrix = _tile_remap(source.grid, self.grid, rows)
        values = source.read([name], {dim: index[dim] for dim in source.coords}, source_rows, screen=screen)[
            name
        ]
        if matrix is not None:
            values = np.array(
                [matrix @ member for member in values.reshape(-1, matrix.shape[1])], dtype=np.float32
            )
        values = values.reshape(-1, *shape)
        if is_held.all():
            return values
        result = np.full((len(times), *shape), np.nan, dtype=np.float32)
        result[is_held] = values
        return result

    def land(self, rows: range) -> Array | None:
        return _land_mask(self.source, self.grid)[as_slice(rows)] if "lsm" in self.source.statics else None


def _advice(name: str, opening: _Opening) -> str:
    """What a side holds in place of a variable."""
    fields = replace(opening, variables=(), like=None).source().fields
    if f"{name}_spread" in fields:
        return f"It has {name}_spread: it is a summary, and a run's own scores are in its scores.csv."
    parts = [variable.pieces[0] for variable in fields.values() if is_part_of(variable.pieces[0], name)]
    if parts:
        notes = "; ".join(f"{part.name} is the {part.long_name} {part.window_note}".strip() for part in parts)
        return f"Its windows make up no whole day: {notes}."
    return suggestion(name, fields)


@dataclass(frozen=True)
class Truth:
    """An analysis on one tile. It is NaN outside any of the `grids` that are compared."""

    files: Files
    grids: Sequence[LatLonGrid]
    rows: range
    climates: Mapping[str, Climate] = field(default_factory=dict)  # as `Climate.open` gives them

    @cached_property
    def _outside(self) -> Array:
        return ~covered_by(self.grids, self.files.grid, self.rows)

    def observed(self, variable: str, times: Array) -> Array:
        values = self.files.read(variable, times, rows=self.rows)[:, 0]
        if self._outside.any():
            values[:, self._outside] = np.nan
        return values

    def climate(self, variable: str) -> Climate | None:
        return self.climates[variable].tile(self.rows) if variable in self.climates else None


@dataclass(frozen=True)
class ForeignForecast:
    """One variable of someone's forecast, on the truth's tile."""

    files: Files
    variable: str
    truth: Truth
    reforecasts: Files | None = None

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for lead in lead_hours:
            members = self.files.read(self.variable, np.array([start]), lead, self.truth.rows)[0]
            if self.reforecasts is not None:
                members -= self._drift(self.reforecasts, start, lead)
            yield {self.variable: members}

    def _drift(self, reforecasts: Files, start: np.datetime64, lead: int) -> Array:
        """The mean error at this lead of the reforecasts from the same time of year."""
        rows = self.truth.rows
        total, count = np.zeros((2, len(rows), self.files.grid.shape[1]))
        for times in self._reforecast_starts(reforecasts, start, lead)[:, None]:
            mean = reforecasts.read(self.variable, times, lead, rows)[0].mean(axis=0)
            error = mean - self.truth.observed(self.variable, times + hours(lead))[0]
            total += np.nan_to_num(error)
            count += np.isfinite(error)
        return np.asarray(total / np.where(count > 0, count, np.nan))

    def _reforecast_starts(self, reforecasts: Files, start: np.datetime64, lead: int) -> Array:
        """Those near this start's date that have a truth, and that are not valid at any of the forecast's times."""
        years_apart = year_fraction(reforecasts.times) - year_fraction(np.asarray(start))
        is_near = np.abs((years_apart + 0.5) % 1 - 0.5) * 365 <= _DRIFT_WINDOW_DAYS
        valid = reforecasts.times + hours(lead)
        forecast_valid = self.files.times[:, None] + hours(self.files.lead_hours)
        usable = is_near & np.isin(valid, self.truth.files.times) & ~np.isin(valid, forecast_valid)
        if not usable.any():
            raise UserError(
                f"No reforecast starts within {_DRIFT_WINDOW_DAYS} days of the date of {label(start)} and has its "
                f"truth at {lead} hours, outside the forecasts' own times. Add reforecasts or truth for other years."
            )
        return np.asarray(reforecasts.times[usable])
