"""When each record of a variable holds: its start, its lead, and the window of a statistic."""

from dataclasses import dataclass, replace
from functools import cached_property

import cftime
import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError

NO_TIME = np.timedelta64(0, "s")
EPOCH_UNITS = "seconds since 1970-01-01"
GRIB_START, GRIB_LEAD = "dataDate and dataTime", "endStep"  # the keys that give them
_LEAD_BITS = 30
LONGEST_LEAD = np.timedelta64(1 << (_LEAD_BITS - 1), "s")  # 17 years


def case_keys(starts: Array, leads: Array) -> Array:
    """One integer for each start and lead. They sort by start, then by lead."""
    minutes = starts.astype("datetime64[m]").astype(np.int64)
    return np.asarray((minutes << _LEAD_BITS) + leads.astype("timedelta64[s]").astype(np.int64))


def as_dates(times: Array, calendar: str | None) -> Array:
    """Times as a dataset holds them: numpy's, or cftime's on a calendar that numpy lacks."""
    if calendar is None:
        return times.astype("datetime64[ns]")
    seconds = times.astype("datetime64[s]").astype(np.int64)
    return np.asarray(cftime.num2date(seconds, EPOCH_UNITS, calendar))


def usual_gap(times: Array) -> np.timedelta64 | None:
    """The most common gap between distinct times. None if there is only one."""
    gaps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return np.timedelta64(gaps[counts.argmax()]) if len(gaps) else None


@dataclass(frozen=True, eq=False)
class Timing:
    """Each array has one entry a record. Variables on the same axes share one of these."""

    starts: Array  # datetime64[s]
    leads: Array  # timedelta64[s], zero in an analysis
    places: Array  # where the file keeps the record
    start_from: str = ""  # the coordinates that these came from, for people
    lead_from: str = ""
    calendar: str | None = None  # if set, `starts` count the seconds since 1970 on this calendar
    spans: Array | None = None  # the length of each window, if the file states it
    overhangs: Array | None = None  # from the valid time to the window's end

    def __post_init__(self) -> None:
        if (self.leads >= LONGEST_LEAD).any():
            raise UserError("Its lead times pass 17 years. Check their units.")

    @property
    def valid(self) -> Array:
        return np.asarray(self.starts + self.leads)

    @cached_property
    def keys(self) -> Array:
        return case_keys(self.starts, self.leads)

    @cached_property
    def in_order(self) -> tuple[Array, Array]:
        """The sorted keys, and the record of each."""
        records = np.argsort(self.keys, kind="stable")
        return self.keys[records], records

    @cached_property
    def has_leads(self) -> bool:
        return bool(self.leads.any())

    def only(self, records: Array) -> "Timing":
        """Some of the records, chosen by position or by a mask."""
        return replace(
            self,
            starts=self.starts[records],
            leads=self.leads[records],
            places=self.places[records],
            spans=None if self.spans is None else self.spans[records],
            overhangs=None if self.overhangs is None else self.overhangs[records],
        )

    def with_windows(self, spans: Array) -> "Timing":
        """The same records, each for a window that ends at its valid time."""
        spans = np.broadcast_to(spans, self.leads.shape).astype("timedelta64[s]")
        return replace(self, spans=spans, overhangs=np.zeros_like(spans))

    def restamped(self, later_by: Array | np.timedelta64) -> "Timing":
        """The same windows under later valid times."""
        overhangs = None if self.overhangs is None else self.overhangs - later_by
        if self.has_leads:
            return replace(self, leads=self.leads + later_by, overhangs=overhangs)
        return replace(self, starts=self.starts + later_by, overhangs=overhangs)

    @cached_property
    def as_analysis(self) -> "Timing":
        """Each record at its valid time, with no lead."""
        return replace(self, starts=self.valid, leads=np.zeros_like(self.leads)) if self.has_leads else self
