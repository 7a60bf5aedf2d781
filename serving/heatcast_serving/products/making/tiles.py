"""Makes and writes the layers of one tile of one start."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.products.counting.chances import (
    climate_chances,
)
from heatcast_serving.products.counting.counts import add_counts, outcomes_of
from heatcast_serving.products.counting.judging import judged
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.counting.weights import Weights, make_weights, read_weights
from heatcast_serving.products.definitions.days import on_dates
from heatcast_serving.products.definitions.layers import Layer, ProductSet
from heatcast_serving.products.definitions.metadata import ProductsMetadata, RegionPlace
from heatcast_serving.products.making.shortcomings import gap_sums
from heatcast_serving.products.making.sources import (
    BandSource,
    TileLayers,
    band_source,
    bands_of,
    daily_frame,
)
from heatcast_serving.products.stored.layer_store import begin_layers, write_layers
from heatcast_serving.products.stored.sizes import Division
from heatcast_serving.products.verifying.skill import brier_sums
from heatcast_serving.products.verifying.verification import level_sums, reliability_sums
from heatcast_serving.store.forecast_store import StoreWriter
from heatcast_serving.store.stored import StoredMembers
from heatcast_serving.stored_forecast import StoredForecast

Sums = dict[str, Array]  # of a tile. Those of a start's tiles add up


@dataclass(frozen=True)
class TileWriter:
    """What the tasks share."""

    folder: str  # of the stage
    forecast: StoredForecast
    product_set: ProductSet
    divided: Division
    territory: Territory

    @property
    def uri(self) -> str:
        return f"{self.folder}/products.zarr"

    @property
    def weights_uri(self) -> str:
        return f"{self.folder}/weights.zarr"

    def layers(self) -> dict[str, Layer]:
        layers = dict(self.product_set.layers)
        for name in self.product_set.variables if self.forecast.extremes_uri else ():
            title = f"Extreme forecast index of {name}, the day's highest, against the model's climate"
            layers[name + EFI_SUFFIX] = layers[name + EFI_SUFFIX]._replace(title=title)
        return layers

    def write_all(self, mapper: Mapper) -> tuple[dict[str, RegionPlace], list[Sums]]:
        """Fill the store. Returns where each region's shares are, and each start's sums."""
        product_set, starts = self.product_set, range(len(self.forecast.starts))
        begin_layers(
            StoreWriter(self.uri),
            daily_frame(self.forecast),
            self.layers(),
            self.divided.chunk_rows,
            product_set.day_kind,
            product_set.days_to_first_date,
        )
        regions = make_weights(
            self.forecast.grid,
            self.forecast.local_record,
            product_set.config,
            self.weights_uri,
            mapper,
            self.uri,
        )
        tasks = [(position, tile) for position in starts for tile in self.divided.tiles]
        results = mapper(self._write_tile, tasks, "products", memory_bytes=self.divided.memory_bytes)
        by_start: list[Sums] = [{} for _ in starts]
        for (position, _), sums in zip(tasks, results, strict=True):
            add_counts(by_start[position], sums)

        return regions, by_start

    def finish(self, metadata: ProductsMetadata) -> None:
        storage.remove(self.weights_uri)
        StoreWriter(self.uri).finish(heatcast_products=metadata.model_dump_json())

    def _write_tile(self, task: tuple[int, range]) -> Sums:
        position, tile = task
        source, gathered, totals = (
            band_source(self.forecast, self.divided, position),
            TileLayers(tile),
            Sums(),
        )
        for band in bands_of(tile, self.divided.band_rows):
            local_climate = LocalClimate.of(
                self.forecast, self.product_set, position, band, self.territory.cell_limits(band)
            )
            layers, sums = self._band(local_climate, source, is_verified=position in self.forecast.held_out)
            gathered.add(band, _on_dates(layers, local_climate))
            add_counts(totals, sums)
        write_layers(StoreWriter(self.uri), position, tile, gathered.layers)
        return totals

    def _band(
        self, local_climate: LocalClimate, source: BandSource, *, is_verified: bool
    ) -> tuple[dict[str, Array], Sums]:
        product_set, weights = self.product_set, read_weights(self.weights_uri, local_climate.rows)
        reduced, is_inside = (
            source(local_climate, weights.event),
            self.territory.is_inside(local_climate.rows),
        )
        climate = climate_chances(local_climate) if self.forecast.chances or is_verified else {}
        layers = judged(local_climate, reduced, climate, self.forecast.chances, self.divided.members)

        truth = Days.observed(local_climate)
        sums = {
            "anomalies": reduced.event_anomalies,
            **gap_sums(local_climate, layers, self.divided.members, is_inside),
        }
        if product_set.event_days:
            sums["true_anomalies"] = truth.event_anomalies(local_climate, weights.event)[0]
        if is_verified:
            sums |= _verification(
                local_climate, layers, climate, truth, weights._replace(land=weights.land * is_inside)
            )
        layers |= _references(local_climate, truth) | self._model_indices(local_climate)
        layers = self._with_member_numbers(layers)
        if not is_inside.all():
            layers = {
                name: np.where(is_inside, values, np.float32(np.nan)) for name, values in layers.items()
            }
        return layers, sums

    def _with_member_numbers(self, layers: Mapping[str, Array]) -> dict[str, Array]:
        """The worst member goes by its number, which is not its position where some are missing."""
        numbers = np.array([*self.forecast.members, np.nan], dtype=np.float32)
        names = [f"{name}_worst_member" for name in self.product_set.variables]
        return {**layers, **{name: numbers[layers[name].astype(int)] for name in names}}

    def _model_indices(self, local_climate: LocalClimate) -> dict[str, Array]:
        """Each day's highest extreme forecast index against the model's climate, if there is one."""
        if self.forecast.extremes_uri is None:
            return {}
        product_set, by_name = self.product_set, {}
        lead_hours = [product_set.step_hours * step for step in product_set.steps]
        for name in (name + EFI_SUFFIX for name in product_set.variables):
            steps = StoredMembers(self.forecast.extremes_uri, [name], local_climate.rows).rollout(
                local_climate.start, lead_hours
            )
            series = local_climate.series(name, np.stack([fields[name] for fields in steps]))
            by_name[name] = series.highs(range(product_set.days))[:, 0]
        return by_name


def _verification(
    local_climate: LocalClimate,
    layers: Mapping[str, Array],
    climate: Mapping[str, Array],
    truth: Days,
    weights: Weights,
) -> Sums:
    """Over the cells where both the forecast and the truth are known. `true_cells` counts the latter, by day."""
    product_set = local_climate.product_set
    outcomes = outcomes_of(local_climate, truth)
    return {
        "true_cells": np.isfinite(truth.highs["t2m"]).sum(axis=(1, 2, 3)),
        "brier": brier_sums(
            {name: layers[name] for name in product_set.chances}, climate, outcomes, weights.land
        ),
        "levels": level_sums(product_set, layers, outcomes, weights.land),
        "reliability": reliability_sums(layers["hot_day"], outcomes["hot_day"], weights.land),
    }


def _references(local_climate: LocalClimate, truth: Days) -> dict[str, Array]:
    """The layers that a plume is drawn against."""
    product_set, by_name = local_climate.product_set, dict[str, Array]()
    for name in product_set.variables:
        normal = threshold = np.full((product_set.days, *local_climate.shape), np.nan, dtype=np.float32)
        if name in product_set.variables_with_climate:
            normal = local_climate.usual_highs[name].mean
            threshold = local_climate.percentile(
                product_set.high_of(name), product_set.config.heatwave_percentile
            )
        by_name |= {
            f"{name}_normal": normal,
            f"{name}_threshold": threshold,
            f"{name}_truth": truth.highs[name][:, 0],
        }
    return by_name


def _on_dates(layers: Mapping[str, Array], local_climate: LocalClimate) -> dict[str, Array]:
    product_set, zones = local_climate.product_set, local_climate.zones
    moved = {
        name: on_dates(values, zones) if product_set.layers[name].by_day else values
        for name, values in layers.items()
    }
    for zone in zones if "heatwave_onset" in moved else ():
        onset = moved["heatwave_onset"][:, zone.columns]
        onset[:] = np.maximum(onset + zone.days_late, 1)
    return moved
