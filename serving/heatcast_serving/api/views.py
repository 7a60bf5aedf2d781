"""The API's answers about stored forecasts, from caches of bounded size."""

import time
from functools import lru_cache
from threading import Condition
from typing import Any

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached

from heatcast.arrays import Array
from heatcast.errors import UserError, suggestion
from heatcast.times import label
from heatcast.verify.results import Scores
from heatcast_serving.api import catalogue
from heatcast_serving.api.catalogue import Entry
from heatcast_serving.products.reading import Products

_TILE = 32  # cells along each side of what a point query reads and keeps
_ENTRY_SECONDS = 2  # how long a replaced forecast may still be served
_MAPPED = ("level", "probability", "temperature", "index", "factor", "days")


class NotFoundError(UserError):
    pass


@lru_cache(maxsize=4096)
def _entry(forecast_id: str, _period: int) -> Entry:
    if (found := catalogue.find(forecast_id)) is None:
        raise NotFoundError("There is no forecast with this id. /api/forecasts lists them.")
    return found


def entry(forecast_id: str) -> Entry:
    return _entry(forecast_id, int(time.monotonic() // _ENTRY_SECONDS))


def listed() -> list[dict[str, Any]]:
    """Newest first."""
    entries = sorted(map(entry, catalogue.ids()), key=lambda own: own.created, reverse=True)
    return [
        own.model_dump(mode="json", include={"id", "name", "model", "data_kind", "starts", "created"})
        for own in entries
    ]


# With a condition, requests that miss together wait for one read.
@cached(LRUCache(32), condition=Condition())
def _products(uri: str) -> Products:
    return Products(uri)


@cached(LRUCache(64), condition=Condition())
def _tile(uri: str, position: int, row: int, column: int) -> dict[str, Array]:
    products = _products(uri)
    window = position, ..., slice(row * _TILE, (row + 1) * _TILE), slice(column * _TILE, (column + 1) * _TILE)
    return {name: products.dataset[name].variable[window].values for name in products.attrs}


@cached(LRUCache(4), condition=Condition())
def _scores(uri: str) -> pd.DataFrame:
    return Scores(uri).table()


def _plain(values: Array) -> Any:
    """With null for NaN, which JSON lacks."""
    return np.where(np.isfinite(values), np.round(np.asarray(values, dtype=np.float64), 4), None).tolist()  # type: ignore[call-overload]


class View:
    """One start of one forecast; by default its latest."""

    def __init__(self, forecast_id: str, start: str | None = None) -> None:
        self.entry = entry(forecast_id)
        self.products, starts = _products(self.entry.products_uri), self.entry.starts
        matching = [
            at
            for at, own in enumerate(starts)
            if start is None or own.startswith(start.replace(" ", "T").removesuffix("Z")[:16])
        ]
        if not matching:
            raise NotFoundError(
                f"This forecast has no such start. It has {len(starts)}, from {starts[0]} to {starts[-1]}."
            )
        self.position = matching[-1]

    def _context(self) -> dict[str, Any]:
        own, unavailable = self.entry, self.products.described["unavailable"]
        return {
            "id": own.id,
            "start": own.starts[self.position],
            "model": own.model,
            **self.products.provenance(),
            "unavailable": unavailable,
        }

    def overview(self) -> dict[str, Any]:
        products, described = self.products, self.products.described
        layers = [
            {
                "name": name,
                "title": own["long_name"],
                "units": own["units"],
                "kind": own["kind"],
                "by_day": products.dataset[name].ndim > 3,
            }
            for name, own in products.attrs.items()
            if own["kind"] in _MAPPED
        ]
        edges = {
            "latitude_edges": _plain(products.grid.latitude_edges()),
            "longitude_edges": _plain(products.grid.longitude_edges()),
        }
        parts = {key: described[key] for key in ("level_names", "variables", "skill")}
        return (
            self._context()
            | parts
            | edges
            | {
                "starts": self.entry.starts,
                "days": products.days,
                "layers": layers,
                "regions": list(
                    dict.fromkeys(
                        [*described["regions"], *(own["region"] for own in described["long_lasting"])]
                    )
                ),
            }
        )

    def layer(self, name: str, day: int) -> dict[str, Any]:
        products = self.products
        if name not in products.attrs or products.attrs[name]["kind"] == "plume":
            raise NotFoundError(f"There is no such layer. {suggestion(name, products.attrs)}")
        if day > products.days:
            raise UserError(f"This forecast reaches day {products.days}.")
        variable, own = products.dataset[name].variable[self.position], products.attrs[name]
        values = (variable[day - 1] if variable.ndim == 3 else variable).values
        described = {
            "layer": name,
            "title": own["long_name"],
            "units": own["units"],
            "day": day,
            "skill": products.skill(name, day),
        }
        return (
            self._context()
            | described
            | {
                "latitude": products.grid.latitude,
                "longitude": products.grid.longitude,
                "values": _plain(values),
            }
        )

    def point(self, latitude: float, longitude: float) -> dict[str, Any]:
        products = self.products
        row, column = products.cell(latitude, longitude)
        tile = _tile(self.entry.products_uri, self.position, row // _TILE, column // _TILE)
        values = {name: _plain(own[..., row % _TILE, column % _TILE]) for name, own in tile.items()}
        plumes = {
            name: {
                part: values.pop(f"{name}_{part}")
                for part in ("plume", "normal", "threshold", "truth", "worst_member")
            }
            | {
                "quantile_levels": products.quantile_levels,
                "units": "K",
                "threshold_title": products.attrs[f"{name}_threshold"]["long_name"],
            }
            for name in products.described["variables"]
        }
        cell = {
            "latitude": products.grid.latitude[row],
            "longitude": (products.grid.longitude[column] + 180) % 360 - 180,
        }
        return (
            self._context()
            | cell
            | {
                "days": list(range(1, products.days + 1)),
                "plumes": plumes,
                "products": values,
                "skill": products.described["skill"],
            }
        )

    def region(self, name: str) -> dict[str, Any]:
        described, start = self.products.described, label(self.products.starts[self.position])
        events = [own for own in described["long_lasting"] if (own["region"], own["start"]) == (name, start)]
        if name not in described["regions"] and not events:
            raise NotFoundError(
                "This forecast has no region of that name. POST a GeoJSON polygon to get any region's warnings."
            )
        days = (
            self.products.region_warnings(self.position, self.products.region_share(name))
            if name in described["regions"]
            else []
        )
        return self._context() | {"region": name, "days": days, "long_lasting": events}

    def area(self, share: Array) -> dict[str, Any]:
        if not share.any():
            raise UserError("The polygon covers no cell of this forecast.")
        return self._context() | {"days": self.products.region_warnings(self.position, share)}

    def scores(self, wanted: dict[str, str | None]) -> pd.DataFrame:
        if self.entry.scores_uri is None:
            return pd.DataFrame()
        rows = _scores(self.entry.scores_uri)
        for column, value in wanted.items():
            rows = rows if value is None else rows[rows[column] == value]
        return rows
