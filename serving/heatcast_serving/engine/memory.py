"""How much memory the engine's work takes. Ray is told these figures, and the plan prints them."""

import math
from typing import NamedTuple

from heatcast.sphere.tiles import Tiling, tiling
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast_serving.config import PerturbationConfig
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.loaded_model import states_at_once
from heatcast_serving.store.forecast_store import Chunk, chunk_for
from heatcast_training.network_size import network_size
from heatcast_training.saved import SavedModel
from heatcast_training.spec import NetworkLayout

_CLIMATE_FIELDS = 40  # the terms of a variable's mean, for each time of day, and what is made of them
_REMAP_BYTES_PER_CELL = 100
_STATE_COPIES = 2  # the state and the next one. The network's input and output count among its activations
_DECODED_COPIES = 4  # decoded, corrected, derived and packed


class BlockMemory(NamedTuple):
    host_bytes: int  # for one block; an actor works on two at once
    device_bytes: int  # for an actor. With no GPU this is host memory too


def block_memory(
    layout: NetworkLayout, perturbation: PerturbationConfig, block: int, variables: int, source_cells: int
) -> BlockMemory:
    """For blocks of so many members, whose variables are decoded to a grid of so many cells. No lead adds to it."""
    network = network_size(layout)
    weights = network.weight_bytes + network.table_bytes
    state = 4 * len(layout.state_names) * len(layout.inputs) * math.prod(layout.grid.shape)
    analyses = state * (perturbation.cycles + 1 if perturbation.method == "bred" else 1)
    stepping = block * _STATE_COPIES * state + min(block, states_at_once(layout)) * network.inference_bytes
    decoded = 4 * block * variables * source_cells
    remap = _REMAP_BYTES_PER_CELL * source_cells
    climate = 4 * _CLIMATE_FIELDS * variables * source_cells
    shared = climate + remap  # by the two blocks
    return BlockMemory(
        host_bytes=state + 2 * decoded + shared // 2,
        device_bytes=weights + analyses + stepping + _DECODED_COPIES * decoded,
    )


def block_memory_of(request: ForecastRequest) -> BlockMemory:
    return block_memory(
        SavedModel(request.ensemble.checkpoints[0].uri).spec,
        request.ensemble.perturbation,
        request.block_size,
        len({*request.variables, *request.predicted}),
        math.prod(request.store.source_grid.shape),
    )


def summary_chunk(shape: tuple[int, ...], leads: int, members: int) -> Chunk:
    """Low enough for a task to hold all members of one chunk, and for a reader to hold its distribution."""
    samples = len(DISTRIBUTION_LEVELS)
    return chunk_for(shape, leads, max(members, samples), samples)


def summary_tiling(shape: tuple[int, ...], leads: int, members: int) -> Tiling:
    """A task holds the members of one lead up to three times, and the statistics of a chunk's leads as often."""
    chunk = summary_chunk(shape, leads, members)
    statistics = chunk.leads * (len(DISTRIBUTION_LEVELS) + 30)
    return tiling(shape, 4 * (3 * members + 3 * statistics), chunk.rows)


def correction_chunk(shape: tuple[int, ...], leads: int) -> Chunk:
    return chunk_for(shape, leads, members=2, block=2)


def correction_tiling(shape: tuple[int, ...], leads: int, checkpoints: int) -> Tiling:
    """A task holds each control run, the climate's terms and a dozen fields in double precision."""
    chunk = correction_chunk(shape, leads)
    return tiling(shape, 4 * (chunk.leads * (2 * checkpoints + 4) + 2 * _CLIMATE_FIELDS + 24), chunk.rows)
