"""Times as people write them, and small conversions on numpy times. All times are UTC."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from heatcast.arrays import Array
from heatcast.errors import UserError

HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")
YEAR_DAYS = 365.2425
# What times in nanoseconds can hold, less room for the days before a start and the leads after it.
_FIRST_YEAR, _LAST_YEAR = 1680, 2250


def parse_time(value: object) -> datetime:
    """In UTC, without a zone. It takes ISO 8601, from a date alone to a time with its offset, or YYYYMMDDHH."""
    text = str(value).strip()
    iso = re.sub(r"\s*(UTC|z)$", "Z", text, flags=re.IGNORECASE).upper()
    iso = re.sub(r"^(\d{8})(\d\d|\d{4})(Z?)$", r"\1T\2\3", iso)
    iso = re.sub(r"\s+(?=[+-]\d)", "", iso)
    iso = re.sub(
        r"(?<=\d)([T ][\d:.]+) (\d\d(:?\d\d)?)$", r"\1+\2", iso
    )  # a URL's query turns + into a space
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d[+-].*", iso):  # Python would read the offset as a time of day
            iso = f"{iso[:10]}T00{iso[10:]}"
        time = datetime.fromisoformat(iso.removesuffix("Z"))
    except ValueError as error:
        raise UserError(
            f"'{text[:80]}' is no time. Write one such as 2026-06-18, 2026-06-18T12 or 2026-06-18T14:00+02:00."
        ) from error
    if not _FIRST_YEAR <= time.year <= _LAST_YEAR:
        raise UserError(f"'{text}' lies outside the years {_FIRST_YEAR} to {_LAST_YEAR}.")
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


Time = Annotated[datetime, BeforeValidator(parse_time)]  # a setting that takes the same spellings


def hours(count: Array | Sequence[int] | int) -> Array:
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
    nearest = np.minimum(np.searchsorted(axis, wanted), len(axis) - 1)
    return np.where(axis[nearest] == wanted, nearest, -1)
