"""Compiled loops that give a score for each cell. `fused.py` sums scores over cells without keeping them."""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from heatcast.arrays import Array

_TILE = 64  # cells sorted side by side, in vector registers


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
def sorting_network(size: int) -> Array:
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


_inlined = numba.njit(cache=True, nogil=True, error_model="numpy", inline="always")


@_inlined
def _load(tile: Array, rows: Array, first: int) -> None:
    """Lanes past the last cell keep what they held, so that every other loop has a fixed length."""
    for number in range(len(rows)):
        source, row = rows[number, first : first + _TILE], tile[number]
        for lane in range(len(source)):
            row[lane] = source[lane]


@_inlined
def _store(out: Array, tile: Array, first: int) -> None:
    for number in range(len(out)):
        target, row = out[number, first : first + _TILE], tile[number]
        for lane in range(len(target)):
            target[lane] = row[lane]


@_inlined
def sort_lanes(tile: Array, network: Array, lanes: int) -> None:
    """Sort each column of (member, lane). A NaN only changes places, and then spoils its own cell's sums."""
    # Without adding this, the compiler stores only the lanes that change, which takes three times as long.
    zero = tile.dtype.type(0)
    for step in range(len(network)):
        low, high = tile[network[step, 0]], tile[network[step, 1]]
        for lane in range(lanes):
            a, b = low[lane], high[lane]
            low[lane] = (a if a < b else b) + zero
            high[lane] = (b if a < b else a) + zero


@_inlined
def _distances(tile: Array, observed: Array, floor: Array, distance: Array, pairs: Array) -> None:
    """The two terms of the CRPS of max(value, floor), from sorted members."""
    size, seen = len(tile), np.maximum(observed, floor)
    distance[:], pairs[:] = 0, 0
    for member in range(size):
        row, rank_weight = tile[member], 2.0 * member + 1 - size
        for lane in range(_TILE):
            gap = (floor[lane] if row[lane] < floor[lane] else np.float64(row[lane])) - seen[lane]
            distance[lane] += abs(gap)
            pairs[lane] += rank_weight * gap
    distance /= size
    pairs /= size**2


@_inlined
def _moments(tile: Array, observed: Array, error: Array, variance: Array) -> None:
    """Summed about the median, so that a large mean costs no digits."""
    size, middle = len(tile), tile[len(tile) // 2]
    error[:], variance[:] = 0, 0
    for member in range(size):
        row = tile[member]
        for lane in range(_TILE):
            gap = np.float64(row[lane]) - middle[lane]
            error[lane] += gap
            variance[lane] += gap * gap
    for lane in range(_TILE):
        variance[lane] = (variance[lane] - error[lane] ** 2 / size) / (size - 1) + 0.0 * observed[lane]
        error[lane] = error[lane] / size + (middle[lane] - observed[lane])


@_inlined
def _ranks(tile: Array, level: Array, below: Array, tied: Array) -> None:
    below[:], tied[:] = 0, 0
    for member in range(len(tile)):
        row = tile[member]
        for lane in range(_TILE):
            below[lane] += 1.0 if row[lane] < level[lane] else 0.0
            tied[lane] += 1.0 if row[lane] == level[lane] else 0.0


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _terms(members: Array, truth: Array, floors: Array, network: Array, crps_only: bool, out: Array) -> None:
    """Each floor gets a distance, pairs and the share above it. Then come error, variance, below and tied."""
    size, count = len(members), len(floors)
    tile, terms = np.zeros((size, _TILE), members.dtype), np.zeros((3 * count + 4, _TILE))
    observed, limits = np.zeros((1, _TILE)), np.zeros((count, _TILE))
    error, variance, below, tied = terms[-4], terms[-3], terms[-2], terms[-1]
    for first in range(0, members.shape[1], _TILE):
        _load(tile, members, first)
        _load(observed, truth, first)
        _load(limits, floors, first)
        sort_lanes(tile, network, _TILE)
        for number in range(count):
            _distances(tile, observed[0], limits[number], terms[number], terms[count + number])
        if not crps_only:
            _moments(tile, observed[0], error, variance)
            for number in range(1, count):
                _ranks(tile, limits[number], below, tied)
                for lane in range(_TILE):
                    above = 0.0 if np.isnan(limits[number, lane]) else size - below[lane] - tied[lane]
                    terms[2 * count + number, lane] = above / size + 0.0 * error[lane]
            _ranks(tile, observed[0], below, tied)
        _store(out, terms, first)


def _computed(members: Array, truth: Array, floors: Array, *, crps_only: bool) -> Array:
    dtype = np.float32 if members.dtype == np.float32 else np.float64
    out = np.empty((2 * len(floors) if crps_only else 3 * len(floors) + 4, *truth.shape))
    _terms(
        np.ascontiguousarray(members, dtype=dtype).reshape(len(members), truth.size),
        np.ascontiguousarray(truth, dtype=np.float64).reshape(1, truth.size),
        np.ascontiguousarray(floors, dtype=np.float64).reshape(len(floors), truth.size),
        sorting_network(len(members)),
        crps_only,
        out.reshape(len(out), truth.size),
    )
    return out


def crps_terms(members: Array, truth: Array, floor: Array | float) -> Array:
    """`distance` and `pairs` alone, of max(value, floor)."""
    return _computed(members, truth, np.full((1, *truth.shape), floor, np.float64), crps_only=True)


def ensemble_terms(members: Array, truth: Array, thresholds: Array | None = None) -> Terms:
    """For (member, *cells), (*cells) and (threshold, *cells). A NaN anywhere in a cell makes its scores NaN."""
    floors = np.array([np.full(truth.shape, -np.inf), *(() if thresholds is None else thresholds)])
    out = _computed(members, truth, floors, crps_only=False)
    distance, pairs, share = np.split(out[:-4], 3)
    error, variance, below, tied = out[-4:]
    return Terms(error, variance, distance[0], pairs[0], below, tied, distance[1:], pairs[1:], share[1:])


def crps_from(distance: Array, pairs: Array, members: int, *, fair: bool) -> Array:
    """The fair estimator is undefined for one member."""
    correction = 1.0 if not fair else members / (members - 1) if members > 1 else np.nan
    return np.asarray(distance - correction * pairs)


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
