"""Reads a service's districts and places, and the limits that each has for itself."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.errors import UserError, suggestion
from heatcast.heat.temperatures import SYMBOLS, Unit, from_kelvin, in_kelvin, to_kelvin, unit_named
from heatcast.sphere.area import on_land, polygons_of
from heatcast.sphere.features import Feature, read_features
from heatcast.tables import Table, read_table
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.territory import DistrictsConfig, contents_of
from heatcast_serving.products.stored.territory import Site

_POSSIBLE_LIMITS_K = (233.15, 343.15)
_PEOPLE = ("people", "population")


class Sites(NamedTuple):
    """The districts, and then the places."""

    sites: list[Site]
    limits: dict[str, Array]  # in kelvin, by column. NaN where a site has none


def _text(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    text = "" if value is None or value != value else str(int(value) if is_whole else value)
    return unicodedata.normalize("NFC", text).strip()


def _as_a_spreadsheet_saves(district_id: str) -> str:
    """It makes `01` into `1`, or into `1.0`."""
    number = re.fullmatch(r"'?0*([0-9]+)([.,]0*)?", district_id)
    return number[1] if number else district_id.casefold()


def _property(features: Sequence[Feature], wanted: str, config: DistrictsConfig, key: str) -> list[str]:
    names = {name for feature in features for name, value in feature.properties.items() if value is not None}
    alike = [name for name in names if name.casefold() == wanted.casefold()]
    if not alike:
        raise UserError(
            f"products.districts.{key}: {config.geojson} has no property '{wanted}'. {suggestion(wanted, names)}"
        )
    return [_text(feature.properties.get(wanted if wanted in names else alike[0])) for feature in features]


@lru_cache(maxsize=2)
def _districts(config: DistrictsConfig, _contents: tuple[str, ...]) -> tuple[Site, ...]:
    features = read_features(config.geojson, config.layer)
    ids = _property(features, config.id, config, "id")
    names = _property(features, config.name, config, "name") if config.name else ids
    if "" in ids:
        raise UserError(
            f"{config.geojson}, feature {ids.index('') + 1}: it has no '{config.id}'. Give it one."
        )
    by_id = defaultdict(list)
    for at, district_id in enumerate(ids):
        by_id[district_id].append(at)
    districts = []
    for district_id, positions in by_id.items():
        shapes = [features[at].shape for at in positions]
        shape = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
        if not shape.area:
            raise UserError(
                f"{config.geojson}: the district '{district_id}' has no area. It needs a polygon."
            )
        land = on_land(shape)
        is_all_land = land.bounds == shape.bounds and np.isclose(land.area, shape.area, rtol=1e-9)
        name = next((names[at] for at in positions if names[at]), district_id)
        districts.append(
            Site("district", district_id, name, shape, shape if is_all_land else polygons_of(land))
        )
    return tuple(districts)


def _temperatures(table: Table, column: str, unit: Unit) -> Array:
    """In kelvin. A unit in a cell, or in the header, overrules the service's."""
    stated = unit_named(table.file.units.get(column))
    unit = stated if stated in SYMBOLS else unit
    kelvin = np.array(
        [
            value if isinstance(value := in_kelvin(text.replace(",", ".")), float) else np.nan
            for text in table.text(column)
        ]
    )
    bare = np.flatnonzero(np.isnan(kelvin))
    low, high = (round(from_kelvin(limit, unit), 2) for limit in _POSSIBLE_LIMITS_K)
    try:
        kelvin[bare] = to_kelvin(table.rows(bare).numbers(column, (low, high)), unit).round(2)
    except UserError as error:
        raise UserError(f"{error} Bare numbers are in {unit}, by products.temperatures.") from error
    return kelvin


def _rows_of(districts: Sequence[Site], table: Table) -> Array:
    """Each district's row, or -1. A row for no district is passed over, as a nation's table may serve a province."""
    column, exact = table.columns[0], {district.id: at for at, district in enumerate(districts)}
    loose = defaultdict(list)
    for district_id, at in exact.items():
        loose[_as_a_spreadsheet_saves(district_id)].append(at)
    rows = np.full(len(districts), -1)
    for row, text in enumerate(table.text(column)):
        matching = [exact[text]] if text in exact else loose.get(_as_a_spreadsheet_saves(text), [])
        if len(matching) > 1:
            raise table.error(column, row, "could be several districts. Write the id in full, as text.")
        if matching and rows[matching[0]] >= 0:
            raise table.error(
                column, row, f"is on line {table.lines[rows[matching[0]]]} too. Keep one of them."
            )
        rows[matching] = row
    if (rows < 0).all():
        raise table.error(
            column,
            0,
            f"is no district, nor is any below it. The first column must hold ids such as '{districts[0].id}'.",
        )
    return rows


def _with_people(sites: Sequence[Site], table: Table, rows: Array) -> list[Site]:
    if (column := table.find(*_PEOPLE)) is None:
        return list(sites)
    people = np.append(table.numbers(column, (0, 1e10)), np.nan)[rows]
    return [
        site._replace(people=None if np.isnan(count) else float(count))
        for site, count in zip(sites, people, strict=True)
    ]


def _read_districts(config: ProductsConfig) -> Sites:
    if (settings := config.districts) is None:
        return Sites([], {})
    districts = list(
        _districts(settings.model_copy(update={"table": None}), tuple(contents_of(settings.geojson)))
    )
    if settings.table is None:
        return Sites(districts, {})
    table = read_table(settings.table, (settings.id, *config.own_columns, *_PEOPLE))
    rows = _rows_of(districts, table)
    limits = {
        name: np.append(_temperatures(table, table.require(name), config.unit), np.nan)[rows]
        for name in config.own_columns
    }
    return Sites(_with_people(districts, table, rows), limits)


def _read_places(config: ProductsConfig, districts: Sites) -> Sites:
    """A place that has no limit in its own table takes its district's."""
    if config.places is None:
        return Sites([], {})
    table = read_table(config.places, ("name", "latitude", "longitude", "lat", "lon"))
    names = table.text(table.find("name", "place", "town", "city", "station") or table.columns[0])
    ids = table.text(column) if (column := table.find("id")) else names
    axes = table.require("longitude", "lon", "long", "lng"), table.require("latitude", "lat")
    longitude, latitude = table.numbers(axes[0], (-360, 360)), table.numbers(axes[1], (-90, 90))
    for axis, degrees in zip(axes, (longitude, latitude), strict=True):
        if np.isnan(degrees).any():
            raise table.error(axis, int(np.isnan(degrees).argmax()), "must hold a number of degrees.")
    points = shapely.points(
        np.where(abs(longitude) > 180, (longitude + 180) % 360 - 180, longitude), latitude
    )
    places = [
        Site("place", key, name, point, point) for key, name, point in zip(ids, names, points, strict=True)
    ]

    in_district = np.full(len(places), -1)
    # A town on the coast may lie just off its district's outline.
    place, district = shapely.STRtree([site.land for site in districts.sites]).query_nearest(points, 0.05)
    in_district[place] = district
    limits = {}
    for name in config.own_columns:
        column = table.find(name) if name in districts.limits else table.require(name)
        limits[name] = _temperatures(table, column, config.unit) if column else np.full(len(places), np.nan)
        if name in districts.limits:
            of_district = np.append(districts.limits[name], np.nan)[in_district]
            np.copyto(limits[name], of_district, where=np.isnan(limits[name]))
    return Sites(_with_people(places, table, np.arange(len(places))), limits)


def read_sites(config: ProductsConfig) -> Sites:
    districts = _read_districts(config)
    parts = districts, _read_places(config, districts)
    limits = {
        name: np.concatenate([part.limits.get(name, np.full(len(part.sites), np.nan)) for part in parts])
        for name in config.own_columns
    }
    return Sites([site for part in parts for site in part.sites], limits)
