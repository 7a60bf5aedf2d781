"""Turns reports through the day into each station's own days, from midnight to midnight in solar time."""

from collections import defaultdict

import numpy as np

from heatcast.arrays import Array
from heatcast.data.reading.stations.gathering import Gathering, Rows, require_room
from heatcast.data.reading.stations.sites import STATION
from heatcast.times import DAY, HOUR

DEWPOINT_AT_HIGH = "d2m_at_tasmax"
_PART_HOURS = 3
_FEWEST_PARTS = 7  # of the day's eight, that must hold a report
# The parts in which an extreme usually falls, as bits. Without them it would be too mild.
_AFTERNOON, _DAWN, _WHOLE_DAY = 0b00110000, 0b00000110, 0b11111111
_EXTREMES = {"tasmax": (np.fmax, _AFTERNOON), "tasmin": (np.fmin, _DAWN)}


class _Days:
    def __init__(self, gathering: Gathering) -> None:
        self.gathering = gathering
        self.ahead_of_utc = np.rint(240 * np.nan_to_num(gathering.sites.longitude)).astype("timedelta64[s]")
        utc_dates = np.unique(gathering.times.astype("datetime64[D]"))
        self.dates = np.unique(utc_dates[:, None] + np.array([-1, 0, 1]) * DAY)
        self.shape = len(self.dates), len(gathering.sites)
        self.has_dates = self._has_one_value_a_day()
        self.ahead_of_utc[self.has_dates] = 0

    def _has_one_value_a_day(self) -> Array:
        """For each station. Daily records beside the hourly ones of others keep their dates, and count as whole."""
        counts: defaultdict[str, Array] = defaultdict(lambda: np.zeros(self.shape, np.uint16))
        for rows in self.gathering.rows():
            dates = np.searchsorted(self.dates, rows.labels["time"].astype("datetime64[D]"))[
                rows.codes["time"]
            ]
            np.add.at(counts[rows.name], (dates, rows.along(STATION)), np.uint16(1))
        most = np.max([by_date.max(axis=0) for by_date in counts.values()], axis=0)
        return np.asarray((most <= 1) & ~np.isin(self.gathering.sites.ids, list(self.gathering.reporting)))

    def place(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's position in the flattened (date, station), and the bit of its part of the day."""
        station = rows.along(STATION)
        local = rows.along("time") + self.ahead_of_utc[station]
        dates = local.astype("datetime64[D]")
        bits = np.where(self.has_dates[station], _WHOLE_DAY, 1 << (local - dates) // (_PART_HOURS * HOUR))
        return np.searchsorted(self.dates, dates) * self.shape[1] + station, bits.astype(np.uint8)

    def filled(self, value: float, dtype: type = np.float32) -> Array:
        return np.full(self.shape[0] * self.shape[1], value, dtype)

    def dewpoint_at(self, moments: Array) -> Array:
        dewpoints = self.filled(np.nan)
        for rows in (rows for rows in self.gathering.rows() if rows.name == "d2m"):
            at, _ = self.place(rows)
            is_then = rows.along("time").astype("datetime64[m]").astype(np.int32) == moments[at]
            dewpoints[at[is_then]] = rows.values[is_then]
        return dewpoints

    def moments_of(self, highs: Array) -> Array:
        """The minute at which each day first reached its high."""
        moments = self.filled(np.iinfo(np.int32).max, np.int32)
        for rows in (rows for rows in self.gathering.rows() if rows.name == "t2m"):
            at, _ = self.place(rows)
            is_high = rows.values == highs[at]
            np.minimum.at(
                moments, at[is_high], rows.along("time")[is_high].astype("datetime64[m]").astype(np.int32)
            )
        return moments


def local_days(gathering: Gathering) -> tuple[dict[str, Array], Array]:
    """(date, station): each variable's mean, and the highs and lows of t2m. A day with too few reports is NaN."""
    days, names = _Days(gathering), {quantity.name for quantity in gathering.quantities}
    require_room([days.shape] * (2 * len(names) + 4))
    # Each sum starts from a variable's first value, so single precision loses nothing that matters.
    sums, origins = {name: days.filled(0) for name in names - set(_EXTREMES)}, dict[str, float]()
    counts = {name: days.filled(0, np.uint16) for name in sums}
    parts = {name: days.filled(0, np.uint8) for name in sums}
    extremes = {name: days.filled(np.nan) for name in _EXTREMES if names & {name, "t2m"}}
    parts |= {name: days.filled(0, np.uint8) for name in extremes}
    for rows in (rows for rows in gathering.rows() if len(rows.values)):
        at, part = days.place(rows)
        if rows.name not in extremes:
            np.add.at(sums[rows.name], at, rows.values - origins.setdefault(rows.name, float(rows.values[0])))
            np.add.at(counts[rows.name], at, np.uint16(1))
            np.bitwise_or.at(parts[rows.name], at, part)
        for name in (name for name in extremes if rows.name in (name, "t2m")):
            tells = slice(None) if rows.name == name else part != _WHOLE_DAY  # a day's mean is no extreme
            _EXTREMES[name][0].at(extremes[name], at[tells], rows.values[tells])
            np.bitwise_or.at(parts[name], at[tells], part[tells])

    arrays = {name: sums[name] for name in sorted(sums)}
    for name, means in arrays.items():
        means /= np.maximum(counts.pop(name), 1)
        means += origins.get(name, 0)
    arrays |= extremes
    for name, values in arrays.items():
        needed = _EXTREMES[name][1] if name in extremes else 0
        values[(np.bitwise_count(parts[name]) < _FEWEST_PARTS) | (parts[name] & needed != needed)] = np.nan
    if {"t2m", "d2m"} <= names:
        arrays[DEWPOINT_AT_HIGH] = days.dewpoint_at(days.moments_of(extremes["tasmax"]))
    is_reported = np.logical_or.reduce([bits.reshape(days.shape).any(axis=1) for bits in parts.values()])
    kept = slice(int(is_reported.argmax()), len(is_reported) - int(is_reported[::-1].argmax()))
    return {name: values.reshape(days.shape)[kept] for name, values in arrays.items()}, days.dates[kept]
