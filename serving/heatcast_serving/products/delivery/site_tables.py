"""The products of districts and places as tables, and the people under each level."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely

from heatcast.heat.temperatures import from_kelvin
from heatcast.sphere.area import polygons_of
from heatcast.times import label
from heatcast_serving.products.counting.towns import SKILL_LAYERS
from heatcast_serving.products.stored.reading import UNKNOWN, Products
from heatcast_serving.products.stored.territory import SiteKind


def site_table(products: Products, position: int, kind: SiteKind) -> pd.DataFrame:
    """A row for each site and date. A level that is not known is empty, and its name is `unknown`."""
    sites, layers, days = products.territory.sites(kind), products.territory.layers(position), products.days
    about = (
        pd.DataFrame(sites.values(), index=list(sites))
        .loc[np.repeat(list(sites), days)]
        .reset_index(drop=True)
    )
    values = {name: by_day[:, list(sites)].T.ravel().astype(float) for name, by_day in layers.items()}
    table = about[["id", "name"]].copy()
    if kind == "place":
        table["longitude"], table["latitude"] = shapely.get_coordinates(about["shape"]).T
    table["date"] = products.day_names(position) * len(sites)
    table["warning_level"] = pd.array(values["warning_level"], dtype="Int64")
    table["level_name"] = list(map(products.level_name, values["warning_level"]))
    table["people"] = about["people"].astype(float).round().astype("Int64")
    columns: dict[str, Any] = {name: values[name].round(4) for name in products.tabulated}
    for name, attrs in products.attrs.items():
        if name in values and attrs["kind"] in ("temperature", "share"):
            is_temperature = attrs["kind"] == "temperature"
            columns[name] = (
                from_kelvin(values[name], products.unit).round(2) if is_temperature else values[name].round(4)
            )
    columns |= {name: values[name].round(3) for name in SKILL_LAYERS if name in values}
    verdicts = [products.skill("warning_level", day + 1)["verdict"] for day in range(days)]
    columns |= {
        "unknown_share": values["unknown_share"].round(4),
        "temperatures": products.unit,
        "start": label(products.starts[position]),
        "day": np.tile(np.arange(1, days + 1), len(sites)),
        "data_kind": products.provenance()["data_kind"],
        "skill_verdict": verdicts * len(sites),
    }
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def records_of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With None for what is not known, as JSON needs."""
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def district_features(products: Products, position: int) -> Iterator[str]:
    """GeoJSON's features: each row of the districts' table, on the user's own shape."""
    rows = iter(records_of(site_table(products, position, "district")))
    for district in products.territory.sites("district").values():
        parts = [shapely.geometry.polygon.orient(part) for part in polygons_of(district.shape).geoms]
        geometry = shapely.to_geojson(parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts))
        for _ in range(products.days):
            yield f'{{"type": "Feature", "geometry": {geometry}, "properties": {json.dumps(next(rows))}}}'


def people_table(products: Products, position: int) -> pd.DataFrame:
    """A row for each date and level, and for `unknown`. It goes by the districts if there are any, or else by cells."""
    territory, names, rows = products.territory, products.metadata.level_names, []
    districts = territory.sites("district")
    if districts:
        people = np.array([district.people or 0 for district in districts.values()])
        by_day = iter(territory.layers(position)["warning_level"][:, list(districts)])
    else:
        people = territory.fields["people"].ravel()
        by_day = (products.read("warning_level", position, day).ravel() for day in range(products.days))
    for date, levels in zip(products.day_names(position), by_day, strict=True):
        sums = np.bincount(np.nan_to_num(levels, nan=len(names)).astype(int), people, len(names) + 1)
        for level, name, count in zip([*range(len(names)), None], [*names, UNKNOWN], sums, strict=True):
            rows.append({"date": date, "warning_level": level, "level_name": name, "people": round(count)})
    return (
        pd.DataFrame(rows).astype({"warning_level": "Int64"}).assign(start=label(products.starts[position]))
    )
