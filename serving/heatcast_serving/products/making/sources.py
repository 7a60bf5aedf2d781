"""Where the layers that depend on the members come from: the members, or what a summary saved of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import shared_store
from heatcast.heat.indices import heat_index
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, damaged
from heatcast.sphere.tiles import as_slice, bands
from heatcast.tensors import load_arrays, save_arrays
from heatcast_serving.engine.location import stored_forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.counting.saved_counts import counts_uri, from_saved_counts
from heatcast_serving.products.counting.weights import make_weights, read_weights
from heatcast_serving.products.definitions.config import HEAT_VARIABLES, LEVEL_EVENTS, ProductsConfig
from heatcast_serving.products.definitions.layers import MEMBER_KINDS, OWN_HIGHS, Layer, ProductSet
from heatcast_serving.products.stored.layer_store import begin_layers, read_layer, write_layers
from heatcast_serving.products.stored.sizes import Division, division
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter
from heatcast_serving.store.stored import StartMembers
from heatcast_serving.stored_forecast import StoredForecast

BandSource: TypeAlias = Callable[[LocalClimate, Array], Reduced]  # also takes the event's weights on the band
_DAYS_RECORD = "days"  # is in the journal of a summary that has counted by the days and highs of its settings


def daily_frame(forecast: StoredForecast) -> Frame:
    """The axes and attributes of the products."""
    attrs = forecast.attrs | {"title": f"heatcast heat products from {forecast.data_kind} data"}
    return Frame(forecast.starts, list(range(24, 24 * forecast.days + 1, 24)), forecast.grid, attrs)


def product_set_of(forecast: StoredForecast, config: ProductsConfig) -> ProductSet:
    """What can be made of a forecast, which need not be stored yet."""
    return ProductSet(
        config,
        tuple(name for name in HEAT_VARIABLES if name in (*forecast.variables, *forecast.derived)),
        forecast.days,
        steps_per_day=sum(lead > 0 for lead in forecast.lead_hours) // forecast.days,
        calibrated=bool(forecast.chances),
        climates=shared_store(forecast.climate_uri).recipe.daily if forecast.climate_uri else (),
        holds_start=forecast.lead_hours[0] == 0,
        has_own_extremes=OWN_HIGHS in forecast.variables,
    )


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
    return {name: layer for name, layer in product_set.layers.items() if layer.kind in MEMBER_KINDS}


def _saved_uri(folder: str, position: int) -> str:
    return f"{folder}/heat/{position}"


@dataclass(frozen=True)
class HeatCounts:
    """A summary's byproduct: the layers that need the members, saved while it still has them."""

    config: ProductsConfig

    def identity(self) -> object:
        return self.config.counts_identity()

    def take(
        self, request: ForecastRequest, folder: str, members: Mapping[int, StartMembers], mapper: Mapper
    ) -> None:
        forecast = stored_forecast(request, f"{folder}/forecast.zarr")
        product_set, frame = product_set_of(forecast, self.config), daily_frame(forecast)
        divided = division(product_set, request.grid.shape, len(request.roster))
        journal, weights_uri = Journal(f"{folder}/heat"), f"{folder}/heat/weights.zarr"
        if "weights" not in journal.finished():
            make_weights(request.grid, request.record, self.config, weights_uri, mapper)
            journal.record(_DAYS_RECORD)
            journal.record("weights")
        writers = {position: StoreWriter(f"{_saved_uri(folder, position)}.zarr") for position in members}
        for position, writer in writers.items():
            one_start = replace(frame, starts=frame.starts[position : position + 1])
            begin_layers(writer, one_start, _member_layers(product_set), divided.chunk_rows)

        tasks = [(position, own, tile) for position, own in members.items() for tile in divided.tiles]
        save = partial(_save_tile, request, product_set, divided, folder, weights_uri)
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
    request: ForecastRequest,
    product_set: ProductSet,
    divided: Division,
    folder: str,
    weights_uri: str,
    task: tuple[int, StartMembers, range],
) -> Array:
    """Returns the tile's part of the event's anomalies."""
    position, members, tile = task
    gathered, anomalies = TileLayers(tile), []
    for band in bands_of(tile, divided.band_rows):
        local_climate = LocalClimate(
            product_set, request.grid, request.record, request.starts[position], band
        )
        reduced = reduce_members(local_climate, members, divided, read_weights(weights_uri, band).event)
        gathered.add(band, reduced.layers)
        anomalies.append(reduced.event_anomalies)
    write_layers(StoreWriter(f"{_saved_uri(folder, position)}.zarr"), 0, tile, gathered.layers)
    return np.asarray(np.sum(anomalies, axis=0))


def _from_saved_layers(uri: str, local_climate: LocalClimate) -> Reduced:
    anomalies = load_arrays(f"{uri}.safetensors")["event_anomalies"]
    saved, index = StoreWriter(f"{uri}.zarr"), (0, ..., as_slice(local_climate.rows), slice(None))
    layers, product_set = {}, local_climate.product_set
    try:
        held = set(saved.group().array_keys())
        for name in _member_layers(product_set):
            if name in held or name not in LEVEL_EVENTS:
                layers[name] = read_layer(saved.uri, saved.array(name), index)
            else:  # an earlier release did not count it
                layers[name] = np.full((product_set.days, *local_climate.shape), np.nan, dtype=np.float32)
    except FileNotFoundError as error:
        raise damaged(saved.uri, error) from error
    # They are saved for the whole grid, so the first band brings them and the others add nothing.
    return Reduced(layers, anomalies * (local_climate.rows.start == 0))


def as_counted(forecast: StoredForecast, config: ProductsConfig) -> ProductsConfig:
    """A summary of an earlier release has counted by lead, and has no members to count again."""
    if forecast.is_summary and _DAYS_RECORD not in Journal(f"{forecast.folder}/heat").finished():
        return config.model_copy(update={"days": "lead", "estimate_highs": False})
    return config


@dataclass(frozen=True)
class _WithHeatIndex:
    """Stored members, whose heat index is worked out as it is read."""

    stored: StartMembers

    @property
    def chunk(self) -> Chunk:
        return self.stored.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        if variable != "heat_index":
            return self.stored.read(variable, leads, members, rows)
        temperature, dewpoint = (self.stored.read(name, leads, members, rows) for name in ("t2m", "d2m"))
        # A lead at a time, since the formula holds a dozen copies in double precision.
        for at_lead, dew in zip(temperature, dewpoint, strict=True):
            at_lead[:] = heat_index(at_lead, dew)
        return temperature


def band_source(forecast: StoredForecast, divided: Division, position: int) -> BandSource:
    """The function that reduces a band of this start."""
    if not forecast.is_summary:
        members = forecast.members_from(position)
        if "heat_index" in forecast.derived:
            members = _WithHeatIndex(members)
        return lambda local_climate, weights: reduce_members(local_climate, members, divided, weights)
    if storage.exists(old_uri := counts_uri(forecast.folder, position)):
        return lambda local_climate, weights: from_saved_counts(
            old_uri, local_climate, (divided.members, len(weights))
        )
    return lambda local_climate, _: _from_saved_layers(_saved_uri(forecast.folder, position), local_climate)
