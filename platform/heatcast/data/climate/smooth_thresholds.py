"""Percentiles that follow the date, where a climate's own step from month to month."""

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.times import hour_of_day, year_fraction


class SmoothThreshold:
    """The day's mean, plus so many of its deviations as the percentiles of the two nearest months lie above theirs."""

    def __init__(self, climate: Climate, percentile: float, narrowing: float = 1.0) -> None:
        self._climate, self._percentile, self._narrowing = climate, percentile, narrowing
        self._by_month: dict[tuple[int, int], Array] = {}

    def _deviations(self, month: int, hour: int) -> Array:
        """Months count from 0."""
        if (month, hour) not in self._by_month:
            centre, spread = self._climate.month_centre_and_spread(month, hour)
            time = np.array([f"2001-{month + 1:02d}-15T{hour:02d}"], dtype="datetime64[ns]")
            self._by_month[month, hour] = (
                self._climate.threshold(time, self._percentile)[0] - centre
            ) / spread
        return self._by_month[month, hour]

    def __call__(self, times: Array) -> Array:
        """(time, *grid)"""
        thresholds, stds = self._climate.mean(times), self._narrowing * self._climate.std(times)
        months, shares_of_next = np.divmod(12 * year_fraction(times) - 0.5, 1)
        for at, hour in enumerate(hour_of_day(times).astype(int).tolist()):
            before, after = (self._deviations((int(months[at]) + later) % 12, hour) for later in (0, 1))
            thresholds[at] += stds[at] * (before + np.float32(shares_of_next[at]) * (after - before))
        return thresholds
