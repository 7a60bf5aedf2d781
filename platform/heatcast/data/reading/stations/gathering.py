"""Lays records out along time, lead, member and station.

The axes are known only once every file has been read. Until then the records wait in a temporary file, so that
memory holds little more than the result.
"""

import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.canonical.units import Conversion
from heatcast.data.reading.screening import looks_like_fill
from heatcast.data.reading.stations.records import Quantity, Records
from heatcast.data.reading.stations.sites import STATION, Site, Sites, without_zeros
from heatcast.errors import UserError
from heatcast.times import HOUR, hours, label

MAX_VALUES = 1_500_000_000  # in all variables: 6 GB
_IN_MEMORY_BYTES = 1 << 27
_SAMPLED = 2000  # values of each block, which tell the units
_MOST_SAMPLES = 200


class Rows(NamedTuple):
    """Finite values of one variable, in canonical units."""

    name: str
    values: Array
    labels: Mapping[str, Array]  # along each dimension that they have: the distinct labels
    codes: Mapping[str, Array]  # and which of those each row has

    def along(self, dim: str) -> Array:
        return np.asarray(self.labels[dim][self.codes[dim]])


@dataclass(frozen=True)
class _Waiting:
    dims: tuple[str, ...]
    quantities: tuple[Quantity, ...]


def require_room(shapes: Sequence[Sequence[int]]) -> None:
    if (count := sum(map(math.prod, shapes))) > MAX_VALUES:
        raise UserError(
            f"These stations at all of their times are {count:,} values, and the limit is {MAX_VALUES:,}. "
            "Give fewer stations, years or variables at once."
        )


def _member_label(text: object) -> int | str:
    try:
        return int(float(str(text))) if float(str(text)).is_integer() else str(text)
    except ValueError:
        return str(text)


class Gathering:
    def __init__(self) -> None:
        self._sites: dict[str, Site] = {}
        self._slots: dict[str, int] = {}  # of each station, in the order of their coming
        self._member_slots: dict[int | str, int] = {}
        self._times: set[int] = set()  # in seconds
        self._leads: set[int] = set()
        self._samples: defaultdict[Quantity, list[Array]] = defaultdict(list)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._waiting: list[_Waiting] = []
        self._has_reported = False  # the impossible values
        self.with_members: set[str] = set()
        self.reporting: set[str] = set()  # the stations whose records are reports through the day
        self.listed: dict[str, Site] = {}  # by station lists

    def close(self) -> None:
        self._file.close()

    def add(self, records: Records) -> None:
        if not (records.values and len(records.times)):
            return
        for station, site in records.sites.items():
            self._slots.setdefault(station, len(self._slots))
            known = self._sites.setdefault(station, site)
            if known is not site and math.isnan(known.latitude + known.elevation):
                self._sites[station] = known.completed_by(site)
        axes = {STATION: (records.station, np.array([self._slots[station] for station in records.sites]))}
        axes["time"] = pd.factorize(records.times.astype("datetime64[s]").astype(np.int64))
        self._times.update(axes["time"][1].tolist())
        if records.lead_hours is not None:
            axes[LEAD] = pd.factorize(records.lead_hours)
            self._leads.update(axes[LEAD][1].tolist())
        if records.members is not None:
            codes, labels = pd.factorize(records.members)
            slots = self._member_slots
            axes[MEMBER] = (
                codes,
                np.array([slots.setdefault(_member_label(text), len(slots)) for text in labels]),
            )
            self.with_members |= {quantity.name for quantity in records.values}
        for codes, labels in axes.values():
            np.save(self._file, labels)
            np.save(self._file, codes.astype(np.min_scalar_type(len(labels))))
        for quantity, values in records.values.items():
            with np.errstate(over="ignore"):
                np.save(self._file, values := values.astype(np.float32))
            if len(self._samples[quantity]) < _MOST_SAMPLES:
                finite = values[np.isfinite(values)]
                self._samples[quantity].append(finite[:: 1 + len(finite) // _SAMPLED].copy())
        self._waiting.append(_Waiting(tuple(axes), tuple(records.values)))
        self.reporting.update(records.sites if records.are_reports else ())

    @property
    def has_reports(self) -> bool:
        return bool(self.reporting)

    @property
    def quantities(self) -> list[Quantity]:
        return list(self._samples)

    @cached_property
    def conversions(self) -> dict[Quantity, Conversion]:
        return {
            quantity: quantity.conversion(np.concatenate(parts)) for quantity, parts in self._samples.items()
        }

    @cached_property
    def sites(self) -> Sites:
        """In the order of their ids, so that the order of the rows does not matter."""
        return Sites.of(
            with_listed({station: self._sites[station] for station in sorted(self._sites)}, self.listed)
        )

    @cached_property
    def times(self) -> Array:
        return np.array(sorted(self._times), dtype="datetime64[s]")

    @property
    def is_forecast(self) -> bool:
        return bool(self._leads or self._member_slots)

    def rows(self, *, only_instants: bool = False) -> Iterator[Rows]:
        """Stations are labelled by their position among `sites`. Impossible values are left out, and reported."""
        station_positions = self.sites.positions_of(np.array(list(self._slots), dtype=object))
        impossible: defaultdict[Quantity, list[tuple[int, float]]] = defaultdict(list)
        self._file.seek(0)
        for waiting in self._waiting:
            labels, codes = {}, {}
            for dim in waiting.dims:
                labels[dim], codes[dim] = np.load(self._file), np.load(self._file)
            labels[STATION] = station_positions[labels[STATION]]
            labels["time"] = labels["time"].astype("datetime64[s]")
            for quantity in waiting.quantities:
                raw = np.load(self._file)
                if only_instants and self.has_reports and quantity.statistic != "point":
                    continue
                values, (low, high) = self.conversions[quantity].apply(raw.copy()), quantity.limits
                is_kept = (values >= low) & (values <= high)
                if len(wrong := raw[~is_kept][~looks_like_fill(raw[~is_kept])]):
                    impossible[quantity].append((len(wrong), float(wrong[0])))
                kept = {dim: along[is_kept] for dim, along in codes.items()}
                yield Rows(quantity.name, values[is_kept], labels, kept)
        for quantity, findings in impossible.items() if not self._has_reported else ():
            progress.say(
                f"{quantity.origin}: {sum(count for count, _ in findings)} values of '{quantity.name_in_file}' are "
                f"impossible, such as {findings[0][1]:g}. They are skipped, like missing ones."
            )

        self._has_reported = True

    def as_given(self) -> tuple[dict[str, tuple[list[str], Array]], dict[str, Any]]:
        """Each variable with its dimensions, at the records' own times, and the coordinates of those."""
        members = sorted(self._member_slots, key=lambda member: (isinstance(member, str), member))
        member_positions = np.argsort([self._member_slots[member] for member in members])
        has_bare_times = any(LEAD not in waiting.dims for waiting in self._waiting)
        leads = np.array(sorted(self._leads | ({0} if self._leads and has_bare_times else set())), dtype=int)
        sizes = {"time": len(self.times), LEAD: len(leads), MEMBER: len(members), STATION: len(self.sites)}
        dims = {
            quantity.name: [
                dim
                for dim, size in sizes.items()
                if size and (dim != MEMBER or quantity.name in self.with_members)
            ]
            for quantity in self.quantities
        }
        shapes = {name: [sizes[dim] for dim in dims[name]] for name in dims}
        require_room(list(shapes.values()))
        arrays = {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}
        for rows in self.rows():
            if MEMBER in dims[rows.name] and MEMBER not in rows.codes:
                continue  # a single run beside the members is none of them
            positions = {
                "time": np.searchsorted(self.times, rows.labels["time"]),
                LEAD: np.searchsorted(leads, rows.labels.get(LEAD, [])),
                MEMBER: member_positions[rows.labels.get(MEMBER, [])],
                STATION: rows.labels[STATION],
            }
            index = [positions[dim][rows.codes[dim]] if dim in rows.codes else 0 for dim in dims[rows.name]]
            self._put(arrays[rows.name].reshape(-1), np.ravel_multi_index(index, shapes[rows.name]), rows)
        is_numbered = all(isinstance(member, int) for member in members)
        coords = {
            "time": self.times,
            LEAD: hours(leads),
            MEMBER: np.array(members, None if is_numbered else str),
        }
        return {name: (dims[name], arrays[name]) for name in dims}, {d: coords[d] for d in coords if sizes[d]}

    def _put(self, target: Array, positions: Array, rows: Rows) -> None:
        earlier = target[positions]
        target[positions] = rows.values
        rival = np.where(np.abs(earlier - rows.values) > 1e-3, earlier, target[positions])
        if not self.has_reports and (differs := np.abs(rival - rows.values) > 1e-3).any():
            at = int(differs.argmax())
            raise UserError(
                f"Station '{self.sites.ids[rows.along(STATION)[at]]}' has two different values of {rows.name} at "
                f"{label(rows.along('time')[at])}. Keep one. If they are members or leads, name the column that "
                "tells them apart, as in --name COLUMN=member."
            )

    def on_the_hour(self) -> tuple[dict[str, Array], Array]:
        """(time, station): the report nearest to each whole hour, if one lies within half an hour of it."""

        def nearest_hour(times: Array) -> Array:
            return np.asarray((times + np.timedelta64(30, "m")).astype("datetime64[h]"))

        times = np.unique(nearest_hour(self.times))
        shapes = {quantity.name: (len(times), len(self.sites)) for quantity in self.quantities}
        require_room(list(shapes.values()))
        arrays = {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}
        least_minutes = {name: np.full(shape, 255, np.uint8) for name, shape in shapes.items()}
        for rows in self.rows(only_instants=True):
            moments = rows.along("time")
            minutes = (60 * np.abs(moments - nearest_hour(moments)) // HOUR).astype(np.uint8)
            at = np.searchsorted(times, nearest_hour(moments)), rows.along(STATION)
            np.minimum.at(least_minutes[rows.name], at, minutes)
            is_nearest = minutes == least_minutes[rows.name][at]
            arrays[rows.name][at[0][is_nearest], at[1][is_nearest]] = rows.values[is_nearest]
        return arrays, times


def with_listed(sites: Mapping[str, Site], listed: Mapping[str, Site]) -> dict[str, Site]:
    """With what the station lists add. They may know a station by its name, or without its leading zeros."""
    loosely = {site.name: site for site in listed.values()}
    loosely |= {without_zeros(station): site for station, site in listed.items()}
    return {
        station: site.completed_by(listed.get(station) or loosely.get(without_zeros(station), Site()))
        for station, site in sites.items()
    }
