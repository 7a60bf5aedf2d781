"""Works out the conditions that the table of events names, for a block of members.

A member counts for a day and a cell if it has every value that the condition could depend on there. That does not
depend on how hot it is, so leaving the others out biases no chance.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_, or_

import numpy as np

from heatcast.arrays import Array
from heatcast.heat.spells import Heatwaves, excess_heat_factor, heatwaves
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.definitions.events import Event

_EVERYWHERE = np.ones((), dtype=bool)


@dataclass(frozen=True)
class Occurrence:
    """Both are (day, member, row, column), but `is_known` is a single True if there is no gap."""

    holds: Array  # for certain, whatever the missing values are
    is_known: Array
    may_hold: Array | None = None  # for some missing values. Only a service's own criteria say

    def __and__(self, other: "Occurrence") -> "Occurrence":
        return Occurrence(self.holds & other.holds, self.is_known & other.is_known)

    def __or__(self, other: "Occurrence") -> "Occurrence":
        return Occurrence(self.holds | other.holds, self.is_known & other.is_known)


def above(values: Array, limit: Array | float) -> Occurrence:
    """A limit that is an array is (row, column) or (day, row, column)."""
    limits = np.asarray(limit)[..., None, :, :] if np.ndim(limit) else np.asarray(limit)
    has_gaps = np.isnan(values.sum()) or np.isnan(limits.sum())
    return Occurrence(values > limits, ~(np.isnan(values) | np.isnan(limits)) if has_gaps else _EVERYWHERE)


def _known_around(is_known: Array, days_before: int, days_after: int) -> Array:
    """Whether so many days on each side are known too, as far as the forecast has them."""
    if not is_known.ndim:
        return is_known
    days = range(len(is_known))
    return np.stack([is_known[max(0, day - days_before) : day + days_after + 1].all(axis=0) for day in days])


@dataclass(frozen=True)
class Conditions:
    local_climate: LocalClimate
    days: Days

    def of(self, event: Event) -> Occurrence:
        occurrence: Occurrence = reduce(and_, (getattr(self, name) for name in event.conditions))
        return occurrence

    def passing(self, product: str) -> Occurrence:
        variable, limit = self.local_climate.limits[product]
        return above(self.days.highs[variable], limit)

    @property
    def _run_days(self) -> int:
        return self.local_climate.product_set.config.heatwave_days

    def _runs(self, single_days: Occurrence, before: Array) -> Heatwaves:
        return heatwaves(self.days.highs["t2m"], single_days.holds, before[:, None], self._run_days)

    def _in_run(self, runs: Heatwaves, single_days: Occurrence) -> Occurrence:
        return Occurrence(
            runs.inside, _known_around(single_days.is_known, self._run_days - 1, self._run_days - 1)
        )

    def _beside_night_above(self, limit: Array | float) -> Occurrence:
        """Whether the night before each day, or the one after it, is so warm."""
        nights = above(self.days.lows, limit)
        holds, is_known = nights.holds.copy(), nights.is_known
        holds[:-1] |= nights.holds[1:]
        if is_known.ndim:
            is_known[0] |= self.days.is_first_night_past
        return Occurrence(holds, _known_around(is_known, 0, 1))

    @cached_property
    def hot(self) -> Occurrence:
        return self.passing("hot_day")

    @cached_property
    def heatwaves(self) -> Heatwaves:
        return self._runs(self.hot, self.local_climate.hot_before)

    @cached_property
    def in_heatwave(self) -> Occurrence:
        return self._in_run(self.heatwaves, self.hot)

    @cached_property
    def among_hottest_of_year(self) -> Occurrence:
        return above(self.days.highs["t2m"], self.local_climate.hottest_of_year)

    @property
    def long_or_dangerous(self) -> Occurrence:
        return self.in_heatwave | self.dangerous

    @property
    def without_relief(self) -> Occurrence:
        if not self.local_climate.product_set.has_nights:
            return self.dangerous
        return self._beside_night_above(self.local_climate.unusual_night)

    @cached_property
    def dangerous(self) -> Occurrence:
        never = Occurrence(np.zeros(self.days.lows.shape, dtype=bool), _EVERYWHERE)
        dangers = self.local_climate.product_set.dangers.items()
        return reduce(or_, (above(self.days.highs[name], limit) for name, limit in dangers), never)

    @cached_property
    def in_dangerous_spell(self) -> Occurrence:
        highs, dangers = self.local_climate.highs_before, self.local_climate.product_set.dangers
        before = np.zeros(highs["t2m"].shape, dtype=bool)
        for name, limit in dangers.items():
            before |= highs[name] > np.float64(limit)
        return self._in_run(self._runs(self.dangerous, before), self.dangerous)

    @property
    def beside_dangerous_night(self) -> Occurrence:
        return self._beside_night_above(self.local_climate.product_set.config.dangerous_night_kelvin)

    @property
    def hot_night(self) -> Occurrence:
        return above(self.days.lows, self.local_climate.product_set.config.hot_night_kelvin)

    @cached_property
    def excess_heat_factor(self) -> Array:
        climate = self.local_climate
        return excess_heat_factor(self.days.means, climate.means_before[:, None], climate.annual_p95)

    @property
    def excess_heat(self) -> Occurrence:
        return above(self.excess_heat_factor, 0.0)

    @cached_property
    def above_date_record(self) -> Occurrence:
        return above(self.days.highs["t2m"], self.local_climate.date_record)

    @property
    def above_year_record(self) -> Occurrence:
        return above(self.days.highs["t2m"], self.local_climate.year_record)
