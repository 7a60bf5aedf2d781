"""Where the layers that depend on the members come from: the members, or what a summary saved of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal, damaged
from heatcast.sphere.tiles import as_slice, bands
from heatcast.tensors import load_arrays, save_arrays
from heatcast_serving.engine.location import Forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.counting.saved_counts import counts_uri, from_saved_counts
from heatcast_serving.products.counting.weights import make_weights, read_weights
from heatcast_serving.products.definitions.config import LEVEL_EVENTS, ProductsConfig
from heatcast_serving.products.definitions.layers import MEMBER_KINDS, Layer, ProductSet
from heatcast_serving.products.stored.layer_store import begin_layers, read_layer, write_layers
from heatcast_serving.products.stored.sizes import Division, division
from heatcast_serving.store.forecast_store import Frame, StoreWriter
from heatcast_serving.store.stored import StartMembers

BandSource: TypeAlias = Callable[[LocalClimate, Array], Reduced]  # also takes the event's weights on the band
_DAYS_RECORD = "days"  # is in the journal of a summary that has counted by the days and highs of its settings


def daily_frame(request: ForecastRequest) -> Frame:
    """The axes and attributes of the products."""
    title = f"heatcast heat products from {request.store.spec.data_kind} data"
    frame = request.frame()
    lead_hours = list(range(24, 24 * request.config.days + 1, 24))
    return replace(frame, lead_hours=lead_hours, attrs={**frame.attrs, "title": title})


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
        product_set, frame = ProductSet.of(request, self.config), daily_frame(request)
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


def scope_of(made: Forecast, config: ProductsConfig) -> ProductSet:
    """A summary of an earlier release has counted by lead, and has no members to count again."""
    is_summary = made.request.config.output == "summary"
    if is_summary and _DAYS_RECORD not in Journal(f"{made.folder}/heat").finished():
        config = config.model_copy(update={"days": "lead", "estimate_highs": False})
    return ProductSet.of(made.request, config)


def band_source(made: Forecast, divided: Division, position: int) -> BandSource:
    """The function that reduces a band of this start."""
    if made.request.config.output == "members":
        members = made.members(position)
        return lambda local_climate, weights: reduce_members(local_climate, members, divided, weights)
    if storage.exists(old_uri := counts_uri(made.folder, position)):
        return lambda local_climate, weights: from_saved_counts(
            old_uri, local_climate, (divided.members, len(weights))
        )
    return lambda local_climate, _: _from_saved_layers(_saved_uri(made.folder, position), local_climate)
