"""Reads the features of a GeoJSON file, a shapefile or a GeoPackage, each with its properties."""

import json
import tempfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.geojson import GDAL_SUFFIXES, MAX_BYTES, MAX_VERTICES, shape_of
from heatcast.text import read_text

NEEDS_GIS = "needs the 'gis' extra: pip install '.[gis]'."
_BESIDE_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
_MOST_VERTICES = 5 * MAX_VERTICES  # in all features together


class Feature(NamedTuple):
    properties: dict[str, Any]
    shape: shapely.Geometry  # in (longitude, latitude)


def files_of(uri: str) -> list[str]:
    """The file, and those that belong to it."""
    stem, suffix = uri[:-4], uri[-4:]
    endings = _BESIDE_A_SHAPEFILE if suffix.lower() == ".shp" else ()
    beside = (stem + (ending if suffix.islower() else ending.upper()) for ending in endings)
    return [uri, *filter(storage.exists, beside)]


def _from_geojson(uri: str) -> list[tuple[dict[str, Any], Any]]:
    try:
        # A long id keeps all its digits as text, and Python would refuse a very long one as an integer.
        document = json.loads(read_text(uri, MAX_BYTES), parse_int=lambda text: text)
        features = document.get("features", [document])
        return [
            ({"id": feature.get("id"), **(feature.get("properties") or {})}, feature.get("geometry", feature))
            for feature in features
        ]
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(f"{uri} is not valid JSON: {error}.") from error
    except (AttributeError, TypeError) as error:
        raise UserError(f"{uri} is not GeoJSON that holds features ({error}).") from error


def _from_gdal(uri: str, layer: str | None) -> list[tuple[dict[str, Any], Any]]:
    try:
        import pyogrio
        from pyogrio.errors import DataLayerError, DataSourceError
        from rasterio.warp import transform
    except ImportError as error:
        raise UserError(f"Reading {uri} {NEEDS_GIS}") from error
    if not storage.exists(uri):
        raise UserError(f"No such file: {uri}. Check the path.")
    with tempfile.TemporaryDirectory() as folder:
        for file in files_of(uri):
            storage.copy(file, f"{folder}/shapes{PurePosixPath(file).suffix.lower()}")
        path = Path(folder, f"shapes{PurePosixPath(uri).suffix.lower()}")
        try:
            names = [name for name, kind in pyogrio.list_layers(path) if kind]
            if layer not in names and (layer or len(names) > 1):
                raise UserError(f"{uri} has the layers {', '.join(names)}. Name one as `layer`.")
            about, _, geometries, columns = pyogrio.raw.read(path, layer=layer or names[0], force_2d=True)
        except (DataSourceError, DataLayerError, IndexError) as error:
            cause = str(error).replace(str(path), "it")
            raise UserError(f"{uri} is no readable shapefile or GeoPackage: {cause}") from error

    def in_degrees(points: Array) -> Array:
        return np.column_stack(transform(about["crs"], "OGC:CRS84", *points.T))

    shapes = shapely.from_wkb(geometries)
    shapes = shapely.transform(shapes, in_degrees) if about["crs"] else shapes
    values = dict(zip(about["fields"], (column.tolist() for column in columns), strict=True))
    return [
        ({name: column[at] for name, column in values.items()}, shape and shape.__geo_interface__)
        for at, shape in enumerate(shapes)
    ]


def read_features(uri: str, layer: str | None = None) -> list[Feature]:
    """One that has no polygon has an empty shape."""
    uri, features, vertices = storage.absolute(uri), [], 0
    stored = _from_gdal(uri, layer) if uri.lower().endswith(GDAL_SUFFIXES) else _from_geojson(uri)
    for number, (properties, geometry) in enumerate(stored, 1):
        try:
            shape = shape_of(geometry, may_be_empty=True) if geometry else shapely.Polygon()
        except UserError as error:
            raise UserError(f"{uri}, feature {number}: {error}") from error
        if (vertices := vertices + shapely.get_num_coordinates(shape)) > _MOST_VERTICES:
            raise UserError(f"{uri} has more than {_MOST_VERTICES:,} vertices. Simplify it.")
        features.append(Feature(properties, shape))
    if not any(feature.shape.area for feature in features):
        raise UserError(f"{uri} holds no polygons.")
    return features
