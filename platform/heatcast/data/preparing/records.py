"""Finds the records of a long record's daily high. They see the validation period too, but never the test."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.climate.climatology import Climate
from heatcast.data.climate.records import fit_records
from heatcast.data.climate.trend import FEWEST_YEARS
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period, within
from heatcast.data.prepared.store import PreparedStore, climate_owner
from heatcast.times import DAY, HOUR, hours, year_of

_HIGHS = ("t2m_daily_max", "t2m_daily_peak")


def _periods(recipe: DataConfig) -> tuple[Period, ...]:
    splits = chosen(recipe.splits)
    return *splits.train, *splits.validation, *splits.periods("climatology")


def climates_with_records(recipe: DataConfig) -> set[str]:
    years = {year for period in _periods(recipe) for year in range(period.first.year, period.last.year + 1)}
    highs = [name for name in _HIGHS if name in recipe.daily]
    return {climate_owner(name, recipe) for name in highs} if len(years) >= FEWEST_YEARS else set()


def _local_days(store: PreparedStore, times: Array, values: Array) -> Iterator[tuple[Array, Array]]:
    """Of statistics over the 24 hours up to each time: those that end a local day, by its date."""
    if store.step_hours == 24:
        yield times, values
        return
    hours_east = ((np.array(store.source_grid.longitude) + 180) % 360 - 180) / 15
    local = times[:, None] + np.rint(hours_east * 3600).astype("timedelta64[s]")  # (time, column)
    local_dates = local.astype("datetime64[D]")
    ends_a_day = local + store.step_hours * HOUR >= local_dates + DAY
    for days_ahead in (-1, 0, 1):
        dates = times.astype("datetime64[D]") + days_ahead * DAY
        is_used = ends_a_day & (local_dates == dates[:, None])
        at = is_used.any(axis=1)
        yield dates[at], np.where(is_used[at, None], values[at], np.nan)


def records_of(store: PreparedStore, name: str, climate: Climate, rows: range) -> dict[str, Any]:
    """The fields to add to a tile's climate, which are none unless it is one of `climates_with_records`."""
    if name not in climates_with_records(store.recipe):
        return {}
    periods, times = _periods(store.recipe), store.times
    first_steps = times - hours(24 - store.step_hours)
    times = times[within(periods, times) & within(periods, first_steps)]
    if len(np.unique(year_of(times))) < FEWEST_YEARS:
        return {}
    blocks = store.blocks(name, times, "source", rows)
    days = (day for block in blocks for day in _local_days(store, *block))
    first_year, last_year = year_of(times[[0, -1]]).tolist()
    return fit_records(days, range(first_year, last_year + 1), climate.mean)
