"""Products as CF NetCDF, GeoJSON and CSV. Each carries its start, models, data kind and verified skill."""

import json
import tempfile
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from heatcast.csv_text import csv_bytes
from heatcast.data.axes import LEAD
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast_serving.products.reading import Products

_CELL_COLUMNS = ("start", "day", "latitude", "longitude", "level", "level_name")


def _netcdf(products: Products, path: str) -> None:
    """A start at a time, so that memory does not grow with their number."""
    dataset, described = products.dataset, products.described
    attrs = {key: value for key, value in dataset.attrs.items() if key != "heatcast_products"}
    attrs |= {
        "checkpoints": " ".join(attrs["checkpoints"]),
        "comment": " ".join(described["unavailable"].values()),
    }
    skeleton = xr.Dataset(
        coords=dataset.coords,
        attrs={key: int(value) if isinstance(value, bool) else value for key, value in attrs.items()},
    )
    for name, standard in (
        ("time", "forecast_reference_time"),
        (LEAD, "forecast_period"),
        ("latitude", "latitude"),
        ("longitude", "longitude"),
    ):
        skeleton[name].attrs["standard_name"] = standard
    for name in products.probabilities:
        skill = [products.skill(name, day + 1) for day in range(products.days)]
        about = {
            "long_name": f"Brier skill of {name} over land",
            "units": "1",
            "comment": "; ".join(f"day {n}: {own['verdict']}" for n, own in enumerate(skill, 1)),
        }
        skeleton[f"{name}_skill"] = LEAD, np.array([own["value"] for own in skill], dtype=float), about
    skeleton.drop_encoding().to_netcdf(
        path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in skeleton.coords}
    )
    with netCDF4.Dataset(path, "a") as file:
        for name, own in products.attrs.items():
            variable = file.createVariable(
                name, "f4", dataset[name].dims, zlib=True, complevel=1, fill_value=np.nan
            )
            variable.setncatts({"long_name": own["long_name"], "units": own["units"]})
            if own["verified_by"]:
                variable.ancillary_variables = f"{own['verified_by']}_skill"
            if name == "warning_level":
                variable.flag_values = np.arange(len(described["level_names"]), dtype="f4")
                variable.flag_meanings = " ".join(
                    "_".join(level.split()) for level in described["level_names"]
                )
            for position in range(len(products.starts)):
                variable[position] = products.values(name, position)


def _context(products: Products, position: int, day: int) -> dict[str, Any]:
    skill, provenance = products.skill("warning_level", day), products.provenance()
    return {
        "start": label(products.starts[position]),
        "day": day,
        "data_kind": provenance["data_kind"],
        "models": " ".join(provenance["models"]),
        "brier_skill": skill["value"],
        "skill_verdict": skill["verdict"],
        "unavailable": " ".join(products.described["unavailable"].values()),
    }


def _warned_cells(products: Products, position: int) -> Iterator[pd.DataFrame]:
    latitude, longitude = products.grid.centres()
    chances = {name: products.values(name, position) for name in products.probabilities}
    for day, levels in enumerate(products.values("warning_level", position)):
        warned = levels > 0
        columns = {
            "latitude": latitude[warned].round(4),
            "longitude": ((longitude[warned] + 180) % 360 - 180).round(4),
            "level": levels[warned].astype(int),
            "level_name": np.array(products.described["level_names"], dtype=object)[
                levels[warned].astype(int)
            ],
        }
        frame = pd.DataFrame(
            columns | {name: values[day][warned].round(4) for name, values in chances.items()}
        )
        frame = frame.assign(**_context(products, position, day + 1))
        yield frame[[*_CELL_COLUMNS, *(name for name in frame if name not in _CELL_COLUMNS)]]


def _features(products: Products, position: int) -> Iterator[dict[str, Any]]:
    """One area for each day and level, cut at the date line as RFC 7946 asks."""
    latitude, longitude = products.grid.latitude_edges(), products.grid.longitude_edges()
    for day, levels in enumerate(products.values("warning_level", position)):
        for level in np.unique(levels[levels > 0]).astype(int).tolist():
            rows, columns = np.nonzero(levels == level)
            cells = [
                shapely.box(
                    longitude[columns] + turn,
                    latitude[rows],
                    longitude[columns + 1] + turn,
                    latitude[rows + 1],
                )
                for turn in (-360, 0, 360)
            ]
            area = shapely.union_all(np.concatenate(cells), grid_size=1e-4).intersection(
                shapely.box(-180, -90, 180, 90)
            )
            parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(area) if part.area]
            properties = {
                "level": level,
                "level_name": products.described["level_names"][level],
                **_context(products, position, day + 1),
            }
            yield {
                "type": "Feature",
                "geometry": shapely.geometry.mapping(shapely.MultiPolygon(parts)),
                "properties": properties,
            }


def _region_rows(products: Products, position: int) -> Iterator[dict[str, Any]]:
    for name in products.described["regions"]:
        for own in products.region_warnings(position, products.region_share(name)):
            yield {
                "region": name,
                "level": own["level"],
                "level_name": own["level_name"],
                **own["probabilities"],
                **_context(products, position, own["day"]),
            }
    for own in products.described["long_lasting"]:
        if own["start"] == label(products.starts[position]):
            chances = {
                f"long_lasting_{system}": own[system] for system in ("ensemble", "classifier", "climatology")
            }
            unverified = {"brier_skill": None, "skill_verdict": "not verified", "unavailable": own["note"]}
            yield {
                "region": own["region"],
                **chances,
                **_context(products, position, own["duration_days"]),
                **unverified,
            }


def exported(products_uri: str, latest_starts: int) -> dict[str, str]:
    """The URI of each file, by its name."""
    stage = Stage.keyed("exports", products_uri, latest_starts)

    def build() -> list[str]:
        products = Products(products_uri)
        positions = range(len(products.starts))[-latest_starts:]
        with tempfile.TemporaryDirectory() as folder:
            _netcdf(products, f"{folder}/products.nc")
            storage.copy(f"{folder}/products.nc", f"{stage.uri}/products.nc")
        features = [feature for position in positions for feature in _features(products, position)]
        collection = {
            "type": "FeatureCollection",
            **products.provenance(),
            "starts": [label(products.starts[at]) for at in positions],
            "features": features,
        }
        files = {
            "warnings.geojson": json.dumps(collection).encode(),
            "warnings.csv": csv_bytes(
                pd.concat(frame for position in positions for frame in _warned_cells(products, position))
            ),
        }
        if rows := [row for position in positions for row in _region_rows(products, position)]:
            files["regions.csv"] = csv_bytes(pd.DataFrame(rows))
        for name, content in files.items():
            storage.write_bytes(f"{stage.uri}/{name}", content)
        return ["products.nc", *files]

    return {name: f"{stage.uri}/{name}" for name in stage.run(build, "export")}
