"""The API's answers about stored forecasts, from caches of bounded size."""

import re
import time
from functools import lru_cache
from threading import Condition
from typing import Any

import pandas as pd
import shapely
from cachetools import LRUCache, cached

from heatcast.arrays import Array
from heatcast.data.canonical.variables import describe
from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.sphere.coverage import outside_share, shape_fraction
from heatcast.sphere.places import City, cities
from heatcast.times import label, parse_time
from heatcast.verify.results import Scores
from heatcast_serving.api import catalogue, fields
from heatcast_serving.api.catalogue import CatalogueEntry
from heatcast_serving.api.feed import ServedAlerts
from heatcast_serving.api.fields import plain
from heatcast_serving.products.delivery.cities import city_table, civil_dates, most_exposed
from heatcast_serving.products.delivery.site_tables import records_of, site_table
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.products.stored.territory import SiteKind

_WINDOW_CELLS = 1024  # around a point, that a query keeps for the next one
_WINDOW_CACHE_BYTES = _SCORE_CACHE_BYTES = _ALERT_CACHE_BYTES = 64_000_000
_ENTRY_SECONDS = 2  # how long a replaced forecast may still be served
_IN_OVERVIEW = {"level_names", "variables", "skill", "level_scores", "reliability", "long_lasting_skill"}
_MAPPED = ("level", "probability", "temperature", "index", "factor", "days", "share", "years", "degree_days")


class NotFoundError(UserError):
    pass


@lru_cache(maxsize=4096)
def _entry(forecast_id: str, _period: int) -> CatalogueEntry:
    if (catalogued := catalogue.find(forecast_id)) is None:
        raise NotFoundError("There is no forecast with this id. /api/forecasts lists them.")
    return catalogued


def entry(forecast_id: str) -> CatalogueEntry:
    return _entry(forecast_id, int(time.monotonic() // _ENTRY_SECONDS))


def listed() -> list[dict[str, Any]]:
    """Newest first."""
    entries = sorted(map(entry, catalogue.ids()), key=lambda forecast: forecast.created, reverse=True)
    return [
        forecast.model_dump(mode="json", include={"id", "name", "model", "data_kind", "starts", "created"})
        for forecast in entries
    ]


# With a condition, requests that miss together wait for one read.
@cached(LRUCache(32), condition=Condition())
def _products(uri: str) -> Products:
    return Products(uri)


def _window_shape(products: Products) -> tuple[int, int]:
    """Rows and columns. A window lies within one chunk's rows, since a read decodes whole chunks."""
    rows = min(products.arrays["warning_level"].chunks[-2], 32)
    return rows, _WINDOW_CELLS // rows


def _layers_bytes(layers: dict[str, Array]) -> int:
    return sum(values.nbytes for values in layers.values())


@cached(LRUCache(_WINDOW_CACHE_BYTES, _layers_bytes), condition=Condition())
def _window(uri: str, position: int, first_row: int, first_column: int) -> dict[str, Array]:
    """Every layer around a point."""
    products = _products(uri)
    rows, columns = _window_shape(products)
    cells = slice(first_row, first_row + rows), slice(first_column, first_column + columns)
    return {name: products.read(name, position, ..., *cells) for name in products.attrs}


@cached(LRUCache(512), condition=Condition())  # each is a few numbers for each day
def _region_days(uri: str, position: int, name: str) -> list[dict[str, Any]]:
    return _products(uri).warnings_of(position, name)


@cached(
    LRUCache(_SCORE_CACHE_BYTES, lambda table: table.memory_usage(deep=True).sum()), condition=Condition()
)
def _scores(uri: str) -> pd.DataFrame:
    table = Scores(uri).table()
    # As categories, the repeated names take a byte each.
    return table.astype(dict.fromkeys(("system", "variable", "metric", "region"), "category"))


@cached(LRUCache(4), condition=Condition())  # each takes some 15 MB
def _city_table(uri: str, position: int) -> pd.DataFrame:
    products = _products(uri)
    return city_table(products, position, [products.attrs["warning_level"]["verified_by"]])


def _outlines_bytes(served: ServedAlerts) -> int:
    return min(
        _ALERT_CACHE_BYTES, 100_000 + sum(1000 + len(alert.outline) for alert in served.by_name.values())
    )


@cached(LRUCache(_ALERT_CACHE_BYTES, _outlines_bytes), condition=Condition())
def _alerts(forecast: CatalogueEntry, position: int) -> ServedAlerts:
    return ServedAlerts.of(
        _products(forecast.products_uri), position, forecast.issue_folder, forecast.created
    )


@cached(LRUCache(4), condition=Condition())
def _site_table(uri: str, position: int, kind: SiteKind) -> pd.DataFrame:
    return site_table(_products(uri), position, kind)


@lru_cache(maxsize=1)
def _cities_by_place() -> dict[tuple[float, float], City]:
    return {(city.latitude, city.longitude): city for city in reversed(cities())}


def _city_at(latitude: float, longitude: float) -> City | None:
    """The city that a search gave these very coordinates for."""
    return _cities_by_place().get((round(latitude, 2), round((longitude + 180) % 360 - 180, 2)))


class View:
    """One start of one forecast; by default its latest."""

    def __init__(self, forecast_id: str, start: str | None = None) -> None:
        self.entry = entry(forecast_id)
        self.products, starts = _products(self.entry.products_uri), self.entry.starts
        is_period = re.fullmatch(r"(\d{4}(-\d\d){0,2})?", start or "")  # a year, a month or a date
        wanted = (start or "") if is_period else parse_time(start).isoformat(timespec="minutes")
        matching = [at for at, stored_start in enumerate(starts) if stored_start.startswith(wanted)]
        if not matching:
            raise NotFoundError(
                f"This forecast has no such start. It has {len(starts)}, from {starts[0]} to {starts[-1]}."
            )
        self.position = matching[-1]

    def _context(self) -> dict[str, Any]:
        forecast, unavailable = self.entry, self.products.metadata.unavailable
        return {
            "id": forecast.id,
            "start": forecast.starts[self.position],
            "model": forecast.model,
            **self.products.provenance(),
            "unavailable": unavailable,
        }

    def overview(self) -> dict[str, Any]:
        products, metadata = self.products, self.products.metadata
        layers = [
            {
                "name": name,
                "title": attrs["long_name"],
                "units": attrs["units"],
                "kind": attrs["kind"],
                "by_day": products.dataset[name].ndim > 3,
            }
            for name, attrs in products.attrs.items()
            if attrs["kind"] in _MAPPED
        ]
        event_regions = [event.region for event in metadata.long_lasting]
        return self._context() | {
            **metadata.model_dump(mode="json", include=_IN_OVERVIEW),
            "variable_titles": {
                name: describe(name).long_name.removeprefix("2 m ") for name in metadata.variables
            },
            "latitude_edges": plain(products.grid.latitude_edges()),
            "longitude_edges": plain(products.grid.longitude_edges()),
            "starts": self.entry.starts,
            "days": products.days,
            "day_kind": products.day_kind,
            "dates": {start: products.dates(at) for at, start in enumerate(self.entry.starts)},
            "layers": layers,
            "has_bulletin": self.entry.issue_folder is not None,
            "has_area": products.territory.area is not None,
            "regions": list(dict.fromkeys([*metadata.regions, *event_regions])),
        }

    def layer(
        self, name: str, day: int, every: int | None = None, edges: list[float] | None = None
    ) -> dict[str, Any]:
        """One map at every so many rows and columns: its values, or else their classes between the edges."""
        products = self.products
        if name not in products.attrs or products.attrs[name]["kind"] == "plume":
            raise NotFoundError(f"There is no such layer. {suggestion(name, products.attrs)}")
        if day > products.days:
            raise UserError(f"This forecast reaches day {products.days}.")
        index = (self.position, day - 1) if products.arrays[name].ndim > 3 else (self.position,)
        every = every or (1 if edges else fields.default_thinning(products.grid.shape))
        values = products.read(name, *index)[::every, ::every]
        return self._context() | {
            "layer": name,
            "title": products.attrs[name]["long_name"],
            "units": products.attrs[name]["units"],
            "day": day,
            "date": products.dates(self.position)[day - 1],
            "skill": products.skill(name, day),
            "latitude": products.grid.latitude[::every],
            "longitude": products.grid.longitude[::every],
            **({"every": every} if every > 1 else {}),
            **({"classes": fields.classes(values, edges)} if edges else {"values": plain(values)}),
        }

    def point(self, latitude: float, longitude: float) -> dict[str, Any]:
        products = self.products
        city = _city_at(latitude, longitude)
        row, column = products.cell(latitude, longitude, is_on_land=city is not None)
        rows, columns = _window_shape(products)
        window = _window(products.uri, self.position, row - row % rows, column - column % columns)
        values = {name: plain(layer[..., row % rows, column % columns]) for name, layer in window.items()}
        plumes = {}
        for name in products.metadata.variables:
            parts = "plume", "normal", "threshold", "truth", "worst_member"
            plumes[name] = {
                **{part: values.pop(f"{name}_{part}") for part in parts},
                "quantile_levels": products.quantile_levels,
                "units": "K",
                "threshold_title": products.attrs[f"{name}_threshold"]["long_name"],
            }
        return self._context() | {
            "city": city and city._asdict(),
            "dates": civil_dates(products, self.position, city),
            "latitude": products.grid.latitude[row],
            "longitude": (products.grid.longitude[column] + 180) % 360 - 180,
            "days": list(range(1, products.days + 1)),
            "plumes": plumes,
            "products": values,
            "skill": products.metadata.skill,
        }

    def cities(self, day: int, limit: int) -> dict[str, Any]:
        if day > self.products.days:
            raise UserError(f"This forecast reaches day {self.products.days}.")
        return self._context() | {
            "day": day,
            **most_exposed(_city_table(self.products.uri, self.position), day, limit),
        }

    def sites(self, kind: SiteKind, day: int | None) -> dict[str, Any]:
        territory = self.products.territory
        if not (territory.sites(kind) and territory.has_layers(self.position)):
            raise NotFoundError(
                f"This start has no {kind}s. They need products.{kind}s, and only the exported starts have them."
            )
        table = _site_table(self.products.uri, self.position, kind)
        return self._context() | {
            f"{kind}s": records_of(table if day is None else table[table["day"] == day])
        }

    def bulletin(self) -> bytes:
        folder = self.entry.issue_folder
        if not (folder and storage.exists(uri := f"{folder}/bulletin.html")):
            raise NotFoundError("This forecast has no bulletin.")
        return storage.read_bytes(uri)

    def feed(self, forecasts_url: str) -> bytes:
        return _alerts(self.entry, self.position).feed(
            self.entry.name, f"{forecasts_url}/{self.entry.id}/alerts"
        )

    def alert(self, name: str) -> bytes:
        """An alert's name begins with its start, so it is found under any."""
        stamps = [re.sub(r"\D", "", start)[:10] for start in self.entry.starts]
        served = _alerts(self.entry, stamps.index(name[:10]) if name[:10] in stamps else self.position)
        if name not in served.by_name:
            raise NotFoundError("This forecast has no such alert. Its feed lists them.")
        return served.xml(name)

    def region(self, name: str) -> dict[str, Any]:
        metadata, start = self.products.metadata, label(self.products.starts[self.position])
        events = [
            dict(event) for event in metadata.long_lasting if (event.region, event.start) == (name, start)
        ]
        if name not in metadata.regions and not events:
            raise NotFoundError(
                "This forecast has no region of that name. POST a GeoJSON polygon to get any region's warnings."
            )
        days = _region_days(self.products.uri, self.position, name) if name in metadata.regions else []
        return self._context() | {"region": name, "days": days, "long_lasting": events}

    def area(self, shape: shapely.Geometry) -> dict[str, Any]:
        grid = self.products.grid
        if not (share := shape_fraction(shape, grid)).any():
            raise UserError("The polygon covers no cell of this forecast.")
        return self._context() | {
            "days": self.products.region_warnings(self.position, share, outside_share(shape, grid))
        }

    def scores(self, wanted: dict[str, str | None]) -> pd.DataFrame:
        if self.entry.scores_uri is None:
            return pd.DataFrame()
        rows = _scores(self.entry.scores_uri)
        for column, value in wanted.items():
            rows = rows if value is None else rows[rows[column] == value]
        return rows
