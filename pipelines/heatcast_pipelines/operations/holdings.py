"""What a source really holds. Its time axis may run ahead of its values, and days inside it may be NaN."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.config import fingerprint
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import Analysis, reopen_analysis
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.times import DAY, HOUR, hour_of_day, hours

_CHUNK_BYTES = 400_000_000  # one of ARCO's, compressed and decoded


def _read_digest(
    recipe_json: str, source_fingerprint: str, variables: Sequence[str], time: np.datetime64
) -> str | None:
    """A hash of the fields at one time, or None if any value is missing. Data with gaps needs some of each."""
    analysis = reopen_analysis(recipe_json, source_fingerprint)
    fields = np.stack(list(analysis.read(variables, np.array([time])).values()))
    is_held = np.isfinite(fields)
    if DataConfig.model_validate_json(recipe_json).has_gaps:
        is_held = is_held.any(axis=(-2, -1))
    return hashlib.sha256(fields.tobytes()).hexdigest() if is_held.all() else None


class Holdings:
    """Nothing after `today` counts, so a run for a past date does what it would have done then."""

    def __init__(self, recipe: DataConfig, analysis: Analysis, today: date, mapper: Mapper) -> None:
        self._recipe, self._analysis, self._mapper, self.today = recipe, analysis, mapper, today
        self._times = analysis.times[analysis.times < np.datetime64(today) + DAY]
        self._source_fingerprint = analysis.source.fingerprint
        self._remembered: dict[str, str] = {}  # by earlier runs
        self._digests: dict[str, str | None] = {}  # all that this run has asked for

    def _edition(self, time: np.datetime64) -> str:
        """Stays the same for as long as the values at this time do."""
        source = self._analysis.source
        if last_final_day := source.attrs.get("valid_time_stop"):
            return "final" if time < np.datetime64(last_final_day, "D") + DAY else "preliminary"
        return self._source_fingerprint

    @property
    def _tells_of_changes(self) -> bool:
        source = self._analysis.source
        return "valid_time_stop" in source.attrs or not source.is_known_by_metadata

    def _key(self, variables: Sequence[str], time: np.datetime64) -> str:
        return fingerprint(variables, str(time.astype("datetime64[s]")), self._edition(time))

    def _uri_in(self, folder: str) -> str:
        return f"{folder}/holdings/{fingerprint(self._recipe)}.json"

    def recall(self, folder: str) -> None:
        """Take over what an earlier run has read, as far as the source can vouch for it."""
        if self._tells_of_changes and storage.exists(self._uri_in(folder)):
            self._remembered = storage.read_json(self._uri_in(folder))

    def remember(self, folder: str) -> None:
        """Missing values are not remembered, since they may come at any time."""
        whole = {key: digest for key, digest in self._digests.items() if digest}
        # Only a source that dates its final data is worth remembering beyond its present state.
        is_dated = "valid_time_stop" in self._analysis.source.attrs
        storage.write_json(self._uri_in(folder), (self._remembered if is_dated else {}) | whole)

    def read(self, variables: Sequence[str], times: Iterable[np.datetime64]) -> list[str | None]:
        """The digest at each time. Those not yet known are read side by side."""
        keyed = [(self._key(variables, time), time) for time in times]
        unknown = {}
        for key, time in keyed:
            if time not in self._times:
                self._digests[key] = None
            elif key in self._remembered:
                self._digests[key] = self._remembered[key]
            elif key not in self._digests:
                unknown[key] = time
        task = partial(_read_digest, self._recipe.model_dump_json(), self._source_fingerprint, variables)
        fields = len(variables) * (self._analysis.times_per_step + 3)
        memory_bytes = _CHUNK_BYTES + 4 * fields * math.prod(self._analysis.grid.shape)
        fresh_digests = self._mapper(
            task, list(unknown.values()), "check the source", memory_bytes=memory_bytes
        )
        self._digests.update(zip(unknown, fresh_digests, strict=True))
        return [self._digests[key] for key, _ in keyed]

    def start_on(self, day: date, hour: int) -> np.datetime64:
        """The source's first time of day at or after the hour, or else its last."""
        held = np.unique(hour_of_day(self._analysis.times))
        chosen = held[held >= hour][0] if hour <= held[-1] else held[-1]
        return np.datetime64(day, "ns") + int(chosen) * HOUR

    def can_start(self, starts: Sequence[np.datetime64], history_hours: int) -> list[bool]:
        """For each start, whether every variable is there for it and for the hours before."""
        back = hours(np.arange(0, history_hours + 1, self._analysis.step_hours))
        self.read(self._recipe.variables, [time for start in starts for time in start - back])
        return [all(self.read(self._recipe.variables, start - back)) for start in starts]

    def truth_digest(self, variables: Sequence[str], times: Array) -> str | None:
        """Changes when more of the truth arrives, or when final data replaces preliminary. None while there is none."""
        digests = self.read(variables, times)
        return fingerprint(digests) if any(digests) else None


def days_between(first: date, last: date) -> list[date]:
    return [first + timedelta(days) for days in range((last - first).days + 1)]
