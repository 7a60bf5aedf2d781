"""How many people live in a shape or in a cell, from a user's grid or from the shipped one."""

import io
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import shapely
from scipy import sparse

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.countries import land_shape
from heatcast.sphere.coverage import shape_cells, shape_fraction
from heatcast.sphere.features import NEEDS_GIS
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.regions import Box

CREDIT = "People: Gridded Population of the World v4.11 for 2020, by CIESIN, Columbia University (CC BY 4.0)."
_MOST_CELLS = 4_000_000  # a finer grid is summed over blocks as it is read


def _overlaps(edges: Array, source_edges: Array, turns: tuple[int, ...]) -> sparse.csr_array:
    """(target, source) along one axis: the share of each source cell that lies in each target cell."""
    lengths = sum(np.diff(np.clip(source_edges + turn, edges[:-1, None], edges[1:, None])) for turn in turns)
    return sparse.csr_array(lengths / np.diff(source_edges))


@dataclass(frozen=True)
class Population:
    grid: LatLonGrid
    if_all_land: Array  # (row, column): the people that each cell would hold if it were all like its land
    land: Array  # the share of each cell

    def within(self, shapes: list[shapely.Geometry]) -> Array:
        """The people in each shape, which must hold no sea. It is NaN for one that the grid does not reach."""
        people = self.if_all_land.ravel()
        covered = shape_cells(shapes, self.grid)
        return np.array([shares @ people[cells] if len(cells) else np.nan for cells, shares in covered])

    def by_cell(self, grid: LatLonGrid, area: shapely.Geometry | None) -> Array:
        """(row, column): the people in each cell of another grid, or in its part of the area."""
        people = self.if_all_land * (self.land if area is None else shape_fraction(area, self.grid))
        rows = _overlaps(grid.latitude_edges(), self.grid.latitude_edges(), (0,))
        columns = _overlaps(grid.longitude_edges(), self.grid.longitude_edges(), (-360, 0, 360))
        return np.asarray(rows @ people @ columns.T, dtype=np.float32)


def _from_density(grid: LatLonGrid, density: Array, land: Array) -> Population:
    return Population(grid, density * grid.areas() * EARTH_RADIUS_KM**2, land)


@cache
def shipped_population() -> Population:
    """At 0.25 degrees. tools/extract_population.py makes its file."""
    stored = np.load(io.BytesIO(files("heatcast.sphere").joinpath("population.npz").read_bytes()))
    grid = LatLonGrid.at(np.arange(-89.875, 90, 0.25), np.arange(-179.875, 180, 0.25))
    return _from_density(grid, stored["density"].astype(np.float32), stored["land"] / np.float32(255))


def read_raster(uri: str, box: Box | None, *, is_density: bool) -> tuple[LatLonGrid, Array]:
    """The first band of a GeoTIFF, or of another raster that GDAL reads, with 0 where it has no value."""
    try:
        import rasterio
        from rasterio.windows import Window
    except ImportError as error:
        raise UserError(f"Reading {uri} {NEEDS_GIS}") from error
    if not storage.exists(uri):
        raise UserError(f"No such file: {uri}. Check the path.")
    try:
        with rasterio.open(uri, opener=storage.filesystem(uri) if storage.is_remote(uri) else None) as raster:
            place = raster.transform
            if not raster.count or place.is_identity or (raster.crs and not raster.crs.is_geographic):
                raise UserError(f"{uri} is not one grid in latitude and longitude. Export it as WGS 84.")
            latitude = place.f + place.e * (np.arange(raster.height) + 0.5)
            longitude = place.c + place.a * (np.arange(raster.width) + 0.5)
            box = box or Box()
            rows = np.flatnonzero(
                (latitude > box.south - abs(place.e)) & (latitude < box.north + abs(place.e))
            )
            columns = np.flatnonzero((longitude - box.west + place.a) % 360 <= box.width + 2 * place.a)
            if not (len(rows) and len(columns)):
                raise UserError(f"The population grid {uri} lies outside the area.")
            width = columns[-1] + 1 - columns[0]
            block = int(np.ceil(np.sqrt(len(rows) * width / _MOST_CELLS)))
            strips = []
            for row in rows[::block]:
                strip = raster.read(1, window=Window(columns[0], row, width, block), masked=True)
                values = np.fmax(strip.astype(np.float64).filled(0), 0).sum(axis=0)
                strips.append(np.add.reduceat(values, np.arange(0, width, block)))
    except rasterio.errors.RasterioError as error:
        raise UserError(f"{uri} is no readable population grid: {error}") from error
    to_middle = (block - 1) / 2
    latitude = latitude[rows[::block]] + to_middle * place.e
    longitude = longitude[columns[0] : columns[-1] + 1 : block] + to_middle * place.a
    northward = np.argsort(latitude)
    return LatLonGrid.at(latitude[northward], longitude), np.array(strips)[northward] / block ** (
        2 * is_density
    )


def read_population(uri: str, box: Box | None, *, is_density: bool) -> Population:
    """A user's grid of people in each cell, or for each square kilometre of land."""
    grid, values = read_raster(uri, box, is_density=is_density)
    land = shape_fraction(land_shape(), grid)
    if is_density:
        return _from_density(grid, values, land)
    # A coastal cell's people all live on its land. Where our coasts show next to none, they are too coarse to tell.
    land = np.where(land > 0.1, land, 1)
    return Population(grid, values / land, land)
