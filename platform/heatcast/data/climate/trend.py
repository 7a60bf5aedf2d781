"""A straight line through each cell's anomalies over the years."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.times import YEAR_DAYS, days_since_2000, year_of

FEWEST_YEARS = 20  # over fewer, a slope is mostly weather


class Trend(NamedTuple):
    middle_year: Array  # (1,), counted from 2000. There the line is zero
    per_year: Array  # (*grid), in the variable's units
    spread_left: Array  # (*grid): the share of the anomalies' standard deviation that the line leaves


def years_since_2000(times: Array) -> Array:
    return days_since_2000(times) / YEAR_DAYS


def is_long_enough(times: Array) -> bool:
    return len(np.unique(year_of(times))) >= FEWEST_YEARS


def fit_trend(anomalies: Iterator[tuple[Array, Array]], times: Array) -> Trend:
    """Least squares, from blocks of (times, anomalies) that have a mean of zero over `times`."""
    middle = years_since_2000(times).mean()
    years_squared, products, squares = 0.0, np.zeros(()), np.zeros(())
    for at, values in anomalies:
        years, values = years_since_2000(at) - middle, np.nan_to_num(values)  # a gap counts as normal
        years_squared += years @ years
        products = products + np.tensordot(years, values, axes=1)
        squares = squares + np.square(values).sum(axis=0, dtype=np.float64)
    per_year = products / years_squared
    explained = np.divide(per_year * products, squares, out=np.zeros_like(squares), where=squares > 0)
    spread_left = np.sqrt(np.clip(1 - explained, 0.01, 1))
    return Trend(np.array([middle]), per_year.astype(np.float32), spread_left.astype(np.float32))
