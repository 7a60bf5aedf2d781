"""A variable of a source as a lazy array on the source's shared coordinates."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.reading.pieces import Chunks, Piece, Reading, timings_of
from heatcast.data.reading.screening import Finding
from heatcast.data.reading.stitched import Stitched
from heatcast.data.reading.timing import as_dates, case_keys
from heatcast.errors import UserError
from heatcast.times import label


@dataclass(frozen=True, eq=False)
class Axes:
    """The starts, leads and members that any variable of a source has."""

    starts: Array
    leads: Array
    members: Array | None
    calendar: str | None

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Axes":
        timings = timings_of(pieces)
        calendars = {timing.calendar for timing in timings}
        if len(calendars) > 1:
            raise UserError("The files use different calendars. Convert them to one, or open them apart.")
        starts = np.unique(np.concatenate([timing.starts for timing in timings]))
        leads = np.unique(np.concatenate([timing.leads for timing in timings]))
        labels = [piece.members for piece in pieces if piece.members is not None]
        members = np.unique(np.concatenate(labels)) if labels else None
        # Analyses from ECMWF carry a member number that means nothing.
        if members is not None and len(members) == 1 and not any(piece.has_member_axis for piece in pieces):
            members = None
        return cls(starts, leads, members, calendars.pop())

    def coords(self) -> dict[str, Array]:
        coords = {"time": as_dates(self.starts, self.calendar)}
        if self.leads.any():
            coords[LEAD] = self.leads.astype("timedelta64[ns]")
        if self.members is not None:
            coords[MEMBER] = self.members
        return coords

    def describe(self, finding: Finding) -> str:
        valid = as_dates(finding.starts[:1] + finding.leads[:1], self.calendar)[0]
        return (
            f"{finding.name} in {finding.origin} has impossible values, such as {finding.example:.6g} at "
            f"{label(valid)}."
        )


class Field(BackendArray):
    """Times, leads or members that the variable lacks read as NaN."""

    def __init__(self, pieces: Sequence[Piece], axes: Axes, coords: Mapping[str, Array]) -> None:
        self._stitched, self._axes = Stitched(pieces), axes
        self.pieces = self._stitched.pieces
        self.units = self.pieces[0].units
        self.coords = coords
        self.dims = (*coords, "latitude", "longitude")
        self.shape = (*map(len, coords.values()), *pieces[0].grid.shape)
        self.dtype = np.dtype(np.float32)

    def keys(self, index: Mapping[str, Array]) -> Array:
        """The cases at these positions, each start with each lead."""
        leads = self._axes.leads[index[LEAD]] if LEAD in self.coords else self._axes.leads
        return case_keys(self._axes.starts[index["time"]][:, None], leads).ravel()

    def held(self) -> Array:
        """(time, lead): whether some file has a record there."""
        return np.isin(case_keys(self._axes.starts[:, None], self._axes.leads), self._stitched.keys)

    def members_held(self) -> Array:
        """(time, member): whether some file has a record there."""
        members = np.zeros(1) if self._axes.members is None else self._axes.members
        is_held = np.zeros((len(self._axes.starts), len(members)), dtype=bool)
        for piece in self.pieces:
            labels = members[:1] if piece.members is None else piece.members
            is_held |= np.outer(np.isin(self._axes.starts, piece.when.starts), np.isin(members, labels))
        return is_held

    def pieces_near(self, index: Mapping[str, Array]) -> list[Piece]:
        return self._stitched.pieces_near(self.keys(index))

    def _members(self, index: Mapping[str, Array]) -> Array | None:
        if self._axes.members is None or self._stitched.members is None:
            return None
        return np.asarray(self._axes.members[index[MEMBER]])

    def read(self, index: Mapping[str, Array], reading: Reading) -> Array:
        """The fields at these positions of each outer dimension."""
        members = self._members(index)
        values = self._stitched.read(
            self.keys(index), members, reading
        )  # (case, member, latitude, longitude)
        if members is None and MEMBER in self.coords:  # a variable without members counts as the first
            values = np.where((index[MEMBER] == 0)[:, None, None], values, np.float32(np.nan))
        return values.reshape(*(len(index[dim]) for dim in self.coords), *values.shape[-2:])

    def chunks(self, index: Mapping[str, Array], rows: range) -> Chunks:
        return self._stitched.chunks(self.keys(index), self._members(index), rows)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> Array:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(positions) for positions in chosen if np.ndim(positions)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        *outer, rows, columns = map(np.atleast_1d, chosen)
        reading = Reading(range(rows.min(), rows.max() + 1), spare_whole=True)
        values = self.read(dict(zip(self.coords, outer, strict=True)), reading)
        for finding in reading.findings[:1]:
            advice = "They read as NaN, unless a whole field is like that: then check its units."
            warnings.warn(f"{self._axes.describe(finding)} {advice}", stacklevel=2)
        if not np.array_equal(rows, reading.rows):
            values = values[..., rows - rows.min(), :]
        if not np.array_equal(columns, range(self.shape[-1])):
            values = values[..., columns]
        return values.reshape(shape)
