"""A piece is one canonical variable as one file holds it, still unread."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.units import Conversion
from heatcast.data.reading.screening import ANY_NUMBER, Finding, blank_codes, blank_outside
from heatcast.data.reading.timing import Timing
from heatcast.data.reading.versions import Rule
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import spread_evenly

Statistic: TypeAlias = Literal["point", "maximum", "minimum", "mean", "sum"]
Chunks: TypeAlias = dict[Hashable, int]  # decoded bytes, under keys that are equal for the same chunks

FIRST = np.zeros(1, dtype=int)
_SAMPLED_TIMES = 8


@dataclass
class Reading:
    """What the pieces of one read share."""

    rows: range
    together: Sequence["Stored"] = ()  # all that will be read, since levels often share their chunks
    screen: bool = True
    dry_sea: bool = False  # whether masked soil water reads as zero
    spare_whole: bool = False  # see `blank_outside`
    waiting: dict[Hashable, Array] = field(default_factory=dict)  # levels that came with another's chunks
    findings: list[Finding] = field(default_factory=list)


class Stored(Protocol):
    """The values behind a piece, in the file's units."""

    @property
    def grid(self) -> LatLonGrid: ...

    @property
    def chunk_shape(self) -> dict[str, int]:
        """The length of a chunk along the canonical dimensions, and along "level"."""

    def precision(self, places: Array) -> float:
        """The step between the values that the packing of these records can hold, or zero."""

    def load(self, places: Array, members: Array, reading: Reading) -> Array:
        """(record, member, latitude, longitude), in an array that the caller may change."""

    def chunks(self, places: Array, members: Array, rows: range) -> Chunks:
        """The chunks that such a load decodes."""


@dataclass(frozen=True)
class LeftOut:
    """A variable of a file that is not read."""

    name: str  # the canonical name that it would have had
    name_in_file: str
    origin: str
    reason: str
    is_fault: bool = True  # if not, another variable serves in its place

    def __str__(self) -> str:
        return f"{self.origin}: {self.name_in_file} cannot be used. {self.reason}"


@dataclass(frozen=True, eq=False)
class Piece:
    name: str
    name_in_file: str
    origin: str
    stored: Stored
    timing: Timing | None
    members: Array | None = None  # their labels
    has_member_axis: bool = False
    level: str = ""  # for people
    statistic: Statistic | None = None  # over time; None if the file does not say
    window_note: str = ""
    long_name: str = ""
    units_in_file: str = ""
    units: str = ""
    convert: Conversion = field(default_factory=Conversion)
    limits: tuple[float, float] = ANY_NUMBER
    is_known: bool = False  # whether it is one of heatcast's variables
    qualifier: str = ""  # joins the name if the source has other things of that name
    preliminary: bool = False  # as ERA5T is: it gives way to final data
    rank: int = 0  # among several variables of one file with the same meaning, the lowest is used
    rules: frozenset[Rule] = frozenset()  # of reading, that it has been through

    @property
    def grid(self) -> LatLonGrid:
        return self.stored.grid

    @property
    def when(self) -> Timing:
        """The timing of a piece that is known to have one."""
        assert self.timing is not None
        return self.timing

    def by_rule(self, rule: Rule) -> "Piece":
        """The same, with a note that its values or its name depend on this rule."""
        return replace(self, rules=self.rules | {rule})

    def read(self, records: Array, members: Array, reading: Reading) -> Array:
        """Canonical float32 values, with NaN for impossible ones: (record, member, latitude, longitude)."""
        values = self._load(records, members, reading)
        if reading.dry_sea and variables.describe(self.name).land_only:
            is_masked = np.isnan(values)
            values[is_masked & ~is_masked.all(axis=(-2, -1), keepdims=True)] = 0
        examples = blank_codes(values) if reading.screen else {}
        self.convert.apply(values)
        if reading.screen:
            examples |= blank_outside(values, self.limits, spare_whole=reading.spare_whole)
        if examples and self.timing is not None:
            faulty = self.timing.only(records[list(examples)])
            example = next(iter(examples.values()))
            reading.findings.append(Finding(self.name, self.origin, faulty.starts, faulty.leads, example))
        return values

    def _load(self, records: Array, members: Array, reading: Reading) -> Array:
        places = records if self.timing is None else self.timing.places[records]
        try:
            values = self.stored.load(places, members, reading)
        except (UserError, MemoryError):
            raise
        except Exception as error:  # each format's library has its own family of errors
            raise UserError(
                f"Cannot read {self.name} from {self.origin}: {error}. If it is damaged, fetch it again."
            ) from error
        with np.errstate(over="ignore"):
            return np.require(values, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])

    def field_in_file(self, record: int) -> Array:
        """One record in the file's own units, without its codes for "missing": (latitude, longitude)."""
        values = self._load(np.array([record]), FIRST, Reading(range(self.grid.shape[0])))
        blank_codes(values)
        blank_outside(values, ANY_NUMBER)
        return np.asarray(values[0, 0])

    def _first_with_data(self) -> tuple[int, Array]:
        count = 1 if self.timing is None else len(self.timing.places)
        for record in spread_evenly(np.arange(count), _SAMPLED_TIMES):
            values = self.field_in_file(record)
            if np.isfinite(values).any():
                break
        return int(record), values

    def first_with_data(self) -> int:
        """The first record with a value, among a few that are spread over them all."""
        return 0 if self.timing is None or len(self.timing.places) == 1 else self._first_with_data()[0]

    def sample(self) -> Array:
        """That record's `field_in_file`."""
        return self._first_with_data()[1]

    def attributes(self) -> dict[str, str]:
        if self.is_known and variables.describe(self.name).units:
            return variables.cf_attributes(self.name)
        return {key: text for key, text in (("long_name", self.long_name), ("units", self.units)) if text}

    def left_out(self, reason: str, *, is_fault: bool = True) -> LeftOut:
        return LeftOut(self.name, self.name_in_file, self.origin, reason, is_fault)


def by_name(pieces: Sequence[Piece]) -> dict[str, list[Piece]]:
    grouped: dict[str, list[Piece]] = {}
    for piece in pieces:
        grouped.setdefault(piece.name, []).append(piece)
    return grouped


def timings_of(pieces: Sequence[Piece]) -> list[Timing]:
    """Each timing once, however many pieces share it."""
    return list(dict.fromkeys(piece.when for piece in pieces))
