"""Parts of the globe, as a weight for each cell of a grid."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import shapely
from pydantic import Field, model_validator

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.errors import UserError, suggestion
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.land import continents, covered_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import month_of

GLOBAL = "global"
_NAMED: dict[str, dict[str, Any]] = {
    GLOBAL: {},
    "northern_hemisphere": {"box": {"south": 0}},
    "southern_hemisphere": {"box": {"north": 0}},
    "tropics": {"box": {"south": -20, "north": 20}},
    "northern_extratropics": {"box": {"south": 20}},
    "southern_extratropics": {"box": {"north": -20}},
    "land": {"land": True},
    "summer_land": {"land": True, "summer": True},
}


class Box(Config):
    """In degrees. It runs eastward from `west`, so 170 to -170 crosses the date line."""

    south: float = Field(-90, ge=-90, le=90)
    north: float = Field(90, ge=-90, le=90)
    west: float = Field(0, ge=-360, le=360)
    east: float = Field(360, ge=-360, le=720)

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        if self.north <= self.south or self.west == self.east:
            raise ValueError("north must lie above south, and west must differ from east")
        return self

    @property
    def width(self) -> float:
        return (self.east - self.west) % 360 or 360.0

    def fraction(self, grid: LatLonGrid) -> Array:
        sines, edges = np.sin(np.radians(grid.latitude_edges())), grid.longitude_edges()
        rows = np.diff(np.clip(sines, *np.sin(np.radians([self.south, self.north])))) / np.diff(sines)
        wests = self.west % 360 + np.array([-720, -360, 0, 360])
        columns = sum(np.diff(np.clip(edges, west, west + self.width)) for west in wests) / np.diff(edges)
        return np.outer(rows, columns)


class Region(Config):
    """A name from the built-in list, or a box or a GeoJSON file with a name of its own."""

    name: str = Field(min_length=1, max_length=200)
    box: Box | None = None
    geojson: str | None = None
    land: bool = False
    summer: bool = False  # June to August in the north, December to February in the south

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value not in _NAMED:
            raise ValueError(f"unknown region '{value}'. {suggestion(value, _NAMED)}")
        return {"name": value, **_NAMED[value]}

    def fraction(self, grid: LatLonGrid, land: Array | None = None) -> Array:
        """The share of each cell inside. Without a land mask, Natural Earth's coasts are used."""
        share = self.box.fraction(grid) if self.box else np.ones(grid.shape)
        if self.geojson:
            share = share * shape_fraction(read_shape(self.geojson), grid)
        if self.land:
            share = share * (covered_fraction(continents(), grid) if land is None else np.clip(land, 0, 1))
        return share

    def identity(self) -> object:
        """For a stage's key: changes with the file's shape, too."""
        return self, shapely.to_wkb(read_shape(self.geojson), hex=True) if self.geojson else None


def shape_fraction(shape: shapely.Geometry, grid: LatLonGrid) -> Array:
    latitude, longitude = grid.latitude_edges(), grid.longitude_edges()
    west, south, east, north = shape.bounds
    share = np.zeros(grid.shape)
    rows = np.flatnonzero((latitude[1:] > south) & (latitude[:-1] < north))[:, None]
    for turn in (-720, -360, 0, 360):
        edges = longitude + turn
        columns = np.flatnonzero((edges[1:] > west) & (edges[:-1] < east))
        for row in rows[:, 0]:  # a strip at a time, so that each cell meets only a small part of the outline
            strip = shape.intersection(shapely.box(west, latitude[row], east, latitude[row + 1]))
            cells = shapely.box(edges[columns], latitude[row], edges[columns + 1], latitude[row + 1])
            share[row, columns] += shapely.area(shapely.intersection(cells, strip)) / shapely.area(cells)
    return np.asarray(np.minimum(share, 1))


class RegionWeights:
    """Cell areas within each region. The whole domain always comes first."""

    def __init__(self, regions: Sequence[Region], grid: LatLonGrid, land: Array | None = None) -> None:
        whole = Region(name=GLOBAL)
        regions = list(dict.fromkeys([whole, *regions]))
        self.names = [region.name for region in regions]
        if len(set(self.names)) < len(self.names):
            raise UserError(f"Two regions have the same name: {', '.join(self.names)}. Rename one.")
        self._areas = np.stack(
            [(region.fraction(grid, land) * grid.areas()).ravel() for region in regions], axis=1
        )
        for region, total in zip(regions, self._areas.sum(axis=0), strict=True):
            if total == 0 and region.name not in _NAMED:
                raise UserError(
                    f"The region '{region.name}' covers no cell of the {grid}. Check its coordinates."
                )
        self._all_year = np.array([not region.summer for region in regions])
        self._latitude = grid.centres()[0].ravel()

    def at(self, time: np.datetime64) -> Array:
        """(cell, region)."""
        month = int(month_of(np.asarray(time)))
        hemisphere = 1 if month in (6, 7, 8) else -1 if month in (12, 1, 2) else 0
        return np.asarray(self._areas * (self._all_year | (hemisphere * self._latitude > 0)[:, None]))
