"""The outlines and borders of countries, from Natural Earth's 1:50m map."""

import gzip
import json
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import shapely
from shapely.affinity import translate

from heatcast.arrays import Array
from heatcast.errors import suggestion
from heatcast.sphere.coverage import shape_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.places import country_names, folded


@cache
def _stored() -> Any:
    return json.loads(gzip.decompress(files("heatcast.sphere").joinpath("countries.json.gz").read_bytes()))


def borders() -> list[list[list[float]]]:
    """Lines of [longitude, latitude]."""
    return list(_stored()["borders"])


@cache
def _codes() -> dict[str, str]:
    """By each spelling of a country's name, and by its two ISO codes."""
    names = country_names()
    return {
        folded(name).removeprefix("the "): code
        for code, country in _stored()["countries"].items()
        for name in (code, names[code], *country["names"])
    }


def country_code(name: str) -> str | None:
    return _codes().get(folded(name).removeprefix("the "))


def unknown_country(name: str, *more_names: str) -> str:
    known = country_names()
    return suggestion(name, [*more_names, *(known[code] for code in _stored()["countries"])])


@cache
def country_shape(code: str) -> shapely.Geometry:
    """With its overseas parts, in longitudes from -180 to 180."""
    parts = []
    for outer, *holes in _stored()["countries"][code]["polygons"]:
        if len(outer) < 4:  # an islet that simplifying has left no area
            continue
        polygon = shapely.make_valid(
            shapely.Polygon(outer, [hole for hole in holes if len(hole) > 3])
        ).buffer(0)
        parts += [translate(polygon, turn) & shapely.box(-180, -90, 180, 90) for turn in (-360, 0, 360)]
    return shapely.union_all(parts).buffer(0)


@cache
def _tree() -> tuple[list[str], shapely.STRtree]:
    codes = list(_stored()["countries"])
    return codes, shapely.STRtree([country_shape(code) for code in codes])


def countries_touching(polygons: list[shapely.Geometry]) -> list[str]:
    """Their ISO codes."""
    codes, tree = _tree()
    return sorted({codes[number] for number in tree.query(polygons, predicate="intersects")[1].tolist()})


@cache
def land_shape() -> shapely.Geometry:
    """All the countries as one shape. It has islands and bays that `land.continents` lacks."""
    parts = shapely.get_parts([country_shape(code) for code in _stored()["countries"]])
    return shapely.union_all(parts)


@lru_cache(maxsize=4)
def land_share(grid: LatLonGrid) -> Array:
    """(row, column): the share of each cell that is land."""
    return shape_fraction(land_shape(), grid).astype("float32")
