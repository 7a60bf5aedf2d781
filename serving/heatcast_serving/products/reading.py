"""Reads products.zarr: its layers, what is known of their skill, and warnings for a region."""

import json
from functools import cached_property
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.axes import LEAD
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.store.forecast_store import open_forecast

_AREA_SHARE = 0.1  # a region takes the highest level that so much of it reaches


class Products:
    def __init__(self, uri: str) -> None:
        self.dataset = open_forecast(uri)
        self.described: dict[str, Any] = json.loads(self.dataset.attrs["heatcast_products"])
        self.grid, self.days = LatLonGrid.of(self.dataset), self.dataset.sizes[LEAD]
        self.starts: Array = self.dataset["time"].values
        self.attrs = {name: dict(self.dataset[name].attrs) for name in self.described["layers"]}
        self.probabilities = [name for name, attrs in self.attrs.items() if attrs["verified_by"] == name]

    @cached_property
    def quantile_levels(self) -> list[float]:
        return list(self.dataset["quantile"].values.tolist())

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        return self.grid.latitude_edges(), self.grid.longitude_edges()

    def cell(self, latitude: float, longitude: float) -> tuple[int, int]:
        """The row and column that hold a point."""
        place = latitude, self._edges[1][0] + (longitude - self._edges[1][0]) % 360
        if not all(edges[0] <= value <= edges[-1] for value, edges in zip(place, self._edges, strict=True)):
            raise UserError(f"The point lies outside this forecast's {self.grid}.")
        row, column = (
            int(np.searchsorted(edges[1:-1], value, "right"))
            for value, edges in zip(place, self._edges, strict=True)
        )
        return row, column

    def provenance(self) -> dict[str, Any]:
        attrs = self.dataset.attrs
        return {
            "data_kind": attrs["data_kind"],
            "models": list(attrs["checkpoints"]),
            "members": attrs["ensemble_size"],
        }

    def skill(self, layer: str, day: int) -> dict[str, Any]:
        """The Brier skill over land of the probability that stands for this layer. Days count from 1."""
        product = self.attrs[layer]["verified_by"]
        by_day = self.described["skill"].get(product)
        if not by_day or day > len(by_day["value"]):
            return {
                "product": product or None,
                "value": None,
                "ci_low": None,
                "ci_high": None,
                "verdict": "not verified",
            }
        return {"product": product, **{key: values[day - 1] for key, values in by_day.items()}}

    def values(self, layer: str, position: int) -> Array:
        return np.asarray(self.dataset[layer].variable[position].values)

    def region_share(self, name: str) -> Array:
        share, stored = np.zeros(self.grid.shape), self.described["regions"][name]
        share.flat[stored["cells"]] = stored["shares"]
        return share

    def region_warnings(self, position: int, share: Array) -> list[dict[str, Any]]:
        """For each day: the region's level, and the area mean of each probability."""
        weights = share * self.grid.areas() / np.sum(share * self.grid.areas())
        levels, names = self.values("warning_level", position), self.described["level_names"]
        means = {
            name: np.sum(self.values(name, position) * weights, axis=(1, 2)) for name in self.probabilities
        }
        records = []
        for day, own in enumerate(levels):
            level = max(
                (n for n in range(len(names)) if np.sum(weights[own >= n]) >= _AREA_SHARE), default=None
            )
            chances = {
                name: round(float(mean[day]), 4) if np.isfinite(mean[day]) else None
                for name, mean in means.items()
            }
            described = {
                "day": day + 1,
                "level": level,
                "level_name": "unknown" if level is None else names[level],
            }
            records.append(
                {**described, "probabilities": chances, "skill": self.skill("warning_level", day + 1)}
            )
        return records
