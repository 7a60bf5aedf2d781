"""Reads a forecast and its truth tile by tile, and keeps only as many cells as a map can show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from heatcast.arrays import Array, has_values
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.sphere.cropping import GridCrop, cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast.sphere.tiles import as_slice
from heatcast_serving.report.sizes import member_tiling, record_tiling
from heatcast_serving.stored_forecast import StoredForecast

_MAP_CELLS_ACROSS = 480  # about a panel's width in pixels


@dataclass(frozen=True)
class Sampled:
    """One variable at every so many rows and columns: every third of a globe at 0.25 degrees."""

    forecast: StoredForecast
    variable: str
    frame: Box | None = None  # the part that is shown

    @cached_property
    def _window(self) -> GridCrop:
        return cropped(self.forecast.grid, self.frame)

    @cached_property
    def _every(self) -> int:
        return math.ceil(max(self._window.grid.shape) / _MAP_CELLS_ACROSS)

    @cached_property
    def rows(self) -> Array:
        """Those of the forecast's grid that are kept."""
        return np.array(self._window.rows or range(self.forecast.grid.shape[0]))[:: self._every]

    @cached_property
    def columns(self) -> Array:
        return self._window.cut_columns(np.arange(self.forecast.grid.shape[1]))[:: self._every]

    @cached_property
    def grid(self) -> LatLonGrid:
        shown = self._window.grid
        return LatLonGrid(shown.latitude[:: self._every], shown.longitude[:: self._every])

    def _gathered(self, read: Callable[[range], Array], tiles: Sequence[range] | None = None) -> Array:
        parts = []
        for tile in tiles or record_tiling(self.forecast.grid.shape).tiles:
            if len(kept := self.rows[np.isin(self.rows, tile)]):
                parts.append(read(tile)[np.ix_(kept - tile.start, self.columns)])
        return np.concatenate(parts)

    def is_land(self) -> Array:
        mask = self.forecast.truth.land()
        sampled = None if mask is None else mask[np.ix_(self.rows, self.columns)]
        return np.asarray(Region(name="land", land=True).fraction(self.grid, sampled) > 0.5)

    def truth(self, times: Array) -> Array:
        """The mean over these times."""
        return self._gathered(
            lambda rows: self.forecast.truth.within(rows).observed(self.variable, times).mean(axis=0)
        )

    def normal(self, times: Array) -> Array:
        """The mean over these times."""

        def read(rows: range) -> Array:
            return np.asarray(
                self.forecast.truth.within(rows).climate(self.variable).mean(times).mean(axis=0)
            )

        return self._gathered(read)

    def stored(self, array: xr.DataArray, position: int, lead_hours: int) -> Array:
        """A store's array at one start and lead. If it has members, the mean of those that were not dropped."""
        field = array.isel({"time": position, LEAD: self.forecast.lead_hours.index(lead_hours)})

        def read(rows: range) -> Array:
            values = field.isel(latitude=as_slice(rows)).values
            if MEMBER not in field.dims:
                return np.asarray(values)
            kept = values[has_values(values)]
            return np.asarray((kept if len(kept) else values).mean(axis=0))

        return self._gathered(read, member_tiling(self.forecast.grid.shape, field.sizes.get(MEMBER, 1)).tiles)
