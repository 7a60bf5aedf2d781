"""Decodes one time coordinate of a NetCDF or Zarr file: dates, or lengths of time."""

import re

import cftime
import numpy as np
import xarray as xr
from xarray.coding.times import decode_cf_datetime

from heatcast.arrays import Array
from heatcast.data.reading.timing import EPOCH_UNITS, LONGEST_LEAD, as_dates
from heatcast.errors import UserError

_SECONDS_IN = {
    spelling: seconds
    for spellings, seconds in {
        "weeks week wk w": 7 * 86400,
        "pentads pentad": 5 * 86400,
        "days day d": 86400,
        "hours hour hrs hr h": 3600,
        "minutes minute mins min": 60,
        "seconds second secs sec s": 1,
        "milliseconds millisecond msec ms": 1e-3,
        "microseconds microsecond us": 1e-6,
        "nanoseconds nanosecond ns": 1e-9,
    }.items()
    for spelling in spellings.split()
}
_FIRST_YEAR, _LAST_YEAR = 1679, 2261  # what numpy's nanoseconds hold
UNDECODED = "Its times cannot be decoded. Give them units such as 'hours since 1900-01-01'."


def _units(coord: xr.DataArray) -> str:
    return str(coord.attrs.get("units", "")).strip().lower()


def holds_dates(coord: xr.DataArray) -> bool:
    return coord.dtype.kind == "M" or " since " in _units(coord)


def holds_durations(coord: xr.DataArray) -> bool:
    return coord.dtype.kind == "m" or _units(coord) in _SECONDS_IN


def durations(coord: xr.DataArray) -> Array:
    """A coordinate as timedelta64[s]. A name such as `forecast_hour` stands in for missing units."""
    values, units = np.asarray(coord.values), _units(coord)
    if values.dtype.kind == "m":
        values, units = values / np.timedelta64(1, "s"), "seconds"
    elif values.dtype.kind not in "iuf":
        raise UserError(f"Its lead times '{coord.name}' are not numbers.")
    elif not units and (named := re.search(r"(hour|hr|day)s?$", str(coord.name).lower())):
        units = named[1]
    if units not in _SECONDS_IN and values.any():
        problem = f"are in '{units}', which is no fixed length of time" if units else "have no units"
        raise UserError(f"Its lead times '{coord.name}' {problem}. Set the attribute to 'hours' or 'days'.")
    seconds = values.astype(np.float64) * _SECONDS_IN.get(units, 1)
    if not (np.abs(seconds) < LONGEST_LEAD.astype(np.int64)).all():
        raise UserError(
            f"Its lead times '{coord.name}' cannot be read as {units}: missing, or over 17 years."
        )
    whole_minutes = np.round(seconds / 60) * 60  # fractions of a day come back a little off
    seconds = np.where(np.abs(seconds - whole_minutes) < 3, whole_minutes, np.round(seconds))
    return seconds.astype(np.int64).astype("timedelta64[s]")


def dates(coord: xr.DataArray) -> tuple[Array, str | None]:
    """A coordinate as datetime64[s], and the calendar that they count on if it is not numpy's."""
    values, calendar = np.asarray(coord.values), None
    if values.dtype.kind != "M":
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise UserError(UNDECODED)
        try:
            values = decode_cf_datetime(values, coord.attrs["units"], coord.attrs.get("calendar"))
        except (ValueError, OverflowError, TypeError) as error:
            raise UserError(f"'{coord.name}' is in '{coord.attrs['units']}'. {UNDECODED}") from error
    if values.dtype.kind == "O":
        calendar = str(values.flat[0].calendar)
        seconds = np.round(cftime.date2num(values, EPOCH_UNITS, calendar))
        values = np.asarray(seconds).astype(np.int64).astype("datetime64[s]")
    if np.isnat(values).any():
        raise UserError(UNDECODED)
    # Times stored as fractions of a day come back a little off the minute.
    minutes = (values + np.timedelta64(30, "s")).astype("datetime64[m]")
    return np.asarray(minutes.astype("datetime64[s]")), calendar


def on_real_calendar(times: Array, calendar: str | None) -> tuple[Array, str | None]:
    """The same dates on numpy's calendar, unless it lacks some of them, as with a 360-day year."""
    if calendar is None or calendar in ("360_day", "all_leap"):
        return times, calendar
    labelled = as_dates(times, calendar)
    if labelled.min().year < _FIRST_YEAR or labelled.max().year > _LAST_YEAR:
        return times, calendar
    return np.array([date.isoformat() for date in labelled], dtype="datetime64[s]"), None
