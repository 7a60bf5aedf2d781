"""The settings that say where a service warns, and who lives there."""

import hashlib
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from heatcast.config import Config
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.sphere.features import files_of
from heatcast.sphere.regions import Box, Region

_FILE_OF_SHAPES = re.compile(r".*\.(geojson|json|shp|gpkg|zip)", re.IGNORECASE | re.DOTALL)
_HASHED_BYTES = 100_000_000


def names_a_file(area: str) -> bool:
    return bool(_FILE_OF_SHAPES.fullmatch(area))


def _as_region(area: Any) -> Any:
    """An area needs no name, a box no key of its own, and a file only its path."""
    if isinstance(area, str) and names_a_file(area):
        area = {"geojson": area}
    if not isinstance(area, dict):
        return area
    is_box = set(area) <= set(Box.model_fields)
    return {"name": area.get("country") or "the area", **({"box": area} if is_box else area)}


Area = Annotated[
    Region | None,
    BeforeValidator(_as_region, json_schema_input_type=Region | Box | str | dict[str, Any] | None),
]


class DistrictsConfig(Config):
    geojson: str  # or a shapefile, or a GeoPackage
    id: str = "id"  # the property that tells the districts apart
    name: str | None = None  # the property with their names
    layer: str | None = None  # of a GeoPackage that has several
    table: str | None = None  # each district's own values. Its first column is the id


class PopulationConfig(Config):
    file: str = Field(min_length=1)
    holds: Literal["people", "density"]  # in each cell, or for each square kilometre of land

    @model_validator(mode="before")
    @classmethod
    def _by_its_name(cls, value: Any) -> Any:
        """The publishers of such grids say in the name which kind each is."""
        value = {"file": value} if isinstance(value, str) else value
        if not isinstance(value, dict):
            return value
        is_density = re.search(r"densit|_pd_", str(value.get("file")).rsplit("/", 1)[-1], re.IGNORECASE)
        return {"holds": "density" if is_density else "people", **value}


def contents_of(uri: str | None) -> list[str]:
    """For a stage's key: changes whenever the file does. A large one is known by its size and its beginning."""
    digests = []
    for file in files_of(storage.absolute(uri)) if uri else ():
        try:
            with storage.filesystem(file).open(file, "rb") as content:
                digest = hashlib.sha256(content.read(_HASHED_BYTES)).hexdigest()
        except FileNotFoundError as error:
            raise UserError(f"No such file: {file}. Check the path.") from error
        except OSError as error:
            raise UserError(f"Cannot read {file}: {error}. Check the path and your access to it.") from error
        digests.append(f"{storage.filesystem(file).size(file)}-{digest}")
    return digests
