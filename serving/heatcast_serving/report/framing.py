"""Finds the part of the globe that a map of some regions should show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.affinity import translate

from heatcast.sphere.countries import country_code, country_shape
from heatcast.sphere.coverage import outside_share
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region

_NEIGHBOURING_DEGREES = 6.0  # islands this near belong to a mainland
_LEAST_MARGIN_DEGREES, _LEAST_MARGIN_CELLS, _MARGIN_SHARE = 5.0, 2, 0.2
_MOST_NAMES = 3


def shape_of(region: Region) -> shapely.Geometry:
    shape = (region.box or Box()).shape
    if region.geojson:
        drawn = read_shape(region.geojson)
        shape &= shapely.union_all([translate(drawn, turn) for turn in (-360, 0, 360)])
    if region.country:
        shape &= country_shape(country_code(region.country))
    return shape.buffer(0)


def box_round(shape: shapely.Geometry, margin: float) -> Box:
    """The narrowest one, which may cross the date line. The margin is in degrees."""
    bounds = shapely.bounds(shapely.get_parts(shape))
    wests, souths, easts, norths = bounds[np.argsort(bounds[:, 0])].T
    reached = np.maximum.accumulate(easts)
    gaps = np.append(wests[1:], wests[0] + 360) - reached
    widest = gaps.argmax()
    south, north = max(souths.min() - margin, -90), min(norths.max() + margin, 90)
    if gaps[widest] <= 2 * margin:
        return Box(south=south, north=north)
    return Box(
        south=south,
        north=north,
        west=wests[(widest + 1) % len(wests)] - margin,
        east=reached[widest] + margin,
    )


def without_overseas_parts(region: Region, grid: LatLonGrid) -> Region:
    """A country as its largest group of neighbouring parts on the grid. Any other region stays as it is."""
    if not region.country or region.box:
        return region
    parts = shapely.get_parts(shape_of(region))
    on_grid = [part for part in parts if outside_share(part, grid) < 1]
    if not on_grid:
        return region
    reach = shapely.union_all(shapely.buffer(shapely.convex_hull(parts), _NEIGHBOURING_DEGREES / 2))
    groups = shapely.get_parts(shapely.union_all([translate(reach, turn) for turn in (-360, 0, 360)]))
    largest = max(on_grid, key=lambda part: part.area)
    group = next(group for group in groups if group.intersects(largest))
    is_near = shapely.intersects(parts[:, None], [translate(group, turn) for turn in (-360, 0, 360)]).any(
        axis=1
    )
    if is_near.all():
        return region
    return region.model_copy(update={"box": box_round(shapely.MultiPolygon(list(parts[is_near])), 0.01)})


@dataclass(frozen=True)
class Focus:
    """Some places as one shape, with the frame of their map. It needs no file, so it can go to a worker."""

    name: str
    shape: shapely.Geometry
    frame: Box

    @classmethod
    def on(cls, places: Sequence[Region], grid: LatLonGrid) -> "Focus":
        shape = shapely.union_all([shape_of(place) for place in places])
        tight, cell_degrees = box_round(shape, 0), np.diff(grid.longitude_edges()).max()
        size = max(tight.north - tight.south, tight.width)
        margin = max(_LEAST_MARGIN_DEGREES, _LEAST_MARGIN_CELLS * cell_degrees, _MARGIN_SHARE * size)
        names = [place.name for place in places]
        name = " or ".join(names) if len(names) <= _MOST_NAMES else f"the {len(names)} regions"
        return cls(name, shape, box_round(shape, margin))


def places_among(regions: Iterable[Region], grid: LatLonGrid) -> list[Region]:
    """Those that name a place, unlike `land` or a belt round the globe."""
    return [
        without_overseas_parts(region, grid)
        for region in dict.fromkeys(regions)
        if region.geojson or region.country or (region.box and region.box.width < 360)
    ]
