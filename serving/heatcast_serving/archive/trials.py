"""Chooses a lead's design, and the weights of several ensembles, on starts that are held out in turn."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from heatcast.arrays import Array
from heatcast.times import DAY, hours, year_fraction
from heatcast.verify.intervals import estimates
from heatcast_serving.calibration.emos import Cases, Design, Pool, coupled, harmonics, moments, shape_of
from heatcast_serving.calibration.from_archive import Estimate, LeadSkill
from heatcast_serving.calibration.pooling import pooled

FOLDS = 5
_DAYS_FOR_SEASONS = 700
_WORTH_MORE_TERMS = 0.998  # of the simpler design's CRPS
_LEAST_GAIN = 0.01  # at the interval's low end. With none, one of many leads would gain by chance
_MOST_RUNS = 100


def _folds(starts: int) -> Iterator[Array]:
    """Whether each start is held out. A fold is one stretch of time, since following days share their weather."""
    fold_of_start = np.arange(starts) * FOLDS // starts
    return (fold_of_start == fold for fold in range(FOLDS))


@np.errstate(invalid="ignore", divide="ignore")
def _crps_terms(members: Array, truth: Array) -> tuple[Array, Array]:
    """(start, place): the mean distance to the truth, and half the mean distance between two members."""
    ordered = np.sort(members - truth[:, None], axis=1)
    count = np.isfinite(ordered).sum(axis=1)
    rank_weights = (2 * np.arange(members.shape[1]) + 1)[:, None] - count[:, None]
    return np.nansum(np.abs(ordered), axis=1) / count, np.nansum(rank_weights * ordered, axis=1) / count**2


def _crps(members: Array, truth: Array) -> Array:
    return np.asarray(np.subtract(*_crps_terms(members, truth)))


@np.errstate(invalid="ignore", divide="ignore")
def _gain(scores: Array, reference: Array) -> Estimate:
    """1 - scores / reference with its interval, from (start, ...) of each."""
    is_known = np.isfinite(scores + reference)
    by_start = np.array(
        [np.where(is_known, part, 0).reshape(len(part), -1).sum(axis=1) for part in (scores, reference)]
    )
    by_start = by_start[:, is_known.reshape(len(is_known), -1).any(axis=1)]
    runs = np.array(
        [run.sum(axis=1) for run in np.array_split(by_start, min(by_start.shape[1], _MOST_RUNS), axis=1)]
    )
    estimate = estimates(lambda counts: {"": 1 - (counts @ runs[:, 0]) / (counts @ runs[:, 1])}, len(runs))[
        ""
    ]
    value, low, high = (float(part) if np.isfinite(part) else None for part in estimate)
    return value, low, high


def _is_clear(gain: Estimate) -> bool:
    return (gain[1] or 0) > _LEAST_GAIN


def _normal_crps(error: Array, sigma: Array) -> Array:
    z = error / sigma
    return np.asarray(
        sigma * (z * (2 * special.ndtr(z) - 1) + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi))
    )


def _climate_crps(cases: Cases) -> Array:
    """Of a normal distribution round each place's seasonal mean. It is fitted on these very cases, which favours it."""
    basis, is_known = harmonics(cases.season, 2), cases.is_known
    gram = np.einsum("sp,si,sj->pij", is_known, basis, basis) + np.diag([1e-9, 0.05, 0.05, 16, 16])
    terms = np.linalg.solve(gram, (np.where(is_known, cases.truth, 0).T @ basis)[..., None])[..., 0]
    error = np.where(is_known, cases.truth - basis @ terms.T, np.nan)
    variance = np.nansum(error**2, axis=0) / np.maximum(is_known.sum(axis=0), 1)
    return _normal_crps(error, np.sqrt(np.maximum(variance, 1e-12)))


def cases_of(starts: Array, lead_hours: int, members: Array, truth: Array) -> Cases:
    return Cases(year_fraction(starts + hours(lead_hours)), *moments(members), truth.astype(np.float64))


def _held_out(cases: Cases, design: Design) -> tuple[Array, Array]:
    mean, sigma = np.full((2, *cases.truth.shape), np.nan)
    for is_out in _folds(len(cases.season)):
        if (rest := cases.of_starts(~is_out)).is_known.any():
            mean[is_out], sigma[is_out] = (
                Pool.of(rest, design).fit(rest).distribution(*cases.of_starts(is_out)[:3])
            )
    return mean, sigma


class Trial(NamedTuple):
    skill: LeadSkill
    pool: Pool | None  # None if nothing gains
    shape: Array


def tried(
    starts: Array, lead_hours: int, ensembles: Sequence[Array], weights: Sequence[float], truth: Array
) -> Trial | None:
    """The simplest design that is as good as any. None if the lead has no case."""
    members = pooled(ensembles, weights)
    cases = cases_of(starts, lead_hours, members, truth)
    if not cases.is_known.any():
        return None
    truth = np.where(cases.is_known, truth, np.float32(np.nan))
    designs: list[Design] = ["pooled", "by place"]
    if np.ptp(starts[cases.is_known.any(axis=1)]) >= _DAYS_FOR_SEASONS * DAY:
        designs.append("by place and season")
    distance, pairs = _crps_terms(members, truth)
    chosen, least, best_shape = designs[0], np.full(truth.shape, np.inf), np.empty(0)
    for design in designs:
        mean, sigma = _held_out(cases, design)
        shape = shape_of((truth - mean) / sigma)
        crps = _crps(coupled(members, mean, sigma, shape), truth)
        if np.nanmean(crps) < _WORTH_MORE_TERMS * np.nanmean(least):
            chosen, least, best_shape = design, crps, shape
    # Evenly spaced members gain about this much on a perfect ensemble too, so it is no lesson of the archive's.
    by_spacing = pairs / max(2 * (members.shape[1] - 1), 1)
    gains = _is_clear(_gain(least, distance - pairs - by_spacing))
    crps, raw = least if gains else distance - pairs, _crps(pooled(ensembles), truth)
    skill = LeadSkill(
        lead_hours=lead_hours,
        design=chosen if gains else None,
        cases=int(cases.is_known.sum()),
        raw_crps=float(np.nanmean(raw)),
        crps=float(np.nanmean(crps)),
        gain=_gain(crps, raw),
        skill=_gain(crps, _climate_crps(cases)),
    )
    return Trial(skill, Pool.of(cases, chosen) if gains else None, best_shape)


def better_weights(ensembles: Sequence[Array], truth: Array) -> tuple[float, ...]:
    """Those of least CRPS, if they clearly beat equal ones. The CRPS of a mixture is a quadratic in its weights."""
    count = len(ensembles)
    distances, pairs = np.zeros((*truth.shape, count)), np.zeros((*truth.shape, count, count))
    for at, members in enumerate(ensembles):
        distances[..., at], pairs[..., at, at] = _crps_terms(members, truth)
    for first, second in combinations(range(count), 2):
        sizes = [np.isfinite(ensembles[at]).sum(axis=1) for at in (first, second)]
        joined = _crps_terms(np.concatenate([ensembles[first], ensembles[second]], axis=1), truth)[1]
        across = (
            joined * sum(sizes) ** 2
            - pairs[..., first, first] * sizes[0] ** 2
            - pairs[..., second, second] * sizes[1] ** 2
        )
        pairs[..., first, second] = pairs[..., second, first] = across / np.maximum(
            2 * sizes[0] * sizes[1], 1
        )
    is_known, equal = np.asarray(np.isfinite(distances).all(axis=-1)), np.full(count, 1 / count)
    if not is_known.any():
        return ()

    def fitted(is_used: Array) -> Array:
        if not is_used.any():
            return equal
        linear, quadratic = distances[is_used].mean(axis=0), pairs[is_used].mean(axis=0)
        sums_to_one = optimize.LinearConstraint(np.ones(count), 1, 1)
        return np.asarray(
            optimize.minimize(
                lambda w: linear @ w - w @ quadratic @ w,
                equal,
                bounds=[(0, 1)] * count,
                constraints=sums_to_one,
            ).x
        )

    def crps(weights: Array) -> Array:
        return np.asarray(distances @ weights - pairs @ weights @ weights)

    held_out = np.full(truth.shape, np.nan)
    for is_out in _folds(len(truth)):
        held_out[is_out] = crps(fitted(is_known & ~is_out[:, None]))[is_out]
    return tuple(fitted(is_known).round(2).tolist()) if _is_clear(_gain(held_out, crps(equal))) else ()
