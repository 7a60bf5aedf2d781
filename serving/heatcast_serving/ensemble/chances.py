"""Turns a share of members into a chance that can be taken at face value, and fits that to validation cases."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from heatcast.arrays import Array
from heatcast.config import Config

_SHARE_BINS = 18  # none of the members, all of them, and 16 in between
_CLIMATE_EDGES = np.array([0.5, 1.5, 2.5, 4.5, 8.5, 16.5, 28.5, 38.5]) / 40
_BINS = _SHARE_BINS * (len(_CLIMATE_EDGES) + 1)
_LEAST_CLIMATE_CHANCE = 0.004  # for an event that the climate's 40 values never reach
_CASES_IN_A_MAP = 300  # neighbouring cells share their weather, so a map of the land is worth about so many
_AS_COUNTED = np.array([0.0, 1.0, 1.0, 2.0, 0.0])


def _predictors(share: Array, climate: Array, members: int) -> list[Array]:
    """The climate votes like one more member, so that no share is quite 0 or 1."""
    climate = np.clip(climate, _LEAST_CLIMATE_CHANCE, 1 - _LEAST_CLIMATE_CHANCE)
    share = (members * share + climate) / (members + 1)
    few, many = np.log(share) - share, -np.log1p(-share) - share  # both rise with it, each steeply at one end
    return [np.ones_like(share), few, many, share, np.log(climate / (1 - climate))]


class ChanceFit(Config):
    """log odds = a + b (log s - s) - c (log(1 - s) + s) + d s + e x the climate's log odds, for a share s.

    Where the members know nothing, b, c and d fall to 0 and the chance is the climate's.
    """

    members: int  # that it was fitted with
    weights: tuple[tuple[float, ...], ...]  # a to e for each day. Later days take the last

    def chances(self, shares: Array, climate: Array, members: int) -> Array:
        """All are (day, ...). The result is rounded to 0.001, so the many tiny chances compress as zeros."""
        result = np.empty(shares.shape, dtype=np.float32)
        for day in range(len(shares)):
            weights = self.weights[min(day, len(self.weights) - 1)]
            predictors = _predictors(shares[day], climate[day].astype(np.float32), min(members, self.members))
            result[day] = expit(
                sum(weight * predictor for weight, predictor in zip(weights, predictors, strict=True))
            )
        return result.round(3)


def binned_cases(shares: Array, climate: Array, outcomes: Array, areas: Array) -> Array:
    """(day, sum, bin) from (day, row, column): the area, and its sums of the outcome, the share and the climate."""
    is_known = np.isfinite(shares) & np.isfinite(outcomes) & np.isfinite(climate)
    share_bins = np.where(is_known, np.ceil(shares * (_SHARE_BINS - 2)) + (shares == 1), 0).astype(np.int64)
    bins = share_bins + _SHARE_BINS * np.searchsorted(_CLIMATE_EDGES, climate)
    sums = np.zeros((len(shares), 4, _BINS))
    for day, known in enumerate(is_known):
        for number, values in enumerate((1.0, outcomes[day][known], shares[day][known], climate[day][known])):
            sums[day, number] = np.bincount(bins[day][known], areas[known] * values, _BINS)
    return sums


def fit_chances(sums: Array, starts: int, members: int) -> ChanceFit:
    """From the `binned_cases` of so many starts, added up."""
    by_day = [_fit_day(day_sums, starts, members) for day_sums in sums]
    return ChanceFit(members=members, weights=[weights.round(4).tolist() for weights in by_day])


def _fit_day(sums: Array, starts: int, members: int) -> Array:
    """The likeliest weights. Where events are few, a prior keeps them near the plain count's."""
    area, events, share, climate = sums[:, sums[0] > 0]
    if not (events.any() or share.any()):  # the event neither came nor was forecast
        return _AS_COUNTED
    design = np.column_stack(_predictors(np.clip(share / area, 0, 1), climate / area, members))
    cases_per_area = _CASES_IN_A_MAP * starts / area.sum()

    def cost(weights: Array) -> tuple[float, Array]:
        log_odds, from_prior = design @ weights, weights - _AS_COUNTED
        misfit = cases_per_area * (area @ np.logaddexp(0, log_odds) - events @ log_odds)
        slope = cases_per_area * design.T @ (area * expit(log_odds) - events)
        return misfit + from_prior @ from_prior / 2, slope + from_prior

    more_members_never_lower_it = [(None, None), (0, None), (0, None), (0, None), (None, None)]
    return np.asarray(minimize(cost, _AS_COUNTED, jac=True, bounds=more_members_never_lower_it).x)
