"""Compiled loops over the members of one block of cells, which is small enough to stay in the processor's cache.

The cells of a block are its lanes. They are the last axis of every array, so each inner loop runs in vector
registers. Members are only ever summed as differences from a nearby value, so their own precision is enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from heatcast.arrays import Array
from heatcast.verify.kernels import sort_lanes

Function = TypeVar("Function", bound=Callable[..., Any])


def loop_compiler(**more_options: Any) -> Callable[[Function], Function]:
    """A decorator for loops that allocate nothing. Counting references to their arrays would only slow them."""
    options: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
    return cast(Callable[[Function], Function], numba.njit(**options, **more_options))


_loop = loop_compiler()


class Fields(NamedTuple):
    """What is known of each cell, for a whole tile or for one block."""

    members: Array  # (member, cell)
    truth: Array  # (1, cell)
    limits: Array  # (threshold, cell)
    normal: Array  # the climate's mean and standard deviation: (2, cell), or (0, cell) with no climate
    extremes: Array  # limits of the standardised anomaly: (threshold, cell), or (0, cell)
    weights: Array  # (region, cell), in double precision
    moments: (
        Array  # the ensemble's mean and variance, in double precision: (2, cell), or (0, cell) if not known
    )
    above: Array  # how many members pass each limit: (threshold, cell), or (0, cell) if not known


class LaneSums(NamedTuple):
    """What is worked out for each lane of a block."""

    distances: Array  # sums of |member - truth|: of the values, and then of max(value, limit) for each limit
    pairs: Array  # likewise, half the sums of |member - member|
    about_median: Array  # sums of (member - median) and of its square
    ranks: Array  # how many members are under the truth, and how many equal it
    standardised: Array  # the anomalies of the mean and of the truth, in standard deviations
    slots: Array  # where each lane adds to a histogram


def empty_block(tile: Fields) -> tuple[Fields, LaneSums]:
    """Room for one block of this tile. The more members there are, the fewer lanes fit in the cache."""
    size, thresholds = len(tile.members), len(tile.limits)
    lane_count = 256 if size <= 128 else 64
    precision = tile.members.dtype
    block = Fields(*(np.ones((len(field), lane_count), field.dtype) for field in tile))
    block = block._replace(
        moments=np.zeros((2, lane_count)), above=np.zeros((thresholds, lane_count), np.int32)
    )
    lanes = LaneSums(
        distances=np.zeros((1 + thresholds, lane_count), precision),
        pairs=np.zeros((1 + thresholds, lane_count), precision),
        about_median=np.zeros((2, lane_count), precision),
        ranks=np.zeros((2, lane_count), np.int32),
        standardised=np.zeros((2, lane_count)),
        slots=np.zeros(lane_count, np.uint32),
    )
    return block, lanes


@_loop
def _copy(into: Array, rows: Array, first: int) -> None:
    for number in range(len(rows)):
        source, target = rows[number, first : first + into.shape[1]], into[number]
        for lane in range(len(source)):
            target[lane] = source[lane]


@_loop
def _is_sorted(members: Array) -> bool:
    for number in range(1, len(members)):
        lower, upper = members[number - 1], members[number]
        out_of_order = False
        for lane in range(len(lower)):
            out_of_order |= lower[lane] > upper[lane]
        if out_of_order:
            return False
    return True


@_loop
def load(block: Fields, tile: Fields, first: int, network: Array) -> None:
    """Copy the cells from `first` on, and sort their members. Lanes past the tile's end get no weight."""
    _copy(block.members, tile.members, first)
    _copy(block.truth, tile.truth, first)
    _copy(block.limits, tile.limits, first)
    _copy(block.normal, tile.normal, first)
    _copy(block.extremes, tile.extremes, first)
    _copy(block.weights, tile.weights, first)
    _copy(block.moments, tile.moments, first)
    _copy(block.above, tile.above, first)
    block.weights[:, tile.truth.shape[1] - first :] = 0
    if not _is_sorted(block.members):  # quantiles come sorted
        sort_lanes(block.members, network, block.members.shape[1])


@_loop
def compare_members(block: Fields, lanes: LaneSums) -> None:
    """The terms of the CRPS, of the mean and the variance, and of the truth's rank."""
    members, truth = block.members, block.truth[0]
    size = len(members)
    median = members[size // 2]
    distance, pairs = lanes.distances[0], lanes.pairs[0]
    shift, squares = lanes.about_median[0], lanes.about_median[1]
    below, tied = lanes.ranks[0], lanes.ranks[1]
    for lane in range(len(truth)):
        distance[lane] = pairs[lane] = shift[lane] = squares[lane] = 0
        below[lane] = tied[lane] = 0
    for number in range(size):
        member = members[number]
        rank_weight = members.dtype.type(2 * number + 1 - size)  # members under this one, less those over it
        for lane in range(len(truth)):
            deviation = member[lane] - median[lane]
            shift[lane] += deviation
            squares[lane] += deviation * deviation
            pairs[lane] += rank_weight * deviation
        for lane in range(len(truth)):
            value, seen = member[lane], truth[lane]
            distance[lane] += abs(value - seen)
            below[lane] += value < seen
            tied[lane] += value == seen


@_loop
def find_moments(block: Fields, lanes: LaneSums) -> None:
    """The mean and the variance, from the sums about the median. One member has a variance of zero."""
    size = len(block.members)
    median, mean, variance = block.members[size // 2], block.moments[0], block.moments[1]
    shift, squares = lanes.about_median[0], lanes.about_median[1]
    per_degree_of_freedom = 1 / max(size - 1, 1)
    for lane in range(len(median)):
        mean_shift = shift[lane] / size
        mean[lane] = median[lane] + mean_shift
        variance[lane] = (squares[lane] - mean_shift * shift[lane]) * per_degree_of_freedom


@_loop
def compare_tails(block: Fields, lanes: LaneSums, threshold: int, count_above: bool) -> None:
    """The terms of the CRPS of max(value, limit), and if asked, how many members pass the limit."""
    members, truth, limits = block.members, block.truth[0], block.limits[threshold]
    size = len(members)
    distance, pairs, above = (
        lanes.distances[1 + threshold],
        lanes.pairs[1 + threshold],
        block.above[threshold],
    )
    for lane in range(len(truth)):
        distance[lane] = pairs[lane] = 0
    if count_above:
        above[:] = 0
    for number in range(size):
        member = members[number]
        rank_weight = members.dtype.type(2 * number + 1 - size)
        for lane in range(len(truth)):
            value, seen, limit = member[lane], truth[lane], limits[lane]
            gap = (value if value > limit else limit) - (seen if seen > limit else limit)
            distance[lane] += abs(gap)
            pairs[lane] += rank_weight * gap
            if count_above:
                above[lane] += value > limit


@_loop
def standardise(block: Fields, lanes: LaneSums) -> None:
    mean, truth, normal, std = block.moments[0], block.truth[0], block.normal[0], block.normal[1]
    forecast, observed = lanes.standardised[0], lanes.standardised[1]
    for lane in range(len(truth)):
        usual = np.float64(normal[lane])
        per_std = 1 / np.float64(std[lane])
        anomaly = mean[lane] - usual
        # Rounding must not give the climatology itself an anomaly to correlate.
        forecast[lane] = (0.0 if abs(anomaly) <= 1e-9 * abs(usual) else anomaly) * per_std
        observed[lane] = (truth[lane] - usual) * per_std
