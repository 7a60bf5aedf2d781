"""95% intervals from a circular block bootstrap over start times."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from heatcast.arrays import Array

# From how often each start counts, (resample, start), to metrics with the resamples first.
Estimator = Callable[[Array], dict[str, Array]]

RESAMPLES = 400
_FEWEST_STARTS = 4
_AT_ONCE = 50


class IntervalEstimate(NamedTuple):
    value: Array
    low: Array
    high: Array


def _block_counts(starts: int, block: int, rng: np.random.Generator) -> Array:
    firsts = rng.integers(starts, size=(RESAMPLES, math.ceil(starts / block), 1))
    drawn = ((firsts + np.arange(block)) % starts).reshape(RESAMPLES, -1)[:, :starts]
    return np.stack([np.bincount(row, minlength=starts) for row in drawn]).astype(np.float64)


def _in_parts(estimator: Estimator, counts: Array) -> dict[str, Array]:
    parts = [estimator(counts[first : first + _AT_ONCE]) for first in range(0, len(counts), _AT_ONCE)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _widening(left_out: Array, block: int) -> Array:
    """Plain block-bootstrap intervals are too narrow on a short or autocorrelated series.

    This allows for the few blocks (Student's t) and for the correlation that their ends cut, taking each
    metric's leave-one-out series as first-order autoregressive.
    """
    starts = len(left_out)
    series = left_out - left_out.mean(axis=0)
    correlation = np.nan_to_num((series[1:] * series[:-1]).sum(axis=0) / (series**2).sum(axis=0))
    rho = np.clip(correlation + (1 + 3 * correlation) / starts, 0, 0.9)
    captured = (1 - 2 * rho * (1 - rho**block) / ((1 - rho**2) * block)) * (1 - block / starts)
    student = special.stdtrit(1.5 * (starts / block - 1), 0.975) / special.ndtri(0.975)
    return np.asarray(student / np.sqrt(captured))


def _quantiles(samples: Array, levels: tuple[float, ...]) -> list[Array]:
    """Of the finite samples, or NaN where under nine in ten are."""
    ordered = np.sort(np.where(np.isfinite(samples), samples, np.nan), axis=0)
    finite = np.isfinite(ordered).sum(axis=0)
    ranks = (np.rint(level * np.maximum(finite - 1, 0)).astype(np.int64) for level in levels)
    return [
        np.where(finite >= 0.9 * len(samples), np.take_along_axis(ordered, at[None], 0)[0], np.nan)
        for at in ranks
    ]


def _block_length(starts: int) -> int:
    return max(1, min(round(starts**0.5), starts // _FEWEST_STARTS))


def resamples(
    estimator: Estimator, starts: int, *, seed: int = 0, block: int | None = None
) -> dict[str, Array]:
    """Each metric on all the starts, with each left out, and on each resample. Starts must be in order of time.

    Every system gets the same resamples, so the difference of two results is that of a paired test.
    """
    counts = [np.ones((1, starts))]
    if starts >= _FEWEST_STARTS:
        counts += [
            1 - np.eye(starts),
            _block_counts(starts, block or _block_length(starts), np.random.default_rng(seed)),
        ]
    return _in_parts(estimator, np.concatenate(counts))


def interval(resampled: Array, starts: int, block: int | None = None) -> IntervalEstimate:
    """With too few starts the ends are NaN."""
    value = resampled[0]
    if starts < _FEWEST_STARTS:
        return IntervalEstimate(value, np.nan * value, np.nan * value)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, middle, high = _quantiles(resampled[1 + starts :], (0.025, 0.5, 0.975))
        widening = _widening(resampled[1 : 1 + starts], block or _block_length(starts))
        return IntervalEstimate(value, value + widening * (low - middle), value + widening * (high - middle))


def estimates(
    estimator: Estimator, starts: int, *, seed: int = 0, block: int | None = None
) -> dict[str, IntervalEstimate]:
    by_name = resamples(estimator, starts, seed=seed, block=block)
    return {name: interval(resampled, starts, block) for name, resampled in by_name.items()}
