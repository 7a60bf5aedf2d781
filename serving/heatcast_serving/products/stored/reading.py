"""Reads products.zarr: its layers, what is known of their skill, and warnings for a region."""

from functools import cached_property
from types import EllipsisType
from typing import Any

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD
from heatcast.errors import UserError
from heatcast.heat.temperatures import Unit
from heatcast.runtime import storage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import as_slice, bands, chunk_rows
from heatcast.times import DAY, label
from heatcast_serving.products.definitions.metadata import ProductsMetadata
from heatcast_serving.products.stored.cells import CellFinder
from heatcast_serving.products.stored.layer_store import read_layer
from heatcast_serving.products.stored.territory import StoredTerritory
from heatcast_serving.store.forecast_store import open_forecast

REGION_SHARES = "region_share"  # the array (region, latitude, longitude)
UNKNOWN = "unknown"  # the name of a level that is not known
AREA_SHARE = 0.1  # a region takes the highest level that so much of it reaches


class Products(CellFinder):
    def __init__(self, uri: str) -> None:
        self.uri, self.dataset = uri, open_forecast(uri)
        self.metadata = ProductsMetadata.model_validate_json(self.dataset.attrs["heatcast_products"])
        super().__init__(LatLonGrid.of(self.dataset))
        self.days = self.dataset.sizes[LEAD]
        self.starts: Array = self.dataset["time"].values
        self.attrs = {name: dict(self.dataset[name].attrs) for name in self.metadata.layers}
        self.probabilities = [name for name, attrs in self.attrs.items() if attrs["verified_by"] == name]
        others = [name for name, attrs in self.attrs.items() if attrs["kind"] in ("years", "degree_days")]
        self.tabulated = [*self.probabilities, *others]  # the layers that tables of places hold
        # Values are read with Zarr alone, which takes half the time of xarray for a small part.
        group = zarr.open_group(storage.zarr_store(uri), mode="r", zarr_format=2)
        self.arrays: dict[str, zarr.Array[Any]] = dict(group.arrays())

    @cached_property
    def territory(self) -> StoredTerritory:
        """Its area, districts, places and people. The products of earlier releases have none."""
        return StoredTerritory(self.uri.rsplit("/", 1)[0] if self.metadata.has_territory else None)

    @property
    def unit(self) -> Unit:
        """Of the temperatures that are written for people."""
        return self.metadata.temperatures or "degC"

    def in_area(self) -> Array:
        """(row, column). The cells outside have no value, and that is no gap."""
        inside = self.territory.fields.get("in_area")
        return np.ones(self.grid.shape, dtype=bool) if inside is None else inside

    def level_name(self, level: float) -> str:
        return UNKNOWN if np.isnan(level) else self.metadata.level_names[int(level)]

    @cached_property
    def quantile_levels(self) -> list[float]:
        return list(self.dataset["quantile"].values.tolist())

    def cell(self, latitude: float, longitude: float, *, is_on_land: bool = False) -> tuple[int, int]:
        find = self.land_cells if is_on_land else self.cells
        (row,), (column,), (is_inside,) = find(np.array([latitude]), np.array([longitude]))
        if not is_inside:
            raise UserError(f"The point lies outside this forecast's {self.grid}.")
        return int(row), int(column)

    @property
    def day_kind(self) -> str:
        """`local` dates, the dates of daily `data`, or days by `lead`."""
        return self.metadata.days

    def dates(self, position: int) -> list[str | None]:
        """The date of each day. Days by lead have none."""
        return [None] * self.days if self.day_kind == "lead" else list(self._dates[position].tolist())

    def day_names(self, position: int) -> list[str]:
        """The date of each day, or for days by lead the time at which each ends."""
        start = self.starts[position]
        return [date or label(start + day * DAY) for day, date in enumerate(self.dates(position), 1)]

    @cached_property
    def _dates(self) -> Array:
        return self.dataset["date"].values.astype("datetime64[D]").astype(str)

    @property
    def notes(self) -> str:
        """What the products lack, as sentences."""
        return " ".join(self.metadata.unavailable.values())

    def provenance(self) -> dict[str, Any]:
        attrs = self.dataset.attrs
        return {
            "data_kind": attrs["data_kind"],
            "models": list(attrs["checkpoints"]),
            "members": attrs["ensemble_size"],
            **({"credit": attrs["credit"]} if "credit" in attrs else {}),
        }

    def skill(self, layer: str, day: int) -> dict[str, Any]:
        """The Brier skill over land of the probability that stands for this layer. Days count from 1."""
        product = self.attrs[layer]["verified_by"]
        by_day = self.metadata.skill.get(product)
        if not by_day or day > len(by_day["value"]):
            return {
                "product": product or None,
                "value": None,
                "ci_low": None,
                "ci_high": None,
                "verdict": "not verified",
            }
        return {"product": product, **{key: values[day - 1] for key, values in by_day.items()}}

    def read(self, layer: str, *index: int | slice | EllipsisType) -> Array:
        """Part of a layer (start, day, quantile, row, column), of those dimensions that it has."""
        return read_layer(self.uri, self.arrays[layer], index)

    def values(self, layer: str, position: int) -> Array:
        """A layer on the whole grid, for one start."""
        return self.read(layer, position)

    @cached_property
    def bands(self) -> list[slice]:
        """The rows that are read together when all of a layer is wanted."""
        return [as_slice(band) for band in bands(self.grid.shape[0], chunk_rows(self.grid.shape))]

    def region_share(self, name: str) -> Array:
        """(row, column): the share of each cell that lies in one of the products' regions."""
        stored = self.metadata.regions[name]
        if stored.position is not None:
            return self.read(REGION_SHARES, stored.position)
        share = np.zeros(self.grid.shape)  # earlier releases listed the cells
        share.flat[list(stored.cells)] = stored.shares
        return share

    def warnings_of(self, position: int, name: str) -> list[dict[str, Any]]:
        """For one of the products' own regions."""
        return self.region_warnings(
            position, self.region_share(name), self.metadata.regions[name].outside_share
        )

    def region_warnings(
        self, position: int, share: Array, outside_share: float = 0.0
    ) -> list[dict[str, Any]]:
        """For each day: the region's level, and the area mean of each probability where it is known.

        The level is None where the part that is not known, or lies outside the grid, could call for a warning.
        """
        names = self.metadata.level_names
        weights = share * self.grid.areas()
        weights /= weights.sum() or np.nan
        reaching = np.zeros((len(names), self.days))  # the share of the area at each level or above
        sums = {
            name: np.zeros((2, self.days)) for name in self.probabilities
        }  # of the chance, and of the area
        for rows in (rows for rows in self.bands if weights[rows].any()):
            cell_weights = weights[rows].ravel()
            levels = self.read("warning_level", position, ..., rows, slice(None)).reshape(self.days, -1)
            reaching += [(levels >= level) @ cell_weights for level in range(len(names))]
            for name, both in sums.items():
                values = self.read(name, position, ..., rows, slice(None)).reshape(self.days, -1)
                both += [np.nan_to_num(values) @ cell_weights, np.isfinite(values) @ cell_weights]
        known_share = reaching[0] * (1 - outside_share)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = {name: total / known for name, (total, known) in sums.items()}
            reaching /= reaching[0]
        dates = self.dates(position)
        records = []
        for day in range(self.days):
            level = max(np.flatnonzero(reaching[:, day] >= AREA_SHARE).tolist(), default=None)
            if level == 0 and 1 - known_share[day] * (1 - reaching[1:, day].max(initial=0)) >= AREA_SHARE:
                level = None
            chances = {
                name: round(float(mean[day]), 4) if np.isfinite(mean[day]) else None
                for name, mean in means.items()
            }
            records.append(
                {
                    "day": day + 1,
                    "date": dates[day],
                    "level": level,
                    "level_name": UNKNOWN if level is None else names[level],
                    "unknown_share": round(max(0.0, 1 - float(np.nan_to_num(known_share[day]))), 4),
                    "probabilities": chances,
                    "skill": self.skill("warning_level", day + 1),
                }
            )
        return records
