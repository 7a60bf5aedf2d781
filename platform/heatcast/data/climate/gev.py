"""Return levels from each cell's yearly maxima, by the generalised extreme value distribution.

The levels are those of the likeliest distribution. Their interval is a bootstrap over the years. Refitting the
likelihood 200 times in a million cells would take hours, so each resample is fitted by its L-moments, which are one
matrix product for all cells. The shape is positive for a heavy tail, which is the opposite of SciPy's `c`.
"""

import math
from functools import cache

import numba
import numpy as np
from scipy.special import exprel, gamma

from heatcast.arrays import Array

PERIODS_YEARS = np.array([1.001, 1.05, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000])
ESTIMATES = ("low", "best", "high")  # the two ends are those of a 90% interval

_GUMBEL_VARIATES = -np.log(-np.log(1 - 1 / PERIODS_YEARS))
_RESAMPLES, _OUTSIDE_INTERVAL = 200, 10  # resamples in all, and beyond each end
_CELLS_AT_ONCE = 256
# A few decades can make any shape the likeliest, so it is kept between -0.8 and 0.4.
_MIDDLE_SHAPE, _SHAPE_REACH = -0.2, 0.6
_MOST_STEPS, _MOST_HALVINGS, _SMALL_GAIN = 80, 30, 1e-9
_LEAST_SPREAD = 1e-3


@numba.njit(cache=True, nogil=True)
def _misfit(parameters: Array, values: Array, years: Array, gradient: Array) -> float:
    """The negative log likelihood of (location, log scale, unbounded shape, slope). It fills in its gradient."""
    scale, squashed = math.exp(parameters[1]), math.tanh(parameters[2])
    shape = _MIDDLE_SHAPE + _SHAPE_REACH * squashed
    shape = shape if abs(shape) > 1e-6 else 1e-6
    total = len(values) * parameters[1]
    gradient[:] = 0
    for at in range(len(values)):
        standardised = (values[at] - parameters[0] - parameters[3] * years[at]) / scale
        room = 1 + shape * standardised
        if room <= 0:  # beyond the distribution's end
            return np.inf
        variate = math.log(room) / shape
        tail = math.exp(-variate)
        total += (1 + shape) * variate + tail
        by_variate = 1 + shape - tail
        gradient[0] -= by_variate / (room * scale)
        gradient[1] += 1 - by_variate * standardised / room
        gradient[2] += variate + by_variate * (standardised / room - variate) / shape
        gradient[3] -= by_variate * years[at] / (room * scale)
    gradient[2] *= _SHAPE_REACH * (1 - squashed**2)
    return float(total)


@numba.njit(cache=True, nogil=True)
def _likeliest(by_cell: Array, years: Array) -> Array:
    """(cell, parameter) from standardised (cell, year), by the method of Broyden, Fletcher, Goldfarb and Shanno."""
    fitted = np.empty((len(by_cell), 4))
    gradient, next_gradient = np.empty(4), np.empty(4)
    for cell in range(len(by_cell)):
        is_held = np.isfinite(by_cell[cell])
        values, held_years = by_cell[cell][is_held], years[is_held]
        parameters = np.array([-0.4, 0.0, 0.3, 0.0])  # nearly Gumbel's distribution, which allows any value
        inverse = np.eye(4) / len(values)
        misfit = _misfit(parameters, values, held_years, gradient)
        for _ in range(_MOST_STEPS):
            step = -(inverse * gradient).sum(axis=1)
            for _ in range(_MOST_HALVINGS):
                next_misfit = _misfit(parameters + step, values, held_years, next_gradient)
                if next_misfit < misfit:
                    break
                step /= 2
            if not next_misfit < misfit - _SMALL_GAIN:
                break
            change = next_gradient - gradient
            curvature, turned = (change * step).sum(), (inverse * change).sum(axis=1)
            if curvature > 0:
                weight = 1 + (change * turned).sum() / curvature
                for i in range(4):
                    for j in range(4):
                        crossed = turned[i] * step[j] + step[i] * turned[j]
                        inverse[i, j] += (weight * step[i] * step[j] - crossed) / curvature
            parameters += step
            misfit, gradient[:] = next_misfit, next_gradient
        fitted[cell] = parameters
    return fitted


def _levels(location: Array, scale: Array, shape: Array) -> Array:
    """(period, ...)"""
    variates = _GUMBEL_VARIATES.astype(shape.dtype).reshape(-1, *[1] * shape.ndim)
    shape = np.where(np.abs(shape) < 1e-4, 1e-4, shape)
    return np.asarray(location + scale / shape * np.expm1(shape * variates))


@cache
def _resampling(count: int) -> Array:
    """(figure, resample, rank): what turns so many sorted values into each resample's figures.

    They are its three probability-weighted moments, and how far a line through it rises from its middle to its end.
    The first resample is the values themselves.
    """
    ranks = np.random.default_rng(count).integers(count, size=(1 + _RESAMPLES, count))
    ranks[0] = position = np.arange(count)
    below, from_middle = position / (count - 1), position - position.mean()
    by_position = [np.ones(count), below, below * (position - 1) / (count - 2)]
    weights = np.zeros((4, *ranks.shape))
    for resample, drawn in enumerate(ranks):
        for figure, factors in enumerate(by_position):
            weights[figure, resample] = np.bincount(np.sort(drawn), factors / count, count)
        if resample:
            rise = from_middle * from_middle[-1] / (from_middle @ from_middle)
            weights[3, resample] = np.bincount(drawn, rise, count)
    return weights.astype(np.float32)


def _interval(ascending: Array, *, has_trend: bool) -> Array:
    """(2, period, cell): how far each end lies from the level, for (cell, year) with no gap. After Hosking (1985)."""
    mean, second, third, rise = ascending.astype(np.float32) @ _resampling(ascending.shape[1]).mT
    spread = np.maximum(2 * second - mean, _LEAST_SPREAD)
    skew = 2 / (3 + np.clip((6 * third - 6 * second + mean) / spread, -1, 1)) - math.log(2) / math.log(3)
    shape = np.clip(
        -7.859 * skew - 2.9554 * skew**2, _MIDDLE_SHAPE - _SHAPE_REACH, _MIDDLE_SHAPE + _SHAPE_REACH
    )
    shape = np.where(np.abs(shape) < 1e-3, 1e-3, shape)
    scale = spread / (math.log(2) * exprel(shape * math.log(2)) * gamma(1 - shape))
    location = mean - scale * (gamma(1 - shape) - 1) / shape + rise * has_trend
    levels = _levels(location, scale, shape)  # (period, cell, resample)
    errors = np.sort(levels[..., 1:], axis=-1) - levels[..., :1]
    down, up = np.abs(errors[..., _OUTSIDE_INTERVAL]), np.abs(errors[..., -1 - _OUTSIDE_INTERVAL])
    # No resample passes the hottest year, so the upper side alone would be too short.
    return np.stack([-down, np.maximum(down, up)])


def return_levels(maxima: Array, years: Array | None = None) -> Array:
    """(estimate, period, cell), from (year, cell). A year that is NaN is left out, and at least five must remain.

    With `years`, the location is a line through them, and the levels are those of the last.
    """
    centre, spread = np.nanmean(maxima, axis=0, dtype=np.float64), np.nanstd(maxima, axis=0) + _LEAST_SPREAD
    by_cell = np.ascontiguousarray(((maxima - centre) / spread).T)
    times = np.zeros(len(maxima)) if years is None else (years - years.mean()) / years.std()
    location, log_scale, unbounded, slope = _likeliest(by_cell, times).T
    shape = _MIDDLE_SHAPE + _SHAPE_REACH * np.tanh(unbounded)
    levels = np.repeat(_levels(location + slope * times[-1], np.exp(log_scale), shape)[None], 3, axis=0)

    residuals = np.sort(by_cell - slope[:, None] * times, axis=1)  # gaps sort last
    counts = np.isfinite(residuals).sum(axis=1)
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        for cells in np.array_split(alike, math.ceil(len(alike) / _CELLS_AT_ONCE)):
            levels[::2, :, cells] += _interval(residuals[cells, :count], has_trend=years is not None)
    return np.asarray(centre + spread * np.maximum.accumulate(levels, axis=1), dtype=np.float32)


@np.errstate(divide="ignore", invalid="ignore")
def return_periods(levels: Array, values: Array) -> Array:
    """In years, for values (..., *grid) and the levels (period, *grid). It stops at 1 and at the longest period."""
    variate = np.full(values.shape, _GUMBEL_VARIATES[0], dtype=np.float32)
    for lower, upper, width in zip(levels[:-1], levels[1:], np.diff(_GUMBEL_VARIATES).tolist(), strict=True):
        variate += width * np.clip((values - lower) / np.maximum(upper - lower, 1e-4), 0, 1)
    return np.asarray((-1 / np.expm1(-np.exp(-variate))).round(1))
