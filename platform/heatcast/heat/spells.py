"""Heatwaves in sequences of days. Days lie along the first axis, and nothing here knows the calendar."""

from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array

ACCLIMATISATION_DAYS = 30
EXCESS_HEAT_DAYS = 3


def _run_so_far(hot: Array) -> Array:
    total = np.cumsum(hot, axis=0, dtype=np.int32)
    return np.asarray(total - np.maximum.accumulate(np.where(hot, 0, total), axis=0))


def spell_lengths(hot: Array) -> Array:
    """For each day, the length of the unbroken run of hot days that it belongs to, or 0."""
    return np.asarray((_run_so_far(hot) + _run_so_far(hot[::-1])[::-1] - 1) * hot)


class Heatwaves(NamedTuple):
    inside: Array  # for each day
    onset: Array  # true on the first day of the first heatwave
    length: Array  # of that one, within the forecast; 0 if there is none
    peak: Array  # its highest value; 0 if there is none


def heatwaves(values: Array, hot: Array, hot_before: Array, least_days: int) -> Heatwaves:
    """Days in `hot_before` lead up to the forecast, and count towards a spell that runs on into it."""
    lead_up = np.broadcast_to(hot_before, (len(hot_before), *hot.shape[1:]))
    inside = spell_lengths(np.concatenate([lead_up, hot]))[len(lead_up) :] >= least_days
    begins = _run_so_far(inside) == 1
    first = inside & (np.cumsum(begins, axis=0) == 1)
    peak = np.where(inside.any(axis=0), np.where(first, values, -np.inf).max(axis=0), 0)
    return Heatwaves(inside, begins & first, first.sum(axis=0), peak)


def excess_heat_factor(daily_means: Array, means_before: Array, annual_p95: Array) -> Array:
    """Nairn and Fawcett's factor in K2, for the three days that end on each day. It needs the 32 days before."""
    lead_up = np.broadcast_to(means_before, (len(means_before), *daily_means.shape[1:]))
    totals = np.cumsum(np.concatenate([0 * lead_up[:1], lead_up, daily_means]), axis=0, dtype=np.float64)
    ends = np.arange(len(lead_up) + 1, len(totals))
    recent = (totals[ends] - totals[ends - EXCESS_HEAT_DAYS]) / EXCESS_HEAT_DAYS
    earlier = (
        totals[ends - EXCESS_HEAT_DAYS] - totals[ends - EXCESS_HEAT_DAYS - ACCLIMATISATION_DAYS]
    ) / ACCLIMATISATION_DAYS
    return np.asarray((recent - annual_p95) * np.maximum(1, recent - earlier))
