"""Small conversions on numpy times. All times are UTC."""

import numpy as np

from heatcast.arrays import Array

HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")
YEAR_DAYS = 365.2425


def hours(count: Array | list[int] | int) -> Array:
    """Whole hours as timedeltas."""
    return np.asarray(np.asarray(count, dtype=np.int64) * HOUR).astype("timedelta64[ns]")


def days_since_2000(times: Array) -> Array:
    return np.asarray((times - np.datetime64("2000-01-01")) / DAY)


def year_fraction(times: Array) -> Array:
    """Position in the mean year, in [0, 1). Unlike the day of the year it has no jump at a leap day."""
    return days_since_2000(times) / YEAR_DAYS % 1.0


def hour_of_day(times: Array) -> Array:
    return np.asarray((times - times.astype("datetime64[D]")) // HOUR)


def month_of(times: Array) -> Array:
    """1 to 12."""
    return times.astype("datetime64[M]").astype(np.int64) % 12 + 1


def year_of(times: Array) -> Array:
    return times.astype("datetime64[Y]").astype(np.int64) + 1970


def label(time: object) -> str:
    """A time as people write it, such as 2015-03-03 09:00."""
    return str(time)[:16].replace("T", " ")


def spread_evenly(values: Array, count: int) -> Array:
    """At most `count` of the values, evenly spaced from the first to the last."""
    if len(values) <= count:
        return values
    return values[np.linspace(0, len(values) - 1, count).round().astype(np.int64)]


def positions(axis: Array, wanted: Array) -> Array:
    """Where each wanted value sits on an ascending axis, or -1."""
    if len(axis) == 0:
        return np.full(np.shape(wanted), -1)
    found = np.minimum(np.searchsorted(axis, wanted), len(axis) - 1)
    return np.where(axis[found] == wanted, found, -1)
