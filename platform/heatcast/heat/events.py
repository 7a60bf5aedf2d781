"""The long-lasting heatwave of Jacques-Dumas et al. (2022): a region's mean anomaly over many days."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast.times import DAY, positions

FRANCE = Region(name="France", box=Box(south=43, north=51, west=-4, east=8), land=True)
_LEAST_KNOWN_SHARE = 0.8  # of a region's area, for a day's mean


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def area_weights(region: Region, grid: LatLonGrid, fraction: Array) -> Array:
    """(row, column): each cell's share of the region's area, from the fraction of each cell that lies in it."""
    areas = fraction * grid.areas()
    if not areas.any():
        raise UserError(
            f"The region '{region.name}' covers no cell of the {grid}. Check its coordinates and `land`."
        )
    return np.asarray(areas / areas.sum())


class EventConfig(Config):
    regions: Annotated[tuple[Region, ...], BeforeValidator(_listed)] = Field((FRANCE,), min_length=1)
    duration_days: PositiveInt = 14
    level: float = Field(0.05, gt=0, lt=0.5)  # the share of days on which an event begins
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], BeforeValidator(_listed)] = Field(
        (6, 7, 8), min_length=1
    )

    @property
    def label(self) -> str:
        return f"p{100 * (1 - self.level):g}"

    def weights(self, grid: LatLonGrid, land: Array | None, domain: Array | None = None) -> Array:
        """(cell, region), each summing to 1. Cells outside the domain, if one is given, have no weight."""
        is_inside = True if domain is None else domain
        by_region = [
            area_weights(region, grid, region.fraction(grid, land) * is_inside) for region in self.regions
        ]
        return np.stack([weights.ravel() for weights in by_region], axis=1)

    def identity(self) -> object:
        return self, [region.identity() for region in self.regions]


def region_means(fields: Array, weights: Array) -> Array:
    """(time, region) from (time, row, column), over the cells that have a value. It is NaN where too few have."""
    by_cell = fields.reshape(len(fields), -1)
    if (is_known := np.isfinite(by_cell)).all():
        return np.asarray(by_cell @ weights)
    known_shares = is_known @ weights
    return np.asarray(
        np.nan_to_num(by_cell) @ weights / np.where(known_shares >= _LEAST_KNOWN_SHARE, known_shares, np.nan)
    )


def forward_means(series: Array, days: Array, duration_days: int) -> Array:
    """The mean of (day, ...) over the duration that begins on each day; NaN where a day of it is missing."""
    index = positions(days, days[:, None] + np.arange(duration_days) * DAY)
    whole = (index >= 0).all(axis=1).reshape(-1, *[1] * (series.ndim - 1))
    return np.where(whole, series[index].mean(axis=1), np.nan)


def distinct_events(days: Array, duration_days: int) -> int:
    """Days on which an event begins belong to the same one while their spans overlap."""
    return int(len(days) and 1 + np.sum(np.diff(np.sort(days)) >= duration_days * DAY))
