"""Parts of the globe, as a weight for each cell of a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import shapely
from pydantic import Field, model_validator

from heatcast.arrays import Array
from heatcast.config import Config, added
from heatcast.errors import UserError
from heatcast.sphere.countries import country_code, country_shape, unknown_country
from heatcast.sphere.coverage import outside_share, shape_fraction
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.land import continents, covered_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import as_slice, bands, chunk_rows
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

    @property
    def shape(self) -> shapely.Geometry:
        """In longitudes from -180 to 180."""
        west = (self.west + 180) % 360 - 180
        turned = [
            shapely.box(west + turn, self.south, west + turn + self.width, self.north) for turn in (0, -360)
        ]
        return (shapely.union_all(turned) & shapely.box(-180, -90, 180, 90)).buffer(0)

    def fraction(self, grid: LatLonGrid, rows: range | None = None) -> Array:
        """The share of each cell's area inside, on the whole grid or on these rows."""
        sines = np.sin(np.radians(grid.latitude_edges()))
        box_sines = np.sin(np.radians([self.south, self.north]))
        by_row = np.diff(np.clip(sines, *box_sines)) / np.diff(sines)
        edges = grid.longitude_edges()
        wests = self.west % 360 + np.array([-720, -360, 0, 360])
        by_column = sum(np.diff(np.clip(edges, west, west + self.width)) for west in wests) / np.diff(edges)
        return np.outer(by_row[as_slice(rows)] if rows else by_row, by_column)


class Region(Config):
    """A name from the built-in list, a country, or a box or a GeoJSON file with a name of its own."""

    name: str = Field(min_length=1, max_length=200)
    box: Box | None = None
    geojson: str | None = None
    country: str | None = added(None)  # its name, or its ISO code
    land: bool = False
    summer: bool = False  # June to August in the north, December to February in the south

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value in _NAMED:
            return {"name": value, **_NAMED[value]}
        if country_code(value) is None:
            raise ValueError(f"unknown region '{value}'. {unknown_country(value, *_NAMED)}")
        return {"name": value, "country": value}

    @model_validator(mode="after")
    def _is_a_country(self) -> Self:
        if self.country and country_code(self.country) is None:
            raise ValueError(f"unknown country '{self.country}'. {unknown_country(self.country)}")
        return self

    def fraction(
        self,
        grid: LatLonGrid,
        land: Array | None = None,
        rows: range | None = None,
        shape: shapely.Geometry | None = None,
    ) -> Array:
        """The share of each cell inside, on the whole grid or on these rows.

        `land` is a mask for the same cells; without it, Natural Earth's coasts are used. `shape` is the GeoJSON
        file's, for a worker that cannot read the file.
        """
        rows = rows or range(grid.shape[0])
        share = self.box.fraction(grid, rows) if self.box else np.ones((len(rows), grid.shape[1]))
        if self.geojson:
            share *= _remembered_fraction(read_shape(self.geojson) if shape is None else shape, grid, rows)
        if self.country:
            share *= _remembered_fraction(country_shape(country_code(self.country)), grid, rows)
        if self.land:
            share *= _land_fraction(grid, rows) if land is None else np.clip(land, 0, 1)
        return share

    def outside_share(self, grid: LatLonGrid) -> float:
        """The share of its area that lies beyond a regional grid. A country's parts overseas do not count."""
        shape = read_shape(self.geojson) if self.geojson else None
        if self.country:
            parts = shapely.get_parts(country_shape(country_code(self.country)))
            shape = shapely.MultiPolygon([part for part in parts if outside_share(part, grid) < 1])
        if self.box and self.name not in _NAMED:
            shape = self.box.shape if shape is None else shape & self.box.shape
        if shape is None:
            return 0.0
        return outside_share(shape, grid) if shape.area else 1.0

    def identity(self) -> object:
        """For a stage's key: changes with the file's shape, too."""
        return self, shapely.to_wkb(read_shape(self.geojson), hex=True) if self.geojson else None


# A worker is given one tile for many starts in a row.
_remembered_fraction = lru_cache(maxsize=16)(shape_fraction)


@lru_cache(maxsize=2)
def _land_fraction(grid: LatLonGrid, rows: range) -> Array:
    return covered_fraction(continents(), grid, rows)


@dataclass(frozen=True)
class RegionSet:
    """Regions on a grid, the whole domain first. It holds their shapes and no field, so it can go to workers."""

    regions: Sequence[Region]
    grid: LatLonGrid
    shapes: Mapping[str, shapely.Geometry]

    @classmethod
    def of(
        cls,
        regions: Sequence[Region],
        grid: LatLonGrid,
        land: Callable[[range], Array | None] = lambda rows: None,
    ) -> "RegionSet":
        """Refuses a region that is unreadable or empty, or that has another's name. `land` gives a tile's mask."""
        regions = list(dict.fromkeys([Region(name=GLOBAL), *regions]))
        shapes = {region.name: read_shape(region.geojson) for region in regions if region.geojson}
        region_set = cls(regions, grid, shapes)
        if len(set(region_set.names)) < len(regions):
            raise UserError(f"Two regions have the same name: {', '.join(region_set.names)}. Rename one.")
        tiles = bands(grid.shape[0], chunk_rows(grid.shape))
        for region in regions:
            shares = (
                region_set.fraction(region, land(rows) if region.land else None, rows) for rows in tiles
            )
            if region.name not in _NAMED and not any(share.any() for share in shares):
                raise UserError(
                    f"The region '{region.name}' covers no cell of the {grid}. Check its coordinates."
                )
        return region_set

    @property
    def names(self) -> list[str]:
        return [region.name for region in self.regions]

    def fraction(self, region: Region, land: Array | None, rows: range) -> Array:
        return region.fraction(self.grid, land, rows, self.shapes.get(region.name))


class RegionWeights:
    """Cell areas within each region, on the whole grid or on a tile. The whole domain always comes first."""

    def __init__(
        self,
        regions: Sequence[Region] | RegionSet,
        grid: LatLonGrid,
        land: Array | None = None,
        rows: range | None = None,
    ) -> None:
        """`land` is a mask for the same cells. A tile takes a `RegionSet`, since that is checked on the whole grid."""
        if not isinstance(regions, RegionSet):
            regions = RegionSet.of(regions, grid, lambda tile: None if land is None else land[as_slice(tile)])
        rows = rows or range(grid.shape[0])
        self.names = regions.names
        areas = cell_areas(grid, rows)
        self._areas = np.stack([regions.fraction(region, land, rows) * areas for region in regions.regions])
        self._all_year = np.array([not region.summer for region in regions.regions])
        self._latitude = np.array(grid.latitude)[as_slice(rows)]
        self._latest: tuple[int, Array] | None = None  # for the hemisphere that last had summer

    def at(self, time: np.datetime64) -> Array:
        """(cell, region). It is kept for the next call, so do not change it."""
        month = int(month_of(np.asarray(time)))
        hemisphere = 1 if month in (6, 7, 8) else -1 if month in (12, 1, 2) else 0
        if self._latest is None or self._latest[0] != hemisphere:
            in_season = self._all_year[:, None] | (hemisphere * self._latitude > 0)  # (region, row)
            weights = self._areas if in_season.all() else self._areas * in_season[:, :, None]
            self._latest = hemisphere, weights.reshape(len(weights), -1).T
        return self._latest[1]


def cell_areas(grid: LatLonGrid, rows: range) -> Array:
    """These rows of `grid.areas()`."""
    heights = np.diff(np.sin(np.radians(grid.latitude_edges())))
    return np.outer(heights[as_slice(rows)], np.radians(np.diff(grid.longitude_edges())))
