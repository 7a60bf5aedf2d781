"""Compiled loops over members. One read and one sort of the members serve every score."""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from heatcast.arrays import Array

_TILE = 64  # cells sorted side by side, in vector registers
_PLAIN_TERMS = 6


class Terms(NamedTuple):
    """Each is shaped like the truth; the last three have thresholds first."""

    error: Array  # of the mean
    variance: Array  # over N - 1
    distance: Array  # mean |member - truth|
    pairs: Array  # half the mean |member - member| over all N x N pairs
    below: Array  # members under the truth
    tied: Array
    tail_distance: Array  # as above, of max(value, threshold)
    tail_pairs: Array
    probability: Array  # the share of members above the threshold


@cache
def _sorting_network(size: int) -> Array:
    """The compare-and-swap pairs of Batcher's merge exchange. They do not depend on the values."""
    steps = [np.empty((0, 2), dtype=np.int64)]
    top = p = (1 << (size - 1).bit_length()) // 2
    while p:
        q, r, gap = top, 0, p
        while gap:
            first = np.flatnonzero(np.arange(size - gap) & p == r)
            steps.append(np.stack([first, first + gap], axis=1))
            gap, q, r = q - p, q // 2, p
        p //= 2
    return np.concatenate(steps).astype(np.uint32)


@numba.njit(cache=True, nogil=True, inline="always")
def _sort(tile: Array, network: Array) -> None:
    for step in range(len(network)):
        low, high = tile[network[step, 0]], tile[network[step, 1]]
        for lane in range(tile.shape[1]):
            a, b = low[lane], high[lane]
            low[lane] = a if a < b else b
            high[lane] = b if a < b else a


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _terms(members: Array, truth: Array, thresholds: Array, network: Array, out: Array) -> None:
    size, cells = members.shape
    tile = np.zeros((size, _TILE), members.dtype)
    sums = np.empty((_PLAIN_TERMS, _TILE))
    for first in range(0, cells, _TILE):
        width = min(_TILE, cells - first)
        observed = truth[first : first + width]
        for member in range(size):
            source, row = members[member, first : first + width], tile[member]
            for lane in range(width):
                row[lane] = source[lane]
        _sort(tile, network)  # a NaN only changes places, and then spoils its own cell's sums
        sums[:] = 0
        error, squares, distance, pairs, below, tied = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
        middle = tile[size // 2]
        for member in range(size):
            row, rank_weight = tile[member], 2.0 * member + 1 - size
            for lane in range(width):
                gap = np.float64(row[lane]) - observed[lane]
                error[lane] += gap
                distance[lane] += abs(gap)
                pairs[lane] += rank_weight * gap
            for lane in range(width):
                squares[lane] += (np.float64(row[lane]) - middle[lane]) ** 2
                below[lane] += 1.0 if row[lane] < observed[lane] else 0.0
                tied[lane] += 1.0 if row[lane] == observed[lane] else 0.0
        for lane in range(width):
            mean, cell = error[lane] / size, first + lane
            out[0, cell] = mean
            out[1, cell] = max(squares[lane] - size * (mean + observed[lane] - middle[lane]) ** 2, 0.0) / (
                size - 1
            )
            out[2, cell], out[3, cell] = distance[lane] / size, pairs[lane] / size**2
            out[4, cell], out[5, cell] = below[lane], tied[lane]
        for number in range(len(thresholds)):
            limit = thresholds[number, first : first + width]
            sums[2:5] = 0
            for member in range(size):
                row, rank_weight = tile[member], 2.0 * member + 1 - size
                for lane in range(width):
                    value, edge, seen = np.float64(row[lane]), limit[lane], observed[lane]
                    gap = (value if value > edge else edge) - (seen if seen > edge else edge)
                    distance[lane] += abs(gap)
                    pairs[lane] += rank_weight * gap
                    below[lane] += 1.0 if value > edge else 0.0
            for lane in range(width):
                spoilt = 0.0 * error[lane]
                for term, value in enumerate((distance[lane], pairs[lane] / size, below[lane])):
                    out[_PLAIN_TERMS + term * len(thresholds) + number, first + lane] = value / size + spoilt


def ensemble_terms(members: Array, truth: Array, thresholds: Array | None = None) -> Terms:
    """For (member, *cells), (*cells) and (threshold, *cells). A NaN anywhere in a cell makes its scores NaN."""
    dtype = np.float32 if members.dtype == np.float32 else np.float64
    limits = np.empty((0, *truth.shape)) if thresholds is None else thresholds
    out = np.empty((_PLAIN_TERMS + 3 * len(limits), *truth.shape))
    _terms(
        np.ascontiguousarray(members, dtype=dtype).reshape(len(members), truth.size),
        np.ascontiguousarray(truth, dtype=np.float64).reshape(truth.size),
        np.ascontiguousarray(limits, dtype=np.float64).reshape(len(limits), truth.size),
        _sorting_network(len(members)),
        out.reshape(len(out), truth.size),
    )
    if len(members) == 1:
        out[1] = np.nan
    return Terms(*out[:_PLAIN_TERMS], *np.split(out[_PLAIN_TERMS:], 3))


def crps_from(distance: Array, pairs: Array, members: int, *, fair: bool) -> Array:
    """The fair estimator is undefined for one member."""
    correction = 1.0 if not fair else members / (members - 1) if members > 1 else np.nan
    return np.asarray(distance - correction * pairs)


@numba.njit(cache=True, nogil=True)
def weighted_histogram(bins: Array, count: int, weights: Array) -> Array:
    """Sums (region, bin) of the weights (cell, region), for bin numbers (sample, cell) that share each cell's."""
    result = np.zeros((count, weights.shape[1]))
    for sample in range(len(bins)):
        for cell in range(len(weights)):
            for region in range(weights.shape[1]):
                result[bins[sample, cell], region] += weights[cell, region]
    return result.T / len(bins)


@numba.njit(cache=True, nogil=True)
def rank_histogram(below: Array, tied: Array, members: int, count: int, weights: Array) -> Array:
    """As `weighted_histogram`, of the truth's rank. Tied ranks share the weight equally."""
    result = np.zeros((count, weights.shape[1]))
    for cell in range(len(weights)):
        low, high = (
            below[cell] * count / (members + 1),
            (below[cell] + tied[cell] + 1) * count / (members + 1),
        )
        for index in range(int(low), min(int(np.ceil(high)), count)):
            share = (min(high, index + 1) - max(low, index)) / (high - low)
            for region in range(weights.shape[1]):
                result[index, region] += share * weights[cell, region]
    return result.T


@numba.njit(cache=True, nogil=True)
def forecast_index(members: Array, climate: Array) -> Array:
    """The EFI of each row, from sorted (cell, member) and (cell, sample)."""
    size, samples = members.shape[1], climate.shape[1]
    p = np.linspace(0.0, 1.0, samples)
    # The integrals of 1 and of p over sqrt(p (1 - p)), between neighbouring samples.
    angle = np.arcsin(np.sqrt(p))
    flat, sloped = np.diff(2 * angle), np.diff(angle - np.sqrt(p * (1 - p)))
    result = np.full(len(members), np.nan)
    for cell in range(len(members)):
        if np.isnan(members[cell, -1]) or np.isnan(climate[cell, -1]):
            continue
        under = np.searchsorted(members[cell], climate[cell], "left")
        share = (under + np.searchsorted(members[cell], climate[cell], "right")) / (2 * size)
        slope = np.diff(share) * (samples - 1)
        result[cell] = 2 / np.pi * np.sum((1 - slope) * sloped - (share[:-1] - slope * p[:-1]) * flat)
    return result
