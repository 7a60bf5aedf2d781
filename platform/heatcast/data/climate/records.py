"""The records of a daily high in each cell, and its return levels."""

from collections.abc import Callable, Iterator

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.gev import ESTIMATES, PERIODS_YEARS, return_levels
from heatcast.data.climate.trend import FEWEST_YEARS
from heatcast.times import DAY, month_of, year_of

DATES = 365
# For each date, for the year, and the levels without and with a trend.
RECORD_FIELDS = DATES + 1 + 2 * len(ESTIMATES) * len(PERIODS_YEARS)

_LEAST_SHARE = 0.9  # of the hot season's days for a year to count, and of the fewest years for a date to
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MID_MONTHS = np.arange("2001-01", "2002-01", dtype="datetime64[M]").astype("datetime64[ns]") + 14 * DAY


def date_numbers(times: Array) -> Array:
    """0 to 364. A leap day shares the record of 28 February."""
    month = month_of(times) - 1
    day = (times.astype("datetime64[D]") - times.astype("datetime64[M]")) // DAY
    return np.asarray((np.cumsum(_MONTH_DAYS) - _MONTH_DAYS)[month] + np.minimum(day, _MONTH_DAYS[month] - 1))


def _is_complete(days_held: Array, normals: Array) -> Array:
    """(year, *grid), from (year, month, *grid): whether the hottest month and its neighbours are nearly whole."""
    season = (np.nan_to_num(normals).argmax(axis=0) + np.array([-1, 0, 1])[:, None, None]) % 12
    held = np.take_along_axis(days_held, season[None], axis=1).sum(axis=1)
    return np.asarray((held >= _LEAST_SHARE * _MONTH_DAYS[season].sum(axis=0)) & np.isfinite(normals[0]))


def fit_records(
    days: Iterator[tuple[Array, Array]], years: range, normal_at: Callable[[Array], Array]
) -> dict[str, Array]:
    """The fields of a `Climate` that say how rare a value is. They are NaN where a cell has too few years.

    `days` gives blocks of (dates, highs). A date may come again, if each cell has a value only once.
    """
    normals = normal_at(_MID_MONTHS)
    shape = normals.shape[1:]
    by_date, by_year = (np.full((count, *shape), np.nan, np.float32) for count in (DATES, len(years)))
    years_held, days_held = np.zeros(by_date.shape, np.uint16), np.zeros((len(years), 12, *shape), np.uint8)
    for dates, highs in days:
        places = zip(date_numbers(dates), year_of(dates) - years.start, month_of(dates) - 1, strict=True)
        for (date, year, month), field, is_held in zip(places, highs, np.isfinite(highs), strict=True):
            if not 0 <= year < len(years):  # a local day may lie just beyond the record's own
                continue
            np.fmax(by_date[date], field, out=by_date[date])
            np.fmax(by_year[year], field, out=by_year[year])
            years_held[date] += is_held
            days_held[year, month] += is_held

    is_complete = _is_complete(days_held, normals)
    is_known = is_complete.sum(axis=0) >= FEWEST_YEARS
    by_date[years_held < _LEAST_SHARE * FEWEST_YEARS] = np.nan
    maxima = np.where(is_complete, by_year, np.nan)[:, is_known]
    levels = np.full((2, len(ESTIMATES), len(PERIODS_YEARS), *shape), np.nan, dtype=np.float32)
    if is_known.any():
        levels[..., is_known] = return_levels(maxima), return_levels(maxima, np.array(years))
    return {
        "record_years": np.array([years[0], years[-1]]),
        "date_records": by_date,
        "year_record": np.where(is_known, np.fmax.reduce(by_year, axis=0), np.nan)[None],
        "return_levels": levels,
    }
