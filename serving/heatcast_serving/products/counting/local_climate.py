"""What one start's members are judged against, on one tile: the climate, the limits and the days before."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.heat.spells import ACCLIMATISATION_DAYS, EXCESS_HEAT_DAYS
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY, hours
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.counting.kernels import Distribution, pooled_quantile
from heatcast_serving.products.definitions.days import Series, Zone, lead_zones, local_zones
from heatcast_serving.products.definitions.layers import ProductSet

LEAD_UP_DAYS = ACCLIMATISATION_DAYS + EXCESS_HEAT_DAYS - 1
DAYS_THROUGH_YEAR = np.arange(0, 365, 15)  # whose climates stand for the whole year
LOWS, MEANS = "t2m_daily_min", "t2m_daily_mean"


@dataclass(frozen=True)
class LocalClimate:
    """What is by day is (day, row, column), for each place's own days. An outlook with no climate has no record."""

    product_set: ProductSet
    grid: LatLonGrid
    whole_record: PreparedRecord | None
    start: np.datetime64
    rows: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.grid.shape[1]

    @cached_property
    def zones(self) -> list[Zone]:
        if self.product_set.day_kind != "local":
            return lead_zones(self.product_set.steps_per_day)
        return local_zones(self.start, np.array(self.grid.longitude), 24 // self.product_set.steps_per_day)

    @cached_property
    def climate(self) -> Callable[[str], Climate]:
        """A daily statistic's climate on this tile."""
        assert self.whole_record is not None
        return cache(self.whole_record.within(self.rows).climate)

    def observed(self, variable: str, times: Array) -> Array:
        """(time, row, column), and NaN where it is not known."""
        if self.whole_record is None:
            return np.full((len(times), *self.shape), np.nan, dtype=np.float32)
        return self.whole_record.within(self.rows).observed(variable, times)

    def step_times(self, steps: Array) -> Array:
        return np.asarray(self.start + hours(24 // self.product_set.steps_per_day * steps))

    @cached_property
    def _steps_before(self) -> dict[str, Array]:
        """(step, 1, row, column): the record's latest whole steps, for a day or a night that has begun already."""
        earliest = min(zone.night_end for zone in self.zones) - self.product_set.steps_per_day + 1
        steps = {}
        for name in self.product_set.variables if earliest <= 0 else ():
            values = self.observed(name, self.step_times(np.arange(earliest, 1)))
            lacking = np.flatnonzero(np.isnan(values).any(axis=(1, 2)))
            steps[name] = values[lacking.max(initial=-1) + 1 :, None]
        return steps

    def series(self, variable: str, values: Array, first_lead: int = 0) -> Series:
        """For (lead, member, row, column), from this position among the members' leads on."""
        first_step = first_lead + 1 - self.product_set.holds_start
        earlier = self._steps_before.get(variable) if first_lead == 0 and first_step == 1 else None
        return Series(values, first_step, self.product_set.steps_per_day, self.zones, earlier)

    def _by_zone(self, at_times: Callable[[Array], Array], ends_of: Callable[[Zone], Array]) -> Array:
        """(..., row, column): for each zone's columns, the function of the times at which its days end."""
        by_ends: dict[bytes, list[Zone]] = {}
        for zone in self.zones:
            by_ends.setdefault(ends_of(zone).tobytes(), []).append(zone)
        first, *others = by_ends.values()
        result = np.array(at_times(ends_of(first[0])))
        for zones in others:
            values = at_times(ends_of(zones[0]))
            for zone in zones:
                result[..., zone.columns] = values[..., zone.columns]
        return result

    def _on_days(self, at_times: Callable[[Array], Array], statistic: str) -> Array:
        later_days = self.product_set.steps_per_day * np.arange(self.product_set.days)

        def ends_of(zone: Zone) -> Array:
            return self.step_times((zone.night_end if statistic == LOWS else zone.day_end) + later_days)

        return self._by_zone(at_times, ends_of)

    def distribution(self, statistic: str, *, with_trend: bool = False) -> Distribution:
        """The climate of a daily statistic on the days of the forecast."""
        climate = self.climate(statistic)

        def moments(times: Array) -> Array:
            return np.array(
                climate.expected(times) if with_trend else (climate.mean(times), climate.std(times))
            )

        mean, std = self._on_days(moments, statistic)
        return Distribution(mean, std, np.asarray(climate.anomaly_quantiles))

    @cached_property
    def usual_highs(self) -> dict[str, Distribution]:
        """For each variable, the climate of the day's highest value."""
        names = self.product_set.variables if self.product_set.has_climate else ()
        return {name: self.distribution(self.product_set.high_of(name)) for name in names}

    def percentile(self, statistic: str, percentile: float) -> Array:
        return self._on_days(lambda times: self.climate(statistic).threshold(times, percentile), statistic)

    @cached_property
    def limits(self) -> dict[str, tuple[str, Array]]:
        """For each product that is a day's highest value passing a limit: its variable, and the limit by day."""
        product_set, limits = self.product_set, {}
        for product, (name, threshold) in product_set.exceedances.items():
            if threshold.is_percentile:
                limits[product] = name, self.percentile(product_set.high_of(name), threshold.value)
            else:
                limits[product] = name, np.full((product_set.days, 1, 1), threshold.value)
        if product_set.has_climate:
            local = self.percentile(product_set.high_of("t2m"), product_set.config.heatwave_percentile)
            limits["hot_day"] = "t2m", np.maximum(local, product_set.config.heatwave_floor_kelvin)
        return limits

    @cached_property
    def unusual_night(self) -> Array | float:
        """The low above which a night is both hot and unusual for the place."""
        config = self.product_set.config
        if not self.product_set.knows_whole_days:
            return config.dangerous_night_kelvin
        return np.asarray(
            np.maximum(self.percentile(LOWS, config.heatwave_percentile), config.hot_night_kelvin)
        )

    @cached_property
    def hot_before(self) -> Array:
        """Whether each of the last few days before the forecast was hot. One that the record lacks was not."""
        product_set, config, high = self.product_set, self.product_set.config, self.product_set.high_of("t2m")
        if not product_set.has_climate:
            return np.zeros((0, *self.shape), dtype=bool)
        days_back = product_set.steps_per_day * np.arange(config.heatwave_days)[::-1]

        def was_hot(ends: Array) -> Array:
            limit = self.climate(high).threshold(ends, config.heatwave_percentile)
            return np.asarray(self.observed(high, ends) > np.maximum(limit, config.heatwave_floor_kelvin))

        def ends_of(zone: Zone) -> Array:
            return self.step_times(min(zone.day_end - product_set.steps_per_day, 0) - days_back)

        return self._by_zone(was_hot, ends_of)

    @cached_property
    def means_before(self) -> Array:
        """Of each 24 hours up to the start. A day that the record lacks is taken as normal."""
        ends = self.start - DAY * np.arange(LEAD_UP_DAYS)[::-1]
        # A few days at a time, because each daily mean is made from all its steps.
        groups = np.array_split(ends, min(self.product_set.steps_per_day, len(ends)))
        means = np.concatenate([self.observed(MEANS, group) for group in groups])
        is_missing = ~np.isfinite(means)
        for day in np.flatnonzero(is_missing.any(axis=(1, 2))):
            normal = self.climate(MEANS).mean(ends[day : day + 1])[0]
            np.copyto(means[day], normal, where=is_missing[day])
        return means

    def _annual_p95(self, statistic: str) -> Array:
        """(row, column), over the seasons that the record covered."""
        climate, year = self.climate(statistic), self.start + DAY * DAYS_THROUGH_YEAR
        days = year[climate.days_outside(year) <= 8]
        pooled = Distribution(climate.mean(days), climate.std(days), np.asarray(climate.anomaly_quantiles))
        return pooled_quantile(pooled, 0.95)

    @cached_property
    def annual_p95(self) -> Array:
        """Of the daily mean."""
        return self._annual_p95(MEANS)

    @cached_property
    def hottest_of_year(self) -> Array:
        """The high that only a twentieth of the year's days pass."""
        is_mean_too = not self.product_set.has_nights and self.product_set.knows_whole_days
        return self.annual_p95 if is_mean_too else self._annual_p95(self.product_set.high_of("t2m"))

    @cached_property
    def event_normal(self) -> Array:
        """(row, column): the normal temperature over the days of the long-lasting heatwave."""
        normals = self._on_days(self.climate(MEANS).mean, MEANS)
        return np.asarray(normals[: self.product_set.event_days].mean(axis=0, dtype=np.float64))
