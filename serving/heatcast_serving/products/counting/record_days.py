"""Finds a forecast's days in a record, whose steps and stamps need not be the forecast's."""

from collections.abc import Callable

import numpy as np

from heatcast.arrays import Array
from heatcast.times import DAY, HOUR
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.definitions.days import Zone, first_date, hours_east_of
from heatcast_serving.products.definitions.layers import ProductSet

_INSTANT = np.timedelta64(1, "ms")


def first_dates(product_set: ProductSet, start: np.datetime64, zones: list[Zone], columns: int) -> Array:
    """The midnight that begins each column's first day."""
    if product_set.is_daily:
        date = (start + product_set.days_to_first_date * DAY).astype("datetime64[D]")
    else:
        date = first_date(start)
    dates = np.full(columns, date, dtype="datetime64[ns]")
    for zone in zones:
        dates[zone.columns] += zone.days_late * DAY
    return dates


def first_day_ends(
    record: PreparedRecord,
    product_set: ProductSet,
    start: np.datetime64,
    zones: list[Zone],
    longitude: Array,
    *,
    is_night: bool = False,
) -> Array:
    """For each column, the time at which the record gives a daily statistic of the first day, or of its night."""
    dates = first_dates(product_set, start, zones, len(longitude))
    if record.step_hours == 24:  # by date, whatever the hour of its stamps
        return record.step_at_or_before(dates + DAY - _INSTANT)
    if product_set.day_kind == "lead" and not product_set.is_daily:
        return record.step_at_or_before(np.full(len(longitude), start + DAY))
    local_midnights = dates - np.rint(hours_east_of(longitude) * (HOUR / _INSTANT)).astype(int) * _INSTANT
    return record.step_at_or_before(local_midnights + (12 * HOUR if is_night else DAY - _INSTANT))


def by_column(at_times: Callable[[Array], Array], first_ends: Array, days: Array) -> Array:
    """(..., day, row, column): a function of times, so many days after each column's own first time."""
    first, *others = np.unique(first_ends)
    result = np.array(at_times(first + days * DAY))
    for end in others:
        np.copyto(result, at_times(end + days * DAY), where=first_ends == end)
    return result
