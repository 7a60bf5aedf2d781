"""Judges a service's own criteria, for a block of members.

Each condition is true, false or open, and "and" and "or" keep what is certain. So a forecast without lows still
rules out a criterion wherever its highs fall short. A day before the start that was not observed is in no run.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.products.counting.conditions import Occurrence
from heatcast_serving.products.counting.kernels import chance_above
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.definitions.criteria import Clause, Comparison


class _Verdict(NamedTuple):
    """Each is (day, member, row, column), from the days before the start on."""

    holds: Array
    may_hold: Array
    has_gap: Array  # in a value that it could depend on


def _in_any_window(by_first_day: Array, days: int) -> Array:
    inside = np.zeros((len(by_first_day) + days - 1, *by_first_day.shape[1:]), dtype=bool)
    for later in range(days):
        inside[later : later + len(by_first_day)] |= by_first_day
    return inside


def _combined(by_day: Array, days: int, combine: np.ufunc) -> Array:
    """For each window of so many days, by its first."""
    count = len(by_day) - days + 1
    return reduce(combine, (by_day[later : later + count] for later in range(days)))


def _means(by_day: Array, days: int) -> Array:
    if days == 1 or len(by_day) == 1:
        return by_day
    return (_combined(by_day.astype(np.float64), days, np.add) / days).astype(np.float32)


@dataclass(frozen=True)
class Criteria:
    local_climate: LocalClimate
    days: Days

    def of(self, criterion: Clause) -> Occurrence:
        before = self.local_climate.product_set.config.days_before
        holds, may_hold, has_gap = (part[before:] for part in self._judged(criterion))
        return (
            Occurrence(holds, ~has_gap, may_hold) if has_gap.any() else Occurrence(holds, np.ones((), bool))
        )

    def _forecast(self, quantity: str) -> Array:
        product_set = self.local_climate.product_set
        if (variable := product_set.variable_of(quantity)) is None:
            return np.full(self.days.lows.shape, np.nan, dtype=np.float32)
        if quantity == "mean":
            return self.days.daily_means(product_set)
        return self.days.lows if quantity == "low" else self.days.highs[variable]

    def _compared(self, comparison: Comparison, mean_days: int) -> _Verdict:
        observed, forecast = (
            self.local_climate.days_before[comparison.quantity],
            self._forecast(comparison.quantity),
        )
        before = len(observed)
        values = np.concatenate([np.broadcast_to(observed[:, None], (before, *forecast.shape[1:])), forecast])
        if comparison.quantity == "low" and np.any(self.days.is_first_night_past):
            np.copyto(values[before], self.local_climate.first_night, where=self.days.is_first_night_past)
        limits = self.local_climate.limit_of(comparison)[:, None]
        has_gap = np.isnan(values) | np.isnan(limits)
        np.copyto(values[:before], -np.inf, where=has_gap[:before])
        is_unobserved = _combined(np.isneginf(values), mean_days, np.logical_or)
        has_gap = _combined(has_gap, mean_days, np.logical_or) & ~is_unobserved
        values, limits = _means(values, mean_days), _means(limits, mean_days)
        holds = values >= limits if comparison.is_inclusive else values > limits
        return _Verdict(holds, holds | has_gap, has_gap)

    def _judged(self, clause: Clause | Comparison, mean_days: int = 1) -> _Verdict:
        """With `mean_days`, it is by the first day of each window."""
        if isinstance(clause, Comparison):
            return self._compared(clause, mean_days)
        parts = (
            self._judged(part, clause.days if clause.as_mean and clause.days > 1 else mean_days)
            for part in clause.parts
        )
        holds, may_hold, has_gap = zip(*parts, strict=True)
        join = np.logical_or if clause.is_any else np.logical_and
        verdict = _Verdict(reduce(join, holds), reduce(join, may_hold), reduce(np.logical_or, has_gap))
        if clause.days == 1:
            return verdict
        if not clause.as_mean:
            joins = np.logical_and, np.logical_and, np.logical_or
            verdict = _Verdict(
                *(_combined(part, clause.days, join) for part, join in zip(verdict, joins, strict=True))
            )
        return _Verdict(*(_in_any_window(part, clause.days) for part in verdict))


def climate_chance(local_climate: LocalClimate, clause: Clause | Comparison) -> Array:
    """(day, row, column): that of one day, if its conditions go together. It is NaN if one has no climate."""
    product_set = local_climate.product_set
    if isinstance(clause, Clause):
        chances = (climate_chance(local_climate, part) for part in clause.parts)
        return reduce(np.maximum if clause.is_any else np.minimum, chances)
    if (statistic := product_set.climate_name_of(clause.quantity)) is None:
        return np.full((product_set.days, *local_climate.shape), np.nan)
    limits = local_climate.limit_of(clause)[-product_set.days :]
    return chance_above(local_climate.distribution(statistic, with_trend=True), limits)
