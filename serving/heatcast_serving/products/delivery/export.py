"""Products as NetCDF, GeoJSON and CSV. Each carries its start, models, data kind and verified skill."""

import errno
import json
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from heatcast.arrays import Array
from heatcast.csv_text import csv_bytes
from heatcast.errors import UserError
from heatcast.heat.temperatures import from_kelvin
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast_serving.products.delivery.cities import city_table
from heatcast_serving.products.delivery.netcdf import write_netcdf
from heatcast_serving.products.delivery.outlines import outline_in_area
from heatcast_serving.products.delivery.site_tables import district_features, people_table, site_table
from heatcast_serving.products.stored.reading import UNKNOWN, Products
from heatcast_serving.products.stored.sizes import export_memory_bytes

_NAMES = ("products.nc", "warnings.geojson", "unknown.geojson", "warnings.csv", "cities.csv")
_CSV_ROWS_AT_ONCE = 20_000
_NO_ROOM, _ROOM_BYTES = (errno.ENOSPC, errno.EDQUOT), 1 << 20


def exported(products_uri: str, latest_starts: int, mapper: Mapper = serial_map) -> dict[str, str]:
    """Write the files, one task each, or find them done. Returns the URI of each, by its name."""
    stage = Stage.keyed("exports", _NAMES, products_uri, latest_starts)

    def build() -> list[str]:
        products = Products(products_uri)
        names = list(_NAMES)
        if products.metadata.regions or products.metadata.long_lasting:
            names.append("regions.csv")
        territory = products.territory
        names += ["districts.csv", "districts.geojson"] if territory.sites("district") else []
        names += ["places.csv"] if territory.sites("place") else []
        names += ["people.csv"] if territory.fields else []
        write = partial(_write_file, products_uri, latest_starts, stage.uri)
        list(
            mapper(
                write, names, "export", memory_bytes=export_memory_bytes(products.grid.shape, products.days)
            )
        )
        for name in storage.names_in(stage.uri):
            if name.endswith(".partial"):  # left by a task that was killed
                storage.remove(f"{stage.uri}/{name}")
        return names

    return {name: f"{stage.uri}/{name}" for name in stage.run(build, "export")}


def _write_file(products_uri: str, latest_starts: int, folder: str, name: str) -> None:
    products = Products(products_uri)
    positions = range(len(products.starts))[-latest_starts:]
    with _local_file(f"{folder}/{name}") as path:
        if name == "products.nc":
            write_netcdf(products, str(path))
            return
        pieces: dict[str, Callable[[Products, range], Iterator[bytes]]] = {
            "warnings.csv": _cells_csv,
            "regions.csv": _regions_csv,
            "cities.csv": partial(_csv_of, _cities),
            "districts.csv": partial(_csv_of, partial(site_table, kind="district")),
            "districts.geojson": _districts_geojson,
            "places.csv": partial(_csv_of, partial(site_table, kind="place")),
            "people.csv": partial(_csv_of, people_table),
            "warnings.geojson": _warned_areas,
            "unknown.geojson": _unknown_areas,
        }
        with path.open("wb") as file:
            file.writelines(pieces[name](products, positions))


@contextmanager
def _local_file(uri: str) -> Iterator[Path]:
    """A path to write to. The file appears at `uri` only once it is whole."""
    if storage.is_remote(uri):
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "export")
            storage.copy(f"{folder}/export", uri)
        return
    unfinished = Path(uri).with_name(f".{uuid.uuid4().hex}.partial")
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield unfinished
        unfinished.replace(uri)
    except (OSError, RuntimeError) as error:  # NetCDF reports a full disk as an error of its own
        if (
            getattr(error, "errno", None) not in _NO_ROOM
            and shutil.disk_usage(unfinished.parent).free > _ROOM_BYTES
        ):
            raise
        raise UserError(
            f"The disk filled while {uri} was written. Free some with `heatcast clean`, and run the command again: "
            "what is finished is kept."
        ) from error
    finally:
        unfinished.unlink(missing_ok=True)


def _context(products: Products, position: int, day: int) -> dict[str, Any]:
    skill, provenance = products.skill("warning_level", day), products.provenance()
    return {
        "start": label(products.starts[position]),
        "day": day,
        "data_kind": provenance["data_kind"],
        "models": " ".join(provenance["models"]),
        "brier_skill": skill["value"],
        "skill_verdict": skill["verdict"],
        "unavailable": products.notes,
        "date": products.dates(position)[day - 1] if day <= products.days else None,
        **({"credit": provenance["credit"]} if "credit" in provenance else {}),
    }


def _warned_cells(products: Products, position: int, day: int) -> Iterator[pd.DataFrame]:
    """One day's cells under a warning, in tables of bounded length. There is at least one. Days count from 1."""
    levels = products.read("warning_level", position, day - 1)
    rows, columns = np.nonzero(levels > 0)
    chances = {name: products.read(name, position, day - 1)[rows, columns] for name in products.tabulated}
    latitude = np.round(products.grid.latitude, 4)
    longitude = ((np.array(products.grid.longitude) + 180) % 360 - 180).round(4)
    level_names = np.array(products.metadata.level_names, dtype=object)
    context = _context(products, position, day)
    leading = {key: context.pop(key) for key in ("start", "day")}
    for first in range(0, max(len(rows), 1), _CSV_ROWS_AT_ONCE):
        part = slice(first, first + _CSV_ROWS_AT_ONCE)
        level = levels[rows[part], columns[part]].astype(int)
        cells = {
            "latitude": latitude[rows[part]],
            "longitude": longitude[columns[part]],
            "level": level,
            "level_name": level_names[level],
            **{name: values[part].round(4) for name, values in chances.items()},
        }
        yield pd.DataFrame(leading | cells | context)


def _cells_csv(products: Products, positions: range) -> Iterator[bytes]:
    days = [(position, day) for position in positions for day in range(1, products.days + 1)]
    tables = (table for position, day in days for table in _warned_cells(products, position, day))
    for number, table in enumerate(tables):
        header_length = len(csv_bytes(table.head(0))) if number else 0
        yield csv_bytes(table)[header_length:]


def _cities(products: Products, position: int) -> pd.DataFrame:
    table = city_table(products, position, products.tabulated)
    if unit := products.metadata.temperatures:
        table["t2m_median"] = from_kelvin(table["t2m_median"], unit).round(2)
    contexts = pd.DataFrame([_context(products, position, day + 1) for day in range(products.days)])
    # What is missing, and the credit, would be most of the file if every row had them.
    return table.merge(contexts[["day", "start", "data_kind", "skill_verdict"]], on="day", how="left")


def _csv_of(
    table_of: Callable[[Products, int], pd.DataFrame], products: Products, positions: range
) -> Iterator[bytes]:
    for position in positions:
        table = table_of(products, position)
        header_length = len(csv_bytes(table.head(0))) if position != positions[0] else 0
        yield csv_bytes(table)[header_length:]


def _districts_geojson(products: Products, positions: range) -> Iterator[bytes]:
    features = (feature for position in positions for feature in district_features(products, position))
    return _collection(products, positions, features)


def _feature(products: Products, position: int, day: int, level: int | None, cells: Array) -> str:
    level_name = UNKNOWN if level is None else products.metadata.level_names[level]
    properties = json.dumps({"level": level, "level_name": level_name, **_context(products, position, day)})
    geometry = shapely.to_geojson(
        shapely.MultiPolygon(list(shapely.get_parts(outline_in_area(cells, products))))
    )
    return f'{{"type": "Feature", "geometry": {geometry}, "properties": {properties}}}'


def _levels_by_day(products: Products, positions: range) -> Iterator[tuple[int, int, Array]]:
    for position, day in product(positions, range(1, products.days + 1)):
        yield position, day, products.read("warning_level", position, day - 1)


def _warned_areas(products: Products, positions: range) -> Iterator[bytes]:
    """One for each day and level."""
    features = (
        _feature(products, position, day, level, levels == level)
        for position, day, levels in _levels_by_day(products, positions)
        for level in np.unique(levels[levels > 0]).astype(int).tolist()
    )
    return _collection(products, positions, features)


def _unknown_areas(products: Products, positions: range) -> Iterator[bytes]:
    """They have a file of their own, since programs take each area of the other as a warning."""
    features = (
        _feature(products, position, day, None, is_unknown)
        for position, day, levels in _levels_by_day(products, positions)
        if (is_unknown := np.isnan(levels) & products.in_area()).any()
    )
    return _collection(products, positions, features)


def _collection(products: Products, positions: range, features: Iterable[str]) -> Iterator[bytes]:
    starts = [label(products.starts[position]) for position in positions]
    head = json.dumps(
        {
            "type": "FeatureCollection",
            **products.provenance(),
            "starts": starts,
            "unavailable": products.notes,
        }
    )
    yield f'{head.removesuffix("}")}, "features": ['.encode()
    for number, feature in enumerate(features):
        yield f"{', ' if number else ''}{feature}".encode()
    yield b"]}"


def _region_rows(products: Products, position: int) -> Iterator[dict[str, Any]]:
    for name in products.metadata.regions:
        for summary in products.warnings_of(position, name):
            yield {
                "region": name,
                "level": summary["level"],
                "level_name": summary["level_name"],
                **summary["probabilities"],
                **_context(products, position, summary["day"]),
                "unknown_share": summary["unknown_share"],
            }
    for event in map(dict, products.metadata.long_lasting):
        if event["start"] == label(products.starts[position]):
            chances = {
                f"long_lasting_{system}": event[system]
                for system in ("ensemble", "classifier", "climatology")
            }
            unverified = {"brier_skill": None, "skill_verdict": "not verified", "unavailable": event["note"]}
            skills = {
                f"long_lasting_{skill['system']}_brier_skill": skill["value"]
                for skill in map(dict, products.metadata.long_lasting_skill)
                if skill["region"] == event["region"]
            }
            yield {
                "region": event["region"],
                **chances,
                **_context(products, position, event["duration_days"]),
                **unverified,
                **skills,
                "long_lasting_observed": event.get("observed"),
            }


def _regions_csv(products: Products, positions: range) -> Iterator[bytes]:
    yield csv_bytes(pd.DataFrame([row for position in positions for row in _region_rows(products, position)]))
