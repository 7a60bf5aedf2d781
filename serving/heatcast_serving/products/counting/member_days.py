"""Turns members into days."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.definitions.days import Series
from heatcast_serving.products.definitions.layers import DAILY_LOWS, MEANS, ProductSet


def source_of_highs(variable: str, product_set: ProductSet) -> str:
    """The forecast's own maxima serve where it has them."""
    return HIGHEST if variable == "t2m" and HIGHEST in product_set.extremes else variable


def highs_of(source: str, series: Series, product_set: ProductSet, days: range) -> Array:
    return series.highs(days, estimated=product_set.estimates_highs and source != HIGHEST)


class Days(NamedTuple):
    """A block of members by day, each (day, member, row, column). A value is NaN if any step behind it is."""

    highs: dict[str, Array]  # for each heat variable
    lows: Array  # of t2m, in the night before
    means: Array  # of t2m
    is_first_night_past: Array | bool = False  # by column. Its low is then NaN, though that is no gap

    @classmethod
    def of(cls, by_lead: Mapping[str, Array], local_climate: LocalClimate) -> "Days":
        """From each variable's (lead, member, row, column)."""
        product_set, days = local_climate.product_set, range(local_climate.product_set.days)
        if product_set.is_daily:
            by_day = {name: by_lead[name] for name in product_set.variables}
            return cls(by_day, by_lead.get(DAILY_LOWS, by_day["t2m"]), by_day["t2m"])
        series = {name: local_climate.series(name, values) for name, values in by_lead.items()}
        highs = {}
        for name in product_set.variables:
            source = source_of_highs(name, product_set) if HIGHEST in series else name
            highs[name] = highs_of(source, series[source], product_set, days)
        nights = series.get(LOWEST, series["t2m"])
        return cls(highs, nights.lows(days), series["t2m"].means(days), nights.is_first_night_past)

    @classmethod
    def observed(cls, local_climate: LocalClimate) -> "Days":
        """What happened, as one member. A day is NaN until the record holds all of it."""
        product_set = local_climate.product_set
        if local_climate.is_record_alike:
            times = local_climate.step_times(np.array(product_set.steps))
            by_lead = {name: local_climate.observed(name, times)[:, None] for name in product_set.variables}
            return cls.of(by_lead, local_climate)

        def by_day(statistic: str) -> Array:
            if not product_set.has_climate_of(statistic):
                return np.full((product_set.days, 1, *local_climate.shape), np.nan, dtype=np.float32)
            return local_climate.on_days(partial(local_climate.observed, statistic), statistic)[:, None]

        highs = {name: by_day(product_set.high_of(name)) for name in product_set.variables}
        return cls(highs, by_day(product_set.low), by_day(MEANS))

    def daily_means(self, product_set: ProductSet) -> Array:
        return (self.highs["t2m"] + self.lows) / 2 if product_set.holds_daily_highs else self.means

    def event_anomalies(self, local_climate: LocalClimate, weights: Array) -> Array:
        """(member, region): these rows' part of the mean anomaly over the long-lasting heatwave.

        It is NaN for a member with a gap inside the region.
        """
        means = self.means[: local_climate.product_set.event_days].mean(axis=0, dtype=np.float64)
        anomalies, over_cells = means - local_climate.event_normal, ((1, 2), (1, 2))
        has_gap = np.tensordot(np.isnan(anomalies), weights, axes=over_cells) > 0
        return np.where(has_gap, np.nan, np.tensordot(np.nan_to_num(anomalies), weights, axes=over_cells))
