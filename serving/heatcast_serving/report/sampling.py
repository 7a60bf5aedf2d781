"""Reads a forecast and its truth tile by tile, and keeps only as many cells as a map can show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from heatcast.arrays import Array, has_values
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region
from heatcast.sphere.tiles import as_slice
from heatcast_serving.report.sizes import member_tiling, record_tiling
from heatcast_serving.stored_forecast import StoredForecast

_MAP_CELLS_ACROSS = 480  # about a panel's width in pixels


@dataclass(frozen=True)
class Sampled:
    """One variable at every so many rows and columns: every third at 0.25 degrees, and all on a coarse grid."""

    forecast: StoredForecast
    variable: str

    @cached_property
    def every(self) -> int:
        return math.ceil(max(self.forecast.grid.shape) / _MAP_CELLS_ACROSS)

    @cached_property
    def grid(self) -> LatLonGrid:
        whole = self.forecast.grid
        return LatLonGrid(whole.latitude[:: self.every], whole.longitude[:: self.every])

    def _gathered(self, read: Callable[[range], Array], tiles: Sequence[range] | None = None) -> Array:
        parts = []
        for rows in tiles or record_tiling(self.forecast.grid.shape).tiles:
            first_kept = -rows.start % self.every
            parts.append(read(rows)[first_kept :: self.every, :: self.every].copy())
        return np.concatenate(parts)

    def is_land(self) -> Array:
        mask = self.forecast.truth.land()
        sampled = None if mask is None else mask[:: self.every, :: self.every]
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
