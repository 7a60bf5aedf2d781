"""Sums every score over the cells of a tile in one pass, a block of cells at a time.

The members are read once, and nothing the size of the tile is written. The sums are in double precision.
"""

from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.verify import blocks
from heatcast.verify.blocks import Fields, LaneSums, loop_compiler
from heatcast.verify.kernels import sorting_network

ANOMALY_LIMIT = 8  # standard deviations, either side of the climate's mean
ANOMALY_BINS = 64
# Neighbouring cells mostly share a bin. They add to different copies of it, so none waits for the one before.
_COPIES = 4

_loop = loop_compiler()
_sum_in_any_order = loop_compiler(fastmath={"reassoc", "contract", "nsz"})


class Totals(NamedTuple):
    """Weighted sums. Each has the regions first, and the function that adds to it names its last axis."""

    errors: Array  # (region, 7)
    events: Array  # (region, threshold, 6)
    anomalies: Array  # (region, 4)
    when_hot: Array  # (region, threshold, observed or either, 6)
    ranks: Array  # (region, members under the truth)
    votes: Array  # (region, threshold, no event or event, members above the limit)
    forecast_anomalies: Array  # (region, bin), of all the members
    observed_anomalies: Array  # (region, bin)


@_sum_in_any_order
def _add_errors(block: Fields, lanes: LaneSums, weights: Array, totals: Array) -> None:
    mean, variance, truth = block.moments[0], block.moments[1], block.truth[0]
    distances, pairs = lanes.distances[0], lanes.pairs[0]
    area = signed = absolute = squared = variances = distance = pair = 0.0
    for lane in range(len(weights)):
        weight, error = weights[lane], mean[lane] - truth[lane]
        area += weight
        signed += weight * error
        absolute += weight * abs(error)
        squared += weight * error * error
        variances += weight * variance[lane]
        distance += weight * distances[lane]
        pair += weight * pairs[lane]
    for index, value in enumerate((area, signed, absolute, squared, variances, distance, pair)):
        totals[index] += value


@_sum_in_any_order
def _add_events(
    block: Fields, lanes: LaneSums, threshold: int, voters: int, weights: Array, totals: Array
) -> None:
    mean, truth, limits, above = (
        block.moments[0],
        block.truth[0],
        block.limits[threshold],
        block.above[threshold],
    )
    distances, pairs = lanes.distances[1 + threshold], lanes.pairs[1 + threshold]
    events = warnings = hits = squared_wrong_votes = distance = pair = 0.0
    for lane in range(len(weights)):
        weight, limit = weights[lane], np.float64(limits[lane])
        event = 1.0 if np.float64(truth[lane]) > limit else 0.0
        warned = weight if mean[lane] > limit else 0.0
        wrong_votes = above[lane] - event * voters
        events += weight * event
        warnings += warned
        hits += warned * event
        squared_wrong_votes += weight * wrong_votes * wrong_votes
        distance += weight * distances[lane]
        pair += weight * pairs[lane]
    for index, value in enumerate((events, warnings, hits, squared_wrong_votes, distance, pair)):
        totals[index] += value


@_sum_in_any_order
def _add_anomalies(block: Fields, lanes: LaneSums, weights: Array, totals: Array) -> None:
    forecast, observed, std = lanes.standardised[0], lanes.standardised[1], block.normal[1]
    ff = oo = fo = standardised_error = 0.0
    for lane in range(len(weights)):
        f, o = forecast[lane], observed[lane]
        in_units = weights[lane] * std[lane] * std[lane]
        ff += in_units * f * f
        oo += in_units * o * o
        fo += in_units * f * o
        standardised_error += weights[lane] * (f - o)
    for index, value in enumerate((ff, oo, fo, standardised_error)):
        totals[index] += value


@_sum_in_any_order
def _add_when_hot(lanes: LaneSums, extremes: Array, or_forecast: bool, weights: Array, totals: Array) -> None:
    """Moments of the standardised anomalies where the truth is extreme, or where either of the two is."""
    forecast, observed = lanes.standardised[0], lanes.standardised[1]
    area = sum_f = sum_o = ff = oo = fo = 0.0
    for lane in range(len(weights)):
        f, o, weight, extreme = forecast[lane], observed[lane], weights[lane], extremes[lane]
        is_hot = (o > extreme) | (or_forecast & (f > extreme))
        weight = weight if is_hot else 0.0
        area += weight
        sum_f += weight * f
        sum_o += weight * o
        ff += weight * f * f
        oo += weight * o * o
        fo += weight * f * o
    for index, value in enumerate((area, sum_f, sum_o, ff, oo, fo)):
        totals[index] += value


@_loop
def _count(slots: Array, weights: Array, histogram: Array) -> None:
    for lane in range(len(slots)):
        histogram[slots[lane]] += weights[lane]


@_loop
def _add_ranks(block: Fields, lanes: LaneSums, regions: Array, histograms: Array) -> None:
    """Tied ranks share their cell's weight equally."""
    below, tied, slots = lanes.ranks[0], lanes.ranks[1], lanes.slots
    for region in regions:
        weights, histogram = block.weights[region], histograms[region]
        for lane in range(len(slots)):
            slot = np.uint32(below[lane] * _COPIES + lane % _COPIES)
            if tied[lane] == 0:
                histogram[slot] += weights[lane]
            else:
                for tie in range(tied[lane] + 1):
                    histogram[slot + tie * _COPIES] += weights[lane] / (tied[lane] + 1)


@_loop
def _add_votes(
    block: Fields, lanes: LaneSums, threshold: int, voters: int, regions: Array, totals: Array
) -> None:
    truth, limits, above, slots = block.truth[0], block.limits[threshold], block.above[threshold], lanes.slots
    for lane in range(len(slots)):
        outcome = np.int32(voters + 1 if truth[lane] > limits[lane] else 0)
        slots[lane] = (outcome + above[lane]) * _COPIES + lane % _COPIES
    for region in regions:
        _count(slots, block.weights[region], totals[region, threshold])


@_loop
def _add_anomaly_bins(block: Fields, lanes: LaneSums, rows: Array, regions: Array, histograms: Array) -> None:
    normal, std, slots = block.normal[0], block.normal[1], lanes.slots
    number = rows.dtype.type
    per_std, middle = number(ANOMALY_BINS / (2 * ANOMALY_LIMIT)), number(ANOMALY_BINS / 2)
    lowest, highest = -middle, middle - number(1)
    for row in range(len(rows)):
        values = rows[row]
        for lane in range(len(slots)):
            position = np.floor((values[lane] - normal[lane]) / std[lane] * per_std)
            position = position if position > lowest else lowest  # a NaN, too, must land in some bin
            position = position if position < highest else highest
            slots[lane] = np.int32(position + middle) * _COPIES + lane % _COPIES
        for region in regions:
            _count(slots, block.weights[region], histograms[region])


@_loop
def _list_regions(weights: Array, room: Array) -> int:
    """Put in `room` the regions that have any weight in this block, and return how many they are."""
    count = 0
    for region in range(len(weights)):
        row, is_present = weights[region], False
        for lane in range(len(row)):
            is_present |= row[lane] != 0
        if is_present:
            room[count] = region
            count += 1
    return count


@_loop
def _add_tile(
    tile: Fields, block: Fields, lanes: LaneSums, network: Array, voters: int, room: Array, totals: Totals
) -> None:
    for first in range(0, tile.truth.shape[1], len(lanes.slots)):
        blocks.load(block, tile, first, network)
        regions = room[: _list_regions(block.weights, room)]

        blocks.compare_members(block, lanes)
        if not len(tile.moments):
            blocks.find_moments(block, lanes)
        for region in regions:
            _add_errors(block, lanes, block.weights[region], totals.errors[region])
        if voters > 1:
            _add_ranks(block, lanes, regions, totals.ranks)

        for threshold in range(len(tile.limits)):
            blocks.compare_tails(block, lanes, threshold, len(tile.above) == 0)
            for region in regions:
                _add_events(
                    block, lanes, threshold, voters, block.weights[region], totals.events[region, threshold]
                )
            if voters > 1:
                _add_votes(block, lanes, threshold, voters, regions, totals.votes)

        if len(tile.normal):
            blocks.standardise(block, lanes)
            _add_anomaly_bins(block, lanes, block.members, regions, totals.forecast_anomalies)
            _add_anomaly_bins(block, lanes, block.truth, regions, totals.observed_anomalies)
            for region in regions:
                weights = block.weights[region]
                _add_anomalies(block, lanes, weights, totals.anomalies[region])
                for threshold in range(len(tile.extremes)):
                    for either in range(2):
                        hot_totals = totals.when_hot[region, threshold, either]
                        _add_when_hot(lanes, block.extremes[threshold], either == 1, weights, hot_totals)


def tile_totals(tile: Fields, voters: int) -> Totals:
    """Sum over a tile of finite values. `voters` is the number of members that `above` is out of.

    With one voter, the histograms of ranks and votes stay empty.
    """
    regions, thresholds, size = len(tile.weights), len(tile.limits), len(tile.members)
    totals = Totals(
        errors=np.zeros((regions, 7)),
        events=np.zeros((regions, thresholds, 6)),
        anomalies=np.zeros((regions, 4)),
        when_hot=np.zeros((regions, thresholds, 2, 6)),
        ranks=np.zeros((regions, (size + 1) * _COPIES)),
        votes=np.zeros((regions, thresholds, 2 * (voters + 1) * _COPIES)),
        forecast_anomalies=np.zeros((regions, ANOMALY_BINS * _COPIES)),
        observed_anomalies=np.zeros((regions, ANOMALY_BINS * _COPIES)),
    )
    block, lanes = blocks.empty_block(tile)
    _add_tile(tile, block, lanes, sorting_network(size), voters, np.zeros(regions, np.int64), totals)

    def merged(histogram: Array, *bins: int) -> Array:
        return np.asarray(histogram.reshape(*histogram.shape[:-1], *bins, _COPIES).sum(axis=-1))

    return totals._replace(
        ranks=merged(totals.ranks, size + 1),
        votes=merged(totals.votes, 2, voters + 1),
        forecast_anomalies=merged(totals.forecast_anomalies, ANOMALY_BINS),
        observed_anomalies=merged(totals.observed_anomalies, ANOMALY_BINS),
    )
