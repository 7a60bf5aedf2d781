"""The onset, peak and length of the heat that touches a case's dates.

A day is hot where its excess is above 0, and NaN is a day that is not known. Such a day may have been hot or not, so
each measure is worked out both ways, and is known only where the two agree.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatcast.arrays import Array


def median(values: Array) -> float:
    """One of the values, so that days stay whole."""
    return float(np.quantile(values, 0.5, method="inverted_cdf")) if len(values) else np.nan


def _if_agreed(least: Array, most: Array) -> float:
    """The median of values that each lie between two bounds."""
    return median(least) if median(least) == median(most) else np.nan


@dataclass(frozen=True)
class Spells:
    """Each member's runs of hot days that touch the named dates. The truth is one member."""

    excess: Array  # (date, member)
    is_named: Array  # by date

    def _inside(self, *, unknown_is_hot: bool) -> Array:
        """(date, member), with one unknown date more at each end."""
        excess = np.pad(self.excess, ((1, 1), (0, 0)), constant_values=np.nan)
        is_hot = (excess > 0) | (np.isnan(excess) & unknown_is_hot)
        inside = is_hot & np.pad(self.is_named, 1)[:, None]
        for day in range(1, len(inside)):
            inside[day] |= inside[day - 1] & is_hot[day]
            inside[-day - 1] |= inside[-day] & is_hot[-day - 1]
        return np.asarray(inside)

    @cached_property
    def _sure(self) -> Array:
        return self._inside(unknown_is_hot=False)

    @cached_property
    def _possible(self) -> Array:
        return self._inside(unknown_is_hot=True)

    @property
    def share(self) -> float:
        """Of the members that have a hot day on the named dates."""
        sure, possible = self._sure.any(axis=0), self._possible.any(axis=0)
        return float(sure.mean()) if sure.size and (sure == possible).all() else np.nan

    @property
    def onset(self) -> float:
        """The position of the first hot day, as the median of the members that have one or may."""
        latest = np.where(self._sure.any(axis=0), self._sure.argmax(axis=0), np.inf)
        earliest, may_have_one = self._possible.argmax(axis=0), self._possible.any(axis=0)
        return _if_agreed(earliest[may_have_one], latest[may_have_one]) - 1

    @property
    def length(self) -> float:
        """The number of hot days, as the median of all members."""
        return _if_agreed(self._sure.sum(axis=0), self._possible.sum(axis=0))

    @property
    def least_length(self) -> float:
        return median(self._sure.sum(axis=0))
