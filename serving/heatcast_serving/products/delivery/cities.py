"""The products at the world's large cities."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from heatcast.arrays import Array
from heatcast.sphere.countries import land_shape
from heatcast.sphere.places import City, cities
from heatcast_serving.products.stored.reading import UNKNOWN, Products

LARGE_POPULATION = 100_000
_COAST_DEGREES = 0.05  # a port may lie so far off the area's outline


def civil_dates(products: Products, position: int, city: City | None) -> list[str | None]:
    """Each day's date, as the city's people call it."""
    dates = products.dates(position)
    if city is None or products.day_kind != "local":
        return dates
    return [city.civil_date(dt.date.fromisoformat(str(date))).isoformat() for date in dates]


def _at_cities(
    products: Products, position: int, layers: Sequence[str]
) -> tuple[list[City], dict[str, Array]]:
    """The large cities within the forecast's grid and area, and each layer's (city, day)."""
    large = [
        city for city in cities(LARGE_POPULATION) if city.part_of is None
    ]  # or its people would count twice
    latitude, longitude = np.array([(city.latitude, city.longitude) for city in large]).T
    rows, columns, is_inside = products.land_cells(latitude, longitude)
    if area := products.territory.area:
        is_near = shapely.contains_xy(area.buffer(_COAST_DEGREES), longitude, latitude)
        is_offshore = is_near & ~shapely.contains_xy(land_shape(), longitude, latitude)
        is_inside &= shapely.contains_xy(area, longitude, latitude) | is_offshore
    rows, columns = rows[is_inside], columns[is_inside]
    values = {name: np.empty((len(rows), products.days), dtype=np.float32) for name in layers}
    for band in products.bands:
        here = np.flatnonzero((rows >= band.start) & (rows < band.stop))
        for name in layers if len(here) else ():
            fields = products.read(name, position, ..., band, slice(None))
            values[name][here] = fields[:, rows[here] - band.start, columns[here]].T
    return [city for city, inside in zip(large, is_inside, strict=True) if inside], values


def city_table(products: Products, position: int, chances: Sequence[str]) -> pd.DataFrame:
    """A row for each large city and each day that the forecast covers there. The largest city comes first."""
    counts = [name for name in ("t2m_members",) if name in products.attrs]  # earlier releases had none
    covered, values = _at_cities(products, position, ["warning_level", "t2m_median", *chances, *counts])
    # A date that the forecast does not reach there has no count, and a gap has a low one.
    is_reached = np.isfinite(values["warning_level"]) | np.isfinite(values.pop("t2m_members", np.nan))
    table = (
        pd.DataFrame(covered, columns=City._fields)
        .drop(columns=["province", "part_of"])
        .rename(columns={"name": "city"})
    )
    table = table.loc[table.index.repeat(products.days)].reset_index(drop=True)
    table["day"] = np.tile(np.arange(1, products.days + 1), len(covered))
    table["date"] = [date for city in covered for date in civil_dates(products, position, city)]
    table["level"] = values.pop("warning_level").ravel()
    table["level_name"] = table["level"].map(dict(enumerate(products.metadata.level_names))).fillna(UNKNOWN)
    for name, by_city in values.items():
        table[name] = by_city.ravel().astype(float).round(2 if name == "t2m_median" else 4)
    return table[is_reached.ravel()].astype({"level": "Int64"})


def most_exposed(table: pd.DataFrame, day: int, limit: int) -> dict[str, Any]:
    """Of a `city_table`: the largest cities that are under a warning on that day, and the people in all of those."""
    on_day = table[table["day"] == day]
    warned, unknown = on_day[on_day["level"].fillna(0) > 0], on_day[on_day["level"].isna()]
    records, is_any_known = warned.head(limit).astype(object), len(unknown) < len(on_day)
    return {
        "people": int(warned["population"].sum()) if is_any_known else None,
        "warned_cities": len(warned) if is_any_known else None,
        "unknown_people": int(unknown["population"].sum()),
        "unknown_cities": len(unknown),
        "cities": records.where(records.notna(), None).to_dict("records"),
    }
