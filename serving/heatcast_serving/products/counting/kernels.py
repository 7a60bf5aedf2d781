"""Compiled loops over a climate's distribution, which is never built: it is 40 fields for each day.

The distribution is `mean + std x anomaly`, with the standardised anomalies ascending along their first axis.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import ndtr, ndtri

from heatcast.arrays import Array
from heatcast.data.climate.climatology import QUANTILE_LEVELS

_TAIL_DEVIATIONS = np.array([2.6, 3.3, 4.0])  # the last stands for the climate's record
_TAIL_SLOPE_SAMPLES = 5
_CELLS_AT_ONCE = 512  # so that the innermost loops stay in the fastest cache


class Distribution(NamedTuple):
    """A climate's equally likely values on some days."""

    mean: Array  # (day, row, column)
    std: Array  # (day, row, column)
    anomalies: Array  # (sample, row, column)

    def flat(self) -> tuple[Array, Array, Array]:
        return _flat(self.mean), _flat(self.std), _flat(self.anomalies)


def _flat(fields: Array) -> Array:
    """Contiguous float32 with rows and columns as one axis. It is writable, or numba would compile again."""
    return np.require(fields, np.float32, ["C", "W"]).reshape(
        *fields.shape[:-2], math.prod(fields.shape[-2:])
    )


@numba.njit(cache=True, nogil=True)
def _weights_above(
    values: Array, mean: Array, std: Array, anomalies: Array, weights: Array, tie: float
) -> Array:
    """(day, cell): for values (day, member, cell), the weights of the samples above each, summed over members."""
    days, members, cells = values.shape
    total = np.zeros((days, cells))
    sample, count = np.empty(_CELLS_AT_ONCE, np.float32), np.empty(_CELLS_AT_ONCE, np.float32)
    above_share, tie_share = np.float32(1 - tie), np.float32(tie)
    for first in range(0, cells, _CELLS_AT_ONCE):
        last = min(first + _CELLS_AT_ONCE, cells)
        for day in range(days):
            means_here, stds_here, totals_here = (
                mean[day, first:last],
                std[day, first:last],
                total[day, first:last],
            )
            for rank in range(len(weights)):
                anomaly, weight = anomalies[rank, first:last], weights[rank]
                for cell in range(last - first):
                    sample[cell] = means_here[cell] + stds_here[cell] * anomaly[cell]
                    count[cell] = 0
                for member in range(members):
                    member_values = values[day, member, first:last]
                    for cell in range(last - first):
                        is_above, is_not_below = (
                            sample[cell] > member_values[cell],
                            sample[cell] >= member_values[cell],
                        )
                        count[cell] += above_share * np.float32(is_above) + tie_share * np.float32(
                            is_not_below
                        )
                for cell in range(last - first):
                    totals_here[cell] += weight * count[cell]
    return total


def chance_above(climate: Distribution, limit: Array | float) -> Array:
    """(day, row, column): the share of the climate's values above a limit."""
    samples = len(climate.anomalies)
    limits = _flat(np.broadcast_to(limit, climate.mean.shape))[:, None]
    counts = _weights_above(limits, *climate.flat(), np.ones(samples), 0.0)
    return np.where(np.isnan(climate.mean + limit), np.nan, counts.reshape(climate.mean.shape) / samples)


def _with_tails(anomalies: Array) -> Array:
    """The climate's values stop at the middle of their outermost shares, so each tail is continued as a normal one."""
    known = ndtri(QUANTILE_LEVELS)
    beyond = (_TAIL_DEVIATIONS - known[-1]) / (known[-1] - known[-1 - _TAIL_SLOPE_SAMPLES])
    upper = anomalies[-1] + np.multiply.outer(beyond, anomalies[-1] - anomalies[-1 - _TAIL_SLOPE_SAMPLES])
    lower = anomalies[0] + np.multiply.outer(beyond[::-1], anomalies[0] - anomalies[_TAIL_SLOPE_SAMPLES])
    return np.concatenate([lower, anomalies, upper], dtype=np.float32)


def _index_weights() -> Array:
    """The extreme forecast index is 1 less the share of members below each sample, times these weights.

    The index is (2 / pi) x the integral of (p - F(p)) / sqrt(p (1 - p)), with F linear between samples.
    """
    upper_tail = np.r_[ndtr(_TAIL_DEVIATIONS[:-1]), 1]
    p = np.concatenate([1 - upper_tail[::-1], QUANTILE_LEVELS, upper_tail])
    angle = np.arcsin(np.sqrt(p))
    # The integrals of 1 and of p over sqrt(p (1 - p)), between neighbouring samples.
    flat, sloped = np.diff(2 * angle), np.diff(angle - np.sqrt(p * (1 - p)))
    to_upper = (sloped - p[:-1] * flat) / np.diff(p)
    to_lower = flat - to_upper
    return np.asarray(2 / np.pi * (np.r_[to_lower, 0] + np.r_[0, to_upper]))


def summed_forecast_index(climate: Distribution, members: Array) -> Array:
    """(day, row, column): the extreme forecast index of (day, member, row, column), summed over those with a value.

    The index is a mean over members, so the results for blocks of them add up.
    """
    continued = climate._replace(anomalies=_with_tails(climate.anomalies))
    below = _weights_above(_flat(members), *continued.flat(), _index_weights(), 0.5).reshape(
        climate.mean.shape
    )
    return np.where(np.isnan(climate.mean), np.nan, np.isfinite(members).sum(axis=1) - below)


@numba.njit(cache=True, nogil=True)
def _from_the_top(mean: Array, std: Array, anomalies: Array, skipped: int) -> Array:
    """(2, cell): the two highest values of all days together, once so many higher ones are skipped."""
    days, cells = mean.shape
    two_highest = np.empty((2, cells), np.float32)
    ranks, highest = np.empty(days, np.int64), np.empty(days, np.float32)  # of what is left of each day
    for cell in range(cells):
        for day in range(days):
            ranks[day] = len(anomalies) - 1
            highest[day] = mean[day, cell] + std[day, cell] * anomalies[-1, cell]
        for taken in range(skipped + 2):
            best, value = 0, highest[0]
            for day in range(1, days):
                is_higher = highest[day] > value
                best = day if is_higher else best
                value = highest[day] if is_higher else value
            if taken >= skipped:
                two_highest[taken - skipped, cell] = value
            ranks[best] -= 1
            if ranks[best] < 0:
                highest[best] = -np.inf
            else:
                highest[best] = mean[best, cell] + std[best, cell] * anomalies[ranks[best], cell]
    return two_highest


@np.errstate(invalid="ignore")  # a cell with no climate gives NaN
def pooled_quantile(climate: Distribution, level: float) -> Array:
    """(row, column): a high quantile of all days' values together, as `np.quantile` defines it."""
    last = len(climate.mean) * len(climate.anomalies) - 1
    below, fraction = divmod(level * last, 1)
    upper, lower = _from_the_top(*climate.flat(), last - int(below) - 1)
    return np.asarray((lower + fraction * (upper - lower)).reshape(climate.mean.shape[1:]))


def warm_up() -> None:
    """Compile the kernels into numba's cache, so that the workers do not all do it at once."""
    climate = Distribution(
        np.ones((2, 2, 2)), np.ones((2, 2, 2)), np.ones((len(QUANTILE_LEVELS), 2, 2), np.float32)
    )
    chance_above(climate, 0.0)
    summed_forecast_index(climate, np.ones((2, 2, 2, 2), np.float32))
    pooled_quantile(climate, 0.5)
