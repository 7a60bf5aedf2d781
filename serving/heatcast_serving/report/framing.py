"""Finds the part of the globe that a map of some regions should show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import shapely

from heatcast.sphere.area import area_shape, box_around, cell_degrees, polygons_of, wrapped
from heatcast.sphere.countries import country_code, country_shape
from heatcast.sphere.coverage import outside_share
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region

_LEAST_MARGIN_DEGREES, _LEAST_MARGIN_CELLS, _MARGIN_SHARE = 5.0, 2, 0.2
_MOST_NAMES = 3


def shape_of(region: Region) -> shapely.Geometry:
    shape = (region.box or Box()).shape
    if region.geojson:
        shape &= wrapped(read_shape(region.geojson))
    if region.country:
        shape &= country_shape(country_code(region.country))
    return polygons_of(shape)


def without_overseas_parts(region: Region, grid: LatLonGrid) -> Region:
    """A country as a service's area takes it, unless the grid holds only a part overseas. Other regions stay."""
    if not region.country or region.box or region.geojson:
        return region
    home = area_shape(region)
    if outside_share(home, grid) == 1 or home.area >= 0.999 * shape_of(region).area:
        return region
    return region.model_copy(update={"box": box_around(home, 0.01)})


@dataclass(frozen=True)
class Focus:
    """A shape with the frame of its map. It needs no file, so it can go to a worker."""

    name: str
    shape: shapely.Geometry
    frame: Box

    @classmethod
    def around(cls, name: str, shape: shapely.Geometry, grid: LatLonGrid) -> "Focus":
        """With enough of the surroundings to find one's way."""
        tight = box_around(shape, 0)
        size = max(tight.north - tight.south, tight.width)
        margin = max(_LEAST_MARGIN_DEGREES, _LEAST_MARGIN_CELLS * cell_degrees(grid), _MARGIN_SHARE * size)
        return cls(name, shape, box_around(shape, margin))

    @classmethod
    def on(cls, places: Sequence[Region], grid: LatLonGrid) -> "Focus":
        names = [place.name for place in places]
        name = " or ".join(names) if len(names) <= _MOST_NAMES else f"the {len(names)} regions"
        return cls.around(name, shapely.union_all([shape_of(place) for place in places]), grid)


def places_among(regions: Iterable[Region], grid: LatLonGrid) -> list[Region]:
    """Those that name a place, unlike `land` or a belt round the globe."""
    return [
        without_overseas_parts(region, grid)
        for region in dict.fromkeys(regions)
        if region.geojson or region.country or (region.box and region.box.width < 360)
    ]
