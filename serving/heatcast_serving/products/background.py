"""What one start's members are judged against, on one tile: the climate, the limits and the days before."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climatology import Climate
from heatcast.heat.spells import ACCLIMATISATION_DAYS, EXCESS_HEAT_DAYS
from heatcast.times import DAY
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.kernels import Distribution, pooled_quantile
from heatcast_serving.products.layers import Scope

LEAD_UP_DAYS = ACCLIMATISATION_DAYS + EXCESS_HEAT_DAYS - 1
DAYS_THROUGH_YEAR = np.arange(0, 365, 15)  # whose climates stand for the whole year


@dataclass(frozen=True)
class Background:
    scope: Scope
    whole_record: PreparedRecord
    start: np.datetime64
    rows: range

    @cached_property
    def record(self) -> PreparedRecord:
        return self.whole_record.within(self.rows)

    @cached_property
    def climate(self) -> Callable[[str], Climate]:
        """A daily statistic's climate on this tile."""
        return cache(self.record.climate)

    @cached_property
    def ends(self) -> Array:
        """The time at which each day of the forecast ends."""
        return np.asarray(self.start + DAY * np.arange(1, self.scope.days + 1))

    def _ends_before(self, days: int) -> Array:
        return np.asarray(self.start - DAY * np.arange(days)[::-1])

    def distribution(self, variable: str, times: Array | None = None) -> Distribution:
        """The climate of a daily statistic, by default on the days of the forecast."""
        climate = self.climate(variable)
        times = self.ends if times is None else times
        return Distribution(climate.mean(times), climate.std(times), np.asarray(climate.anomaly_quantiles))

    @cached_property
    def usual_highs(self) -> dict[str, Distribution]:
        """For each variable, the climate of the day's highest value."""
        return {name: self.distribution(f"{name}_daily_max") for name in self.scope.variables}

    def percentile(self, variable: str, percentile: float, times: Array | None = None) -> Array:
        """(day, row, column), of the day's highest value."""
        climate = self.climate(f"{variable}_daily_max")
        return climate.threshold(self.ends if times is None else times, percentile)

    def _hot_limit(self, ends: Array) -> Array:
        config = self.scope.config
        local = self.percentile("t2m", config.heatwave_percentile, ends)
        return np.asarray(np.maximum(local, config.heatwave_floor_kelvin))

    @cached_property
    def limits(self) -> dict[str, tuple[str, Array]]:
        """For each product that is a day's highest value passing a limit: its variable, and (day, row, column)."""
        limits = {}
        for product, (name, threshold) in self.scope.exceedances.items():
            if threshold.is_percentile:
                limits[product] = name, self.percentile(name, threshold.value)
            else:
                limits[product] = name, np.full((self.scope.days, 1, 1), threshold.value)
        return limits | {"hot_day": ("t2m", self._hot_limit(self.ends))}

    @cached_property
    def hot_before(self) -> Array:
        """(day, row, column) up to the start. A day that the record lacks is not hot."""
        ends = self._ends_before(self.scope.config.heatwave_days)
        return np.asarray(self.record.observed("t2m_daily_max", ends) > self._hot_limit(ends))

    @cached_property
    def means_before(self) -> Array:
        """(day, row, column) up to the start. A day that the record lacks is taken as normal."""
        ends = self._ends_before(LEAD_UP_DAYS)
        # A few days at a time, because each daily mean is made from all its steps.
        groups = np.array_split(ends, min(self.scope.steps_per_day, len(ends)))
        means = np.concatenate([self.record.observed("t2m_daily_mean", group) for group in groups])
        is_missing = ~np.isfinite(means)
        for day in np.flatnonzero(is_missing.any(axis=(1, 2))):
            normal = self.climate("t2m_daily_mean").mean(ends[day : day + 1])[0]
            np.copyto(means[day], normal, where=is_missing[day])
        return means

    @cached_property
    def annual_p95(self) -> Array:
        """(row, column), of the daily mean over the seasons that the record covered."""
        year = self.start + DAY * DAYS_THROUGH_YEAR
        covered = year[self.climate("t2m_daily_mean").days_outside(year) <= 8]
        return pooled_quantile(self.distribution("t2m_daily_mean", covered), 0.95)

    @cached_property
    def event_normal(self) -> Array:
        """(row, column): the normal temperature over the days of the long-lasting heatwave."""
        days = self.ends[: self.scope.event_days]
        return np.asarray(self.climate("t2m_daily_mean").mean(days).mean(axis=0, dtype=np.float64))
