"""Ensemble model output statistics (Gneiting et al. 2005), fitted by least CRPS at many places at once.

With m and s the members' mean and spread, the truth has the mean m + a + b m and the variance c² + d² s². Each
place's errors are first standardised, so that places can be pooled (Dabernig et al. 2017). A place's own terms are
then drawn towards the pooled ones, the more the fewer cases it has. Arrays of cases are (start, place).
"""

from dataclasses import dataclass, fields
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heatcast.arrays import Array

Design: TypeAlias = Literal["pooled", "by place", "by place and season"]

SHAPE_LEVELS = (np.arange(400) + 0.5) / 400
_MEAN_TERMS = 8  # a with two annual harmonics, and b with one
_TERMS = _MEAN_TERMS + 6  # and the logarithms of c and d, with one each
_IS_SEASONAL = ~np.isin(np.arange(_TERMS), (0, 5, 8, 11))
_NEUTRAL = np.where(np.isin(np.arange(_TERMS), (8, 11)), np.log(0.7), 0.0)
# How many cases a prior counts for.
_NEUTRAL_CASES, _POOLED_CASES, _POOLED_SCALE_CASES = 3, 30, 10
_CASES_FOR_A_SHAPE = 500
_CASES_A_WEATHER = 3  # errors on following days are alike
_MOST_STEPS = 25
_SQRT_PI = np.sqrt(np.pi)


class Cases(NamedTuple):
    season: Array  # (start,): the fraction of the year
    mean: Array
    spread: Array
    truth: Array

    @property
    def is_known(self) -> Array:
        return np.asarray(np.isfinite(self.mean + self.truth))

    def of_starts(self, starts: Array) -> "Cases":
        return Cases(*(part[starts] for part in self))

    def of_places(self, places: Array) -> "Cases":
        return Cases(self.season, *(part[:, places] for part in self[1:]))


def moments(members: Array) -> tuple[Array, Array]:
    """The mean and the spread of (start, member, place), without missing members. An ensemble must keep two."""
    is_known = np.isfinite(members)
    count = is_known.sum(axis=1)
    mean = np.where(is_known, members, 0).sum(axis=1, dtype=np.float64) / np.maximum(count, 1)
    squares = np.where(is_known, members - mean[:, None].astype(members.dtype), 0) ** 2
    spread = np.sqrt(squares.sum(axis=1, dtype=np.float64) / np.maximum(count - 1, 1))
    return np.where(count >= min(2, members.shape[1]), mean, np.nan), spread


def harmonics(season: Array, count: int) -> Array:
    """(start, term): a constant, and the cosine and the sine of each."""
    angles = 2 * np.pi * season[:, None] * np.arange(1, count + 1)
    return np.column_stack(
        [np.ones(len(season)), np.stack([np.cos(angles), np.sin(angles)], -1).reshape(-1, 2 * count)]
    )


@dataclass(frozen=True)
class Emos:
    """The fit at one lead. Each array has the places first, and is NaN for a place that had no case."""

    bias: Array  # the truth less the members' mean
    scale: Array  # of the errors that remain
    usual: Array  # the mean of the members' mean
    variability: Array  # and its standard deviation
    terms: Array  # (place, term)

    def __getitem__(self, places: Array | slice) -> "Emos":
        return Emos(*(getattr(self, field.name)[places] for field in fields(self)))

    def distribution(self, season: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
        """The truth's mean and standard deviation."""
        annual, terms = harmonics(season, 2), self.terms.T
        first = annual[:, :3]
        shift = annual @ terms[:5] + first @ terms[5:8] * (mean - self.usual) / self.variability
        variance = (
            np.exp(2 * first @ terms[8:11]) * self.scale**2 + np.exp(2 * first @ terms[11:]) * spread**2
        )
        return mean + self.bias + self.scale * shift, np.sqrt(variance)


class _Standardised(NamedTuple):
    """Each is (place, start, ...), and zero where a case is missing."""

    predictors: Array  # of the mean
    annual: Array  # those of the variance
    variance: Array  # of the members
    error: Array
    is_known: Array

    @classmethod
    def of(cls, cases: Cases, fit: Emos) -> "_Standardised":
        def by_place(values: Array) -> Array:
            return np.where(cases.is_known, values, 0).T

        anomaly = by_place((cases.mean - fit.usual) / fit.variability)
        annual = np.broadcast_to(harmonics(cases.season, 2), (*anomaly.shape, 5))
        predictors = np.concatenate([annual, annual[..., :3] * anomaly[..., None]], axis=-1)
        error = by_place((cases.truth - cases.mean - fit.bias) / fit.scale)
        return cls(
            predictors, annual[..., :3], by_place((cases.spread / fit.scale) ** 2), error, cases.is_known.T
        )

    def as_one_place(self) -> "_Standardised":
        return _Standardised(*(part[self.is_known][None] for part in self))


def _least_crps(cases: _Standardised, prior: Array, prior_cases: float, is_free: Array) -> Array:
    """(place, term), by Fisher scoring. Terms that are not free keep the prior's values."""
    terms = np.tile(prior, (len(cases.error), 1))
    ridge = prior_cases / _SQRT_PI

    def step(part: slice, predictors: Array, slope: Array, curvature: Array) -> float:
        free = np.arange(_TERMS)[part][is_free[part]]
        predictors = predictors[..., is_free[part]]
        gradient = ((slope * cases.is_known)[:, None] @ predictors)[:, 0] + ridge * (terms - prior)[:, free]
        hessian = (predictors * (curvature * cases.is_known)[..., None]).swapaxes(1, 2) @ predictors
        change = np.linalg.solve(hessian + ridge * np.eye(len(free)), gradient[..., None])[..., 0]
        terms[:, free] -= change / np.maximum(1, 2 * np.abs(change).max(axis=1, keepdims=True))
        return float(np.abs(change).max(initial=0))

    for _ in range(_MOST_STEPS):
        constant = np.exp(2 * cases.annual @ terms[:, 8:11, None])[..., 0]
        from_spread = np.exp(2 * cases.annual @ terms[:, 11:, None])[..., 0] * cases.variance
        sigma = np.sqrt(constant + from_spread)
        z = (cases.error - (cases.predictors @ terms[:, :_MEAN_TERMS, None])[..., 0]) / sigma
        by_sigma = np.concatenate(
            [cases.annual * (part / sigma)[..., None] for part in (constant, from_spread)], -1
        )
        curvature = 1 / (sigma * _SQRT_PI)
        slope_by_sigma = (np.sqrt(2) * np.exp(-z * z / 2) - 1) / _SQRT_PI
        largest_change = max(
            step(slice(_MEAN_TERMS), cases.predictors, 1 - 2 * special.ndtr(z), curvature),
            step(slice(_MEAN_TERMS, None), by_sigma, slope_by_sigma, curvature / 2),
        )
        if largest_change < 5e-3:
            break
    return terms


def _mean_and_variance(values: Array, is_known: Array) -> tuple[Array, Array]:
    count = np.maximum(is_known.sum(axis=0), 1)
    mean = np.where(is_known, values, 0).sum(axis=0) / count
    return mean, (np.where(is_known, values - mean, 0) ** 2).sum(axis=0) / np.maximum(count - 1, 1)


@dataclass(frozen=True)
class Pool:
    """What all places have in common, from a sample of them."""

    design: Design
    bias: float
    variance_of_biases: float
    error_variance: float
    forecast_variance: float
    terms: Array

    @classmethod
    def of(cls, cases: Cases, design: Design) -> "Pool":
        count = cases.is_known.sum(axis=0)
        biases, variances = _mean_and_variance(cases.truth - cases.mean, cases.is_known)
        weights = count / max(count.sum(), 1)
        bias, error_variance = float(weights @ biases), max(float(weights @ variances), 1e-6)
        by_chance = _CASES_A_WEATHER * error_variance * np.count_nonzero(count) / max(count.sum(), 1)
        between = max(float(weights @ (biases - bias) ** 2) - by_chance, 0.01 * error_variance)
        forecast_variance = max(
            float(weights @ _mean_and_variance(cases.mean, cases.is_known)[1]), error_variance
        )
        unfitted = cls(design, bias, between, error_variance, forecast_variance, _NEUTRAL)
        together = _Standardised.of(cases, unfitted._standardising(cases)).as_one_place()
        terms = _least_crps(together, _NEUTRAL, _NEUTRAL_CASES, unfitted._is_free)[0]
        return cls(design, bias, between, error_variance, forecast_variance, terms)

    @property
    def _is_free(self) -> Array:
        return ~_IS_SEASONAL | (self.design == "by place and season")

    def _standardising(self, cases: Cases) -> Emos:
        count = cases.is_known.sum(axis=0)
        biases, variances = _mean_and_variance(cases.truth - cases.mean, cases.is_known)
        usual, forecast_variances = _mean_and_variance(cases.mean, cases.is_known)

        def drawn_to(pooled: float, local: Array) -> Array:
            return np.asarray((count * local + _POOLED_SCALE_CASES * pooled) / (count + _POOLED_SCALE_CASES))

        variances = drawn_to(self.error_variance, variances)
        trust = count / (count + _CASES_A_WEATHER * variances / self.variance_of_biases)
        bias = np.where(count > 0, self.bias + trust * (biases - self.bias), np.nan)
        variability = np.sqrt(drawn_to(self.forecast_variance, forecast_variances))
        return Emos(bias, np.sqrt(variances), usual, variability, np.tile(self.terms, (len(count), 1)))

    def fit(self, cases: Cases) -> Emos:
        """At any places, whether the sample held them or not."""
        fit = self._standardising(cases)
        if self.design != "pooled":
            fit.terms[:] = _least_crps(_Standardised.of(cases, fit), self.terms, _POOLED_CASES, self._is_free)
        return fit


def shape_of(residuals: Array) -> Array:
    """The quantiles of standardised errors at `SHAPE_LEVELS`. Real errors have longer tails than normal ones."""
    residuals = residuals[np.isfinite(residuals)]
    if len(residuals) >= _CASES_FOR_A_SHAPE:
        return np.asarray(np.quantile(residuals, SHAPE_LEVELS))
    return np.asarray(special.ndtri(SHAPE_LEVELS) * (np.sqrt(np.mean(residuals**2)) if len(residuals) else 1))


def _evenly_likely(shape: Array, count: int) -> Array:
    """So many values, which are widened for the tails that lie beyond them."""
    values = np.interp((np.arange(count) + 0.5) / count, SHAPE_LEVELS, shape)
    if count == 1 or not values.std():
        return values
    widening = shape.std() / (values.std(ddof=1) * np.sqrt(1 + 1 / count))
    return np.asarray(values.mean() + widening * (values - values.mean()))


def coupled(members: Array, mean: Array, sigma: Array, shape: Array) -> Array:
    """Gives each of (start, member, place) the quantile at its own rank (Schefzik et al. 2013).

    A missing member stays missing, and a case that has no distribution keeps its members.
    """
    ranks = np.empty(members.shape, np.int32)
    np.put_along_axis(
        ranks, members.argsort(axis=1, kind="stable"), np.arange(members.shape[1])[:, None], axis=1
    )
    counts = np.isfinite(members).sum(axis=1)
    distinct, which = np.unique(counts, return_inverse=True)
    standardised = np.full((len(distinct), members.shape[1]), np.nan, np.float32)
    for row, count in zip(standardised, distinct, strict=True):
        row[:count] = _evenly_likely(shape, count) if count else ()
    result = standardised[which.reshape(counts.shape)[:, None], ranks]
    result *= sigma[:, None]
    result += mean[:, None]
    return np.where(np.isfinite(mean + sigma)[:, None], result, members)
