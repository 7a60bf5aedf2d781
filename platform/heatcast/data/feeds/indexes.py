"""Reads the index that a centre publishes beside each GRIB file."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from heatcast.data.feeds.parameters import Centre
from heatcast.errors import UserError

MOST_INDEX_BYTES = 16_000_000  # that of IFS ENS has about 2 MB
MOST_MESSAGE_BYTES = 32_000_000  # a field at 0.25 degrees has about 1 MB
_MOST_OFFSET = 1 << 40
_NOAA_LINE = re.compile(r"[0-9.]{1,12}:([0-9]{1,13}):d=[0-9]{10}:([^:]*):([^:]*):([^:]*)(?::.*)?")
_NOAA_TIME = re.compile(r"anl|(?:([0-9]{1,4})-)?([0-9]{1,4}) (hour|day) (?:(max|min|ave) )?fcst")


class Key(NamedTuple):
    name: str
    level: str
    member: int | None  # None in a file of one member, and for a control
    step: int


class Extent(NamedTuple):
    offset: int
    length: int | None  # None for the last message of a file, whose index does not say


class BadIndexError(UserError):
    """It may still be on its way up to the host."""


def _whole_number(value: Any, most: int) -> int:
    is_digits = isinstance(value, str) and re.fullmatch(r"[0-9]{1,13}", value)
    if not (is_digits or type(value) is int) or not 0 <= int(value) <= most:
        raise ValueError(f"{str(value)[:20]} is no whole number up to {most}")
    return int(value)


def _ecmwf_entries(lines: list[str]) -> Iterator[tuple[Key, Extent]]:
    for line in lines:
        entry = json.loads(line)
        extent = Extent(
            _whole_number(entry["_offset"], _MOST_OFFSET), _whole_number(entry["_length"], _MOST_OFFSET)
        )
        level = f"{entry['levtype']}{entry['levelist'] if entry['levtype'] == 'pl' else ''}"
        member = _whole_number(entry.get("number", 0), 9999) or None
        last_hour = _whole_number(str(entry["step"]).rpartition("-")[2], 99_999)
        yield Key(str(entry["param"]), level, member, last_hour), extent


def _noaa_entries(lines: list[str]) -> Iterator[tuple[Key, Extent]]:
    """Sums over time are passed over, as are extremes and means of sunshine that do not span six hours."""
    fields = []
    for line in lines:
        if not (match := _NOAA_LINE.fullmatch(line)):
            raise ValueError(f"'{line[:40]}' is no line of an index")
        fields.append(match.groups())
    offsets = sorted({int(offset) for offset, *_ in fields})
    ends = dict(pairwise(offsets))
    for offset_text, name, level, when in fields:
        if time := _NOAA_TIME.fullmatch(when):
            first, last, unit, extreme = time.groups()
            hours, offset = 24 if unit == "day" else 1, int(offset_text)
            if extreme == "ave" and name != "DSWRF":  # the mean of anything else would hide its instant
                continue
            if not extreme or hours * (int(last) - int(first or 0)) == 6:
                length = ends[offset] - offset if offset in ends else None
                yield Key(name, level, None, hours * int(last or 0)), Extent(offset, length)


def parse_index(centre: Centre, content: bytes, origin: str) -> dict[Key, Extent]:
    try:
        lines = [line.strip() for line in content.decode("utf-8-sig").splitlines() if line.strip()]
        return dict(_ecmwf_entries(lines) if centre == "ecmwf" else _noaa_entries(lines))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise BadIndexError(
            f"{origin} is not a readable index ({type(error).__name__}: {str(error)[:80]})."
        ) from error
