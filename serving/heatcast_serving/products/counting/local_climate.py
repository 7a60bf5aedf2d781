"""What one start's members are judged against, on one tile: the climate, the limits and the days before."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.data.climate.records import date_numbers
from heatcast.data.climate.smooth_thresholds import SmoothThreshold
from heatcast.data.feeds.parameters import HIGHEST
from heatcast.heat.spells import ACCLIMATISATION_DAYS, EXCESS_HEAT_DAYS
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY, hours
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.counting.kernels import Distribution, pooled_quantile
from heatcast_serving.products.counting.record_days import by_column, first_dates, first_day_ends
from heatcast_serving.products.definitions.criteria import Comparison
from heatcast_serving.products.definitions.days import Series, Zone, lead_zones, local_zones, misses_afternoon
from heatcast_serving.products.definitions.layers import DAILY_LOWS, LOWS, MEANS, ProductSet
from heatcast_serving.stored_forecast import StoredForecast

LEAD_UP_DAYS = ACCLIMATISATION_DAYS + EXCESS_HEAT_DAYS - 1
DAYS_THROUGH_YEAR = np.arange(0, 365, 15)  # whose climates stand for the whole year


@dataclass(frozen=True)
class LocalClimate:
    """What is by day is (day, row, column), for each place's own days. An outlook with no climate has no record."""

    product_set: ProductSet
    grid: LatLonGrid
    whole_record: PreparedRecord | None
    start: np.datetime64
    rows: range
    whole_recent: PreparedRecord | None = None  # knows the days before the start, where the other may not
    narrowing: float = 1.0  # of the climate, for days that it was fitted to and so lies too close to
    own_limits: Mapping[str, Array] = field(default_factory=dict)  # (row, column), by a table's column

    @classmethod
    def of(
        cls,
        forecast: StoredForecast,
        product_set: ProductSet,
        position: int,
        rows: range,
        own_limits: Mapping[str, Array] | None = None,
    ) -> "LocalClimate":
        start = forecast.starts[position]
        record, recent = forecast.local_record, forecast.recent_record
        return cls(product_set, forecast.grid, record, start, rows, recent, own_limits=own_limits or {})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.grid.shape[1]

    @cached_property
    def zones(self) -> list[Zone]:
        if self.product_set.day_kind != "local":
            return lead_zones(self.product_set.steps_per_day)
        return local_zones(self.start, np.array(self.grid.longitude), self.product_set.step_hours)

    @cached_property
    def climate(self) -> Callable[[str], Climate]:
        """A daily statistic's climate on this tile."""
        return cache(self.record.climate)

    @cached_property
    def record(self) -> PreparedRecord:
        assert self.whole_record is not None
        return self.whole_record.within(self.rows)

    @property
    def is_record_alike(self) -> bool:
        """Whether the record has the forecast's own steps, as it has for a model that learnt from it."""
        product_set = self.product_set
        if self.whole_record is None or product_set.uneven_steps or product_set.is_daily:
            return False
        is_in_step = self.record.step_at_or_before(np.array([self.start]))[0] == self.start
        return bool(is_in_step and self.record.step_hours == product_set.step_hours)

    def observed(self, variable: str, times: Array) -> Array:
        """(time, row, column), and NaN where it is not known."""
        if self.whole_record is None or not self.record.has(variable.partition("_daily_")[0]):
            return np.full((len(times), *self.shape), np.nan, dtype=np.float32)
        return self.record.observed(variable, times)

    def step_times(self, steps: Array) -> Array:
        return np.asarray(self.start + hours(self.product_set.step_hours * steps))

    @cached_property
    def _steps_before(self) -> dict[str, Array]:
        """(step, 1, row, column): the record's latest whole steps, for a day or a night that has begun already."""
        earliest = min(zone.night_end for zone in self.zones) - self.product_set.steps_per_day + 1
        if earliest > 0 or not self.is_record_alike:
            return {}
        times = self.step_times(np.arange(earliest, 1))
        unbroken = times[np.flatnonzero(~self.record.holds(times)).max(initial=-1) + 1 :]
        return {name: self.observed(name, unbroken)[:, None] for name in self.product_set.variables}

    def series(self, variable: str, values: Array, first_lead: int = 0) -> Series:
        """For (lead, member, row, column), from this position among the members' leads on."""
        product_set, steps = self.product_set, np.array(self.product_set.steps)
        earlier = self._steps_before.get(variable) if first_lead == 0 and steps[0] == 1 else None
        if variable == HIGHEST and product_set.day_kind == "local":
            # A step's maximum counts for the date on which it began, so a warm evening never enters the next day.
            steps = np.r_[min(steps[0] - 1, 0), steps[:-1]]
        return Series(
            values, steps[first_lead:][: len(values)], product_set.steps_per_day, self.zones, earlier
        )

    def _first_ends(self, record: PreparedRecord, *, is_night: bool = False) -> Array:
        longitude = np.array(self.grid.longitude)
        return first_day_ends(record, self.product_set, self.start, self.zones, longitude, is_night=is_night)

    def on_days(self, at_times: Callable[[Array], Array], statistic: str, days_before: int = 0) -> Array:
        """A function of the times at which the record gives a daily statistic, up to the forecast's last day."""
        ends = self._first_ends(self.record, is_night=statistic == LOWS)
        return by_column(at_times, ends, np.arange(-days_before, self.product_set.days))

    def _on_days_before(
        self,
        at_times: Callable[[Array], Array],
        record: PreparedRecord,
        count: int,
        *,
        is_night: bool = False,
    ) -> Array:
        """The same, on so many days before the forecast. No hour after the start is looked at."""
        ends = self._first_ends(record, is_night=is_night) - DAY
        if record.step_hours < 24:
            ends = np.minimum(ends, record.step_at_or_before(np.array([self.start])))
        return by_column(at_times, ends, np.arange(1 - count, 1))

    def _observed_before(self, statistic_in: Callable[[PreparedRecord], str | None], count: int) -> Array:
        """From the recent days, or else from the climate's record. It is NaN where neither has the statistic."""
        values = np.full((count, *self.shape), np.nan, dtype=np.float32)
        for record in filter(None, (self.whole_recent, self.whole_record)):
            if count and (name := statistic_in(record)) and record.has(name.partition("_daily_")[0]):
                at_times = partial(record.within(self.rows).observed, name)
                observed = self._on_days_before(at_times, record, count, is_night=name == LOWS)
                np.copyto(values, observed, where=np.isnan(values))
        return values

    def distribution(self, statistic: str, *, with_trend: bool = False) -> Distribution:
        """The climate of a daily statistic on the days of the forecast."""
        climate = self.climate(statistic)

        def moments(times: Array) -> Array:
            return np.array(
                climate.expected(times) if with_trend else (climate.mean(times), climate.std(times))
            )

        mean, std = self.on_days(moments, statistic)
        return Distribution(mean, self.narrowing * std, np.asarray(climate.anomaly_quantiles))

    @cached_property
    def usual_highs(self) -> dict[str, Distribution]:
        """For each variable, the climate of the day's highest value."""
        names = self.product_set.variables_with_climate
        return {name: self.distribution(self.product_set.high_of(name)) for name in names}

    def percentile(self, statistic: str, percentile: float, days_before: int = 0) -> Array:
        return self.on_days(self._thresholds(statistic, percentile), statistic, days_before)

    @cached_property
    def _thresholds(self) -> Callable[[str, float], SmoothThreshold]:
        climate, narrowing = self.climate, self.narrowing
        return cache(lambda statistic, percentile: SmoothThreshold(climate(statistic), percentile, narrowing))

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
        if not self.product_set.has_climate_of(self.product_set.low):
            return config.dangerous_night_kelvin
        return np.asarray(
            np.maximum(
                self.percentile(self.product_set.low, config.heatwave_percentile), config.hot_night_kelvin
            )
        )

    def _highs_before(self, variable: str, count: int) -> Array:
        product_set, config = self.product_set, self.product_set.config
        is_means = product_set.is_daily and config.daily_values == "means"
        recent = f"{variable}_daily_{'mean' if is_means else 'peak' if config.estimate_highs else 'max'}"
        return self._observed_before(
            lambda record: recent if record is self.whole_recent else product_set.high_of(variable), count
        )

    @cached_property
    def highs_before(self) -> dict[str, Array]:
        """For each variable, the highs of as many days before the forecast as make a heatwave. NaN is not known."""
        count = self.product_set.config.heatwave_days
        return {name: self._highs_before(name, count) for name in self.product_set.variables}

    @cached_property
    def days_before(self) -> dict[str, Array]:
        """For each quantity of the service's criteria, the days before the forecast that can belong to a run."""
        product_set, count = self.product_set, self.product_set.config.days_before

        def before(quantity: str) -> Array:
            if quantity == "low":
                return self._observed_before(
                    lambda record: LOWS if record.step_hours < 24 else DAILY_LOWS, count
                )
            if quantity != "mean":
                return self._highs_before(product_set.variable_of(quantity) or quantity, count)
            if product_set.is_daily and not product_set.holds_daily_highs:
                return self._highs_before("t2m", count)
            halfway: Array = (before("high") + before("low")) / 2
            if product_set.is_daily:
                return halfway
            means = self._observed_before(lambda record: MEANS if record.step_hours < 24 else None, count)
            return np.where(np.isnan(means), halfway, means)

        quantities = {
            part.quantity for clause in product_set.criteria.values() for part in clause.comparisons
        }
        return {quantity: before(quantity) for quantity in quantities}

    @cached_property
    def first_night(self) -> Array:
        """(row, column): the lowest of the 24 hours up to the start, for where that night is past by then."""
        for record in filter(None, (self.whole_recent, self.whole_record)):
            if record.step_hours < 24:
                at_start = record.step_at_or_before(np.array([self.start]))
                return np.asarray(record.within(self.rows).observed(LOWS, at_start)[0])
        return np.full(self.shape, np.nan, dtype=np.float32)

    @cached_property
    def limit_of(self) -> Callable[[Comparison], Array]:
        """(day, row, column), from the days before on, or with axes of one. It is NaN where it is not known."""
        product_set, before = self.product_set, self.product_set.config.days_before

        def limit_of(comparison: Comparison) -> Array | float:
            limit, statistic = comparison.limit, product_set.climate_name_of(comparison.quantity)
            if limit.kind == "fixed":
                return limit.value
            if limit.kind == "column":
                return self.own_limits.get(limit.column, np.nan)
            if statistic is None:
                return np.nan
            if limit.kind == "percentile":
                return self.percentile(statistic, limit.value, before)
            return self.on_days(self.climate(statistic).mean, statistic, before) + limit.value

        # In the members' own precision, where 40 degrees is at least 40 degrees.
        return cache(lambda comparison: np.array(limit_of(comparison), dtype=np.float32, ndmin=3))

    @cached_property
    def hot_before(self) -> Array:
        """Whether each of those days is known to have been hot."""
        config, high = self.product_set.config, self.product_set.high_of("t2m")
        local = self._on_days_before(
            self._thresholds(high, config.heatwave_percentile), self.record, config.heatwave_days
        )
        return np.asarray(self.highs_before["t2m"] > np.maximum(local, config.heatwave_floor_kelvin))

    @cached_property
    def hidden_afternoons(self) -> Array:
        """(day, 1, column): where the steps are too far apart to show the high, and no like record makes up for it."""
        product_set = self.product_set
        if product_set.is_daily or HIGHEST in product_set.extremes or self.is_record_alike:
            return np.zeros((1, 1, 1), dtype=bool)
        lead_hours = product_set.step_hours * np.array(product_set.steps)
        return misses_afternoon(self.start, np.array(self.grid.longitude), lead_hours, product_set.days)[
            :, None
        ]

    @cached_property
    def means_before(self) -> Array:
        """Of each 24 hours up to the start. A day that the record lacks is taken as normal."""
        ends = self.record.step_at_or_before(self.start - DAY * np.arange(LEAD_UP_DAYS)[::-1])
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
        pooled = Distribution(
            climate.mean(days), self.narrowing * climate.std(days), np.asarray(climate.anomaly_quantiles)
        )
        return pooled_quantile(pooled, 0.95)

    @cached_property
    def annual_p95(self) -> Array:
        """Of the daily mean."""
        return self._annual_p95(MEANS)

    @cached_property
    def hottest_of_year(self) -> Array:
        """The high that only a twentieth of the year's days pass."""
        is_mean_too = self.product_set.is_daily and self.product_set.knows_whole_days
        return self.annual_p95 if is_mean_too else self._annual_p95(self.product_set.high_of("t2m"))

    @cached_property
    def event_normal(self) -> Array:
        """(row, column): the normal temperature over the days of the long-lasting heatwave."""
        normals = self.on_days(self.climate(MEANS).mean, MEANS)
        return np.asarray(normals[: self.product_set.event_days].mean(axis=0, dtype=np.float64))

    @property
    def climate_of_highs(self) -> Climate:
        return self.climate(self.product_set.high_of("t2m"))

    @cached_property
    def date_record(self) -> Array:
        """The highest that each day's date has seen."""
        records = self.climate_of_highs.date_records
        assert records is not None

        def on(dates: Array) -> Array:
            return np.stack([records[number] for number in date_numbers(dates).tolist()])

        dates = first_dates(self.product_set, self.start, self.zones, self.shape[1])
        return by_column(on, dates, np.arange(self.product_set.days))

    @cached_property
    def year_record(self) -> Array:
        """(row, column): the highest that any date has seen."""
        assert self.climate_of_highs.year_record is not None
        return np.asarray(self.climate_of_highs.year_record[0])
