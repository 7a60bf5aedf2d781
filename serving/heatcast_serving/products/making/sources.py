"""Where the layers that depend on the members come from: the members, or what a summary saved of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.derived import derivation
from heatcast.data.prepared.store import shared_store
from heatcast.heat.variables import warned_of
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, damaged
from heatcast.sphere.tiles import as_slice, bands
from heatcast.tensors import load_arrays, save_arrays
from heatcast_serving.engine.location import stored_forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.counting.weights import make_weights, read_weights
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import (
    Layer,
    ProductSet,
    climates_in,
    extremes_among,
    indices_among,
)
from heatcast_serving.products.making.earlier_releases import (
    DAYS_RECORD,
    counts_uri,
    from_saved_counts,
    may_lack,
)
from heatcast_serving.products.making.sites import SiteMaker
from heatcast_serving.products.stored.layer_store import begin_layers, read_layer, write_layers
from heatcast_serving.products.stored.sizes import Division, division
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter
from heatcast_serving.store.stored import StartMembers
from heatcast_serving.stored_forecast import StoredForecast

BandSource: TypeAlias = Callable[[LocalClimate, Array], Reduced]  # also takes the event's weights on the band
_COUNTING_VERSION = 2  # raise it when the same members give other counts


def daily_frame(forecast: StoredForecast) -> Frame:
    """The axes and attributes of the products."""
    attrs = forecast.attrs | {"title": f"heatcast heat products from {forecast.data_kind} data"}
    return Frame(forecast.starts, list(range(24, 24 * forecast.days + 1, 24)), forecast.grid, attrs)


def product_set_of(forecast: StoredForecast, config: ProductsConfig) -> ProductSet:
    """What can be made of a forecast, which need not be stored yet."""
    store = shared_store(forecast.climate_uri) if forecast.climate_uri else None
    is_daily = forecast.days_to_first_date is not None
    step_hours = 24 if is_daily else math.gcd(24, *forecast.lead_hours)
    even = ProductSet(
        config,
        (*warned_of((*forecast.variables, *forecast.derived)), *indices_among(forecast.variables, config)),
        forecast.days,
        steps_per_day=24 // step_hours,
        calibrated=bool(forecast.chances),
        climates=climates_in(store) if store else (),
        holds_start=forecast.lead_hours[0] == 0 and not is_daily,
        extremes=extremes_among(forecast.variables, step_hours == 24),
        days_to_first_date=1 if forecast.days_to_first_date is None else forecast.days_to_first_date,
        has_means=not is_daily or config.daily_values == "means",
    )
    if store and even.has_climate_of(high := even.high_of("t2m")):
        years = store.climate(high, "source").record_years
        even = replace(even, record_years=None if years is None else (int(years[0]), int(years[1])))
    steps = tuple(lead // step_hours for lead in forecast.lead_hours)
    return even if is_daily or steps == even.steps else replace(even, uneven_steps=steps)


def bands_of(tile: range, height: int) -> list[range]:
    return [tile[as_slice(band)] for band in bands(len(tile), height)]


class TileLayers:
    """Gathers the layers of a tile's bands, since a chunk is written whole."""

    def __init__(self, tile: range) -> None:
        self._tile = tile
        self.layers: dict[str, Array] = {}

    def add(self, band: range, layers: Mapping[str, Array]) -> None:
        if band == self._tile:
            self.layers = dict(layers)
            return
        rows = slice(band.start - self._tile.start, band.stop - self._tile.start)
        for name, values in layers.items():
            if name not in self.layers:
                shape = *values.shape[:-2], len(self._tile), values.shape[-1]
                self.layers[name] = np.empty(shape, dtype=np.float32)
            self.layers[name][..., rows, :] = values


def _member_layers(product_set: ProductSet) -> dict[str, Layer]:
    return {name: layer for name, layer in product_set.layers.items() if layer.needs_members}


def _saved_uri(folder: str, position: int) -> str:
    return f"{folder}/heat/{position}"


@dataclass(frozen=True)
class HeatCounts:
    """A summary's byproduct: the layers that need the members, saved while it still has them."""

    config: ProductsConfig
    observed_uri: str | None = None

    def identity(self) -> object:
        return (
            self.config.counts_identity(),
            self.observed_uri,
            _COUNTING_VERSION,
            *self.config.sites_identity(),
        )

    def take(
        self, request: ForecastRequest, folder: str, members: Mapping[int, StartMembers], mapper: Mapper
    ) -> None:
        forecast = stored_forecast(request, f"{folder}/forecast.zarr").with_(observed_uri=self.observed_uri)
        product_set, frame = product_set_of(forecast, self.config), daily_frame(forecast)
        divided = division(product_set, request.grid.shape, len(request.roster))
        journal, weights_uri = Journal(f"{folder}/heat"), f"{folder}/heat/weights.zarr"
        if "weights" not in journal.finished():
            make_weights(request.grid, request.record, self.config, weights_uri, mapper)
            journal.record(DAYS_RECORD)
            journal.record("weights")
        writers = {position: StoreWriter(f"{_saved_uri(folder, position)}.zarr") for position in members}
        for position, writer in writers.items():
            one_start = replace(frame, starts=frame.starts[position : position + 1])
            begin_layers(writer, one_start, _member_layers(product_set), divided.chunk_rows)

        members = {
            position: WithDerived(of_start, forecast.variables) for position, of_start in members.items()
        }
        territory = Territory.of(self.config, request.grid)
        if len(territory.longitude):
            SiteMaker.of(forecast, product_set, divided).save_counts(territory, members, mapper)
        tasks = [
            (position, of_start, tile) for position, of_start in members.items() for tile in divided.tiles
        ]
        save = partial(_save_tile, forecast, product_set, divided, territory, weights_uri)
        parts = mapper(save, tasks, "heat products", memory_bytes=divided.memory_bytes)
        anomalies: dict[int, Array] = {}
        for (position, _, _), part in zip(tasks, parts, strict=True):
            anomalies[position] = anomalies.get(position, 0) + part
        for position, writer in writers.items():
            save_arrays(
                f"{_saved_uri(folder, position)}.safetensors", {"event_anomalies": anomalies[position]}
            )
            writer.finish()


def _save_tile(
    forecast: StoredForecast,
    product_set: ProductSet,
    divided: Division,
    territory: Territory,
    weights_uri: str,
    task: tuple[int, StartMembers, range],
) -> Array:
    """Returns the tile's part of the event's anomalies."""
    position, members, tile = task
    gathered, anomalies = TileLayers(tile), []
    for band in bands_of(tile, divided.band_rows):
        local_climate = LocalClimate.of(forecast, product_set, position, band, territory.cell_limits(band))
        reduced = reduce_members(local_climate, members, divided, read_weights(weights_uri, band).event)
        gathered.add(band, reduced.layers)
        anomalies.append(reduced.event_anomalies)
    write_layers(StoreWriter(f"{_saved_uri(forecast.folder, position)}.zarr"), 0, tile, gathered.layers)
    return np.asarray(np.sum(anomalies, axis=0))


def _from_saved_layers(uri: str, local_climate: LocalClimate) -> Reduced:
    anomalies = load_arrays(f"{uri}.safetensors")["event_anomalies"]
    saved, index = StoreWriter(f"{uri}.zarr"), (0, ..., as_slice(local_climate.rows), slice(None))
    layers, product_set = {}, local_climate.product_set
    try:
        held = set(saved.group().array_keys())
        for name, layer in _member_layers(product_set).items():
            if name in held or not may_lack(name, layer):
                layers[name] = read_layer(saved.uri, saved.array(name), index)
            else:
                layers[name] = np.full((product_set.days, *local_climate.shape), np.nan, dtype=np.float32)
    except FileNotFoundError as error:
        raise damaged(saved.uri, error) from error
    # They are saved for the whole grid, so the first band brings them and the others add nothing.
    return Reduced(layers, anomalies * (local_climate.rows.start == 0))


@dataclass(frozen=True)
class WithDerived:
    """Stored members, whose derived heat variables are worked out as they are read."""

    stored: StartMembers
    held: tuple[str, ...]

    @property
    def chunk(self) -> Chunk:
        return self.stored.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        if variable in self.held or not (rule := derivation(variable, self.held)):
            return self.stored.read(variable, leads, members, rows)
        first, *others = (self.read(name, leads, members, rows) for name in rule.inputs)
        # A lead at a time, since a formula may hold a dozen copies in double precision.
        for lead in range(len(first)):
            first[lead] = rule.function(first[lead], *(values[lead] for values in others))
        return first


def band_source(forecast: StoredForecast, divided: Division, position: int) -> BandSource:
    """The function that reduces a band of this start."""
    if not forecast.is_summary:
        members = WithDerived(forecast.members_from(position), forecast.variables)
        return lambda local_climate, weights: reduce_members(local_climate, members, divided, weights)
    if storage.exists(old_uri := counts_uri(forecast.folder, position)):
        return lambda local_climate, weights: from_saved_counts(
            old_uri, local_climate, (divided.members, len(weights))
        )
    return lambda local_climate, _: _from_saved_layers(_saved_uri(forecast.folder, position), local_climate)
