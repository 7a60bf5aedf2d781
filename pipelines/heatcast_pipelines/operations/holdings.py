"""What a source really holds. Its time axis may run ahead of its values, and days inside it may be NaN."""

import hashlib
from collections.abc import Sequence
from datetime import date, timedelta
from functools import cache

import numpy as np

from heatcast.arrays import Array
from heatcast.config import fingerprint
from heatcast.data.analysis import Analysis
from heatcast.times import DAY, HOUR, hour_of_day, hours


class Holdings:
    """Nothing after `today` counts, so a run for a past date does what it would have done then."""

    def __init__(self, analysis: Analysis, today: date) -> None:
        self._analysis, self.today = analysis, today
        self._times = analysis.times[analysis.times < np.datetime64(today) + DAY]
        self._digest = cache(self._read_digest)

    def _read_digest(self, variables: tuple[str, ...], time: np.datetime64) -> str | None:
        if time not in self._times:
            return None
        fields = np.stack(list(self._analysis.read(variables, np.array([time])).values()))
        return hashlib.sha256(fields.tobytes()).hexdigest() if np.isfinite(fields).all() else None

    def start_on(self, day: date, hour: int) -> np.datetime64:
        """The source's first time of day at or after the hour, or else its last."""
        held = np.unique(hour_of_day(self._analysis.times))
        chosen = held[held >= hour][0] if hour <= held[-1] else held[-1]
        return np.datetime64(day, "ns") + int(chosen) * HOUR

    def can_start(self, start: np.datetime64, variables: Sequence[str], history_hours: int) -> bool:
        times = start - hours(np.arange(0, history_hours + 1, self._analysis.step_hours))
        return all(self._digest(tuple(variables), time) for time in times)

    def truth_digest(self, variables: Sequence[str], times: Array) -> str | None:
        """Changes when more of the truth arrives, or when final data replaces preliminary. None while there is none."""
        digests = [self._digest(tuple(variables), time) for time in times]
        return fingerprint(digests) if any(digests) else None


def days_between(first: date, last: date) -> list[date]:
    return [first + timedelta(days) for days in range((last - first).days + 1)]
