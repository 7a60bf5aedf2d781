"""An index of GRIB fields by byte range, and the decoding of one field from its message's bytes.

Nothing here needs a file but `index_file`: `index_message` and `decode` take bytes from anywhere.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import eccodes  # type: ignore[import-untyped,unused-ignore]
import numpy as np

from heatcast.arrays import Array
from heatcast.data.reading.levels import PRESSURE, Level, kind_of_grib_type
from heatcast.data.reading.placement import PROJECTED, REDUCED, AtPoints, at_points
from heatcast.errors import UserError

_MISSING = float(np.finfo(np.float32).max)
_END = b"7777"
_NO_SURFACE = 255
_SAME_BITMAP = 254
# ECMWF's GRIB 1 marks these sums since the start as instants. `accumulations` looks after ttr.
_SUMS_IN_GRIB_1 = ("tp", "cp", "lsp", "sf", "e", "ro", "ssrd", "strd", "ssr", "str", "tsr", "sshf", "slhf")
_ENSEMBLE_PRODUCTS = {"em": "ensemble_mean", "es": "spread", "ep": "probability"}


@dataclass(frozen=True)
class GribField:
    """One field: where its bytes are, and what its keys say."""

    offset: int
    length: int
    part: int  # a GRIB 2 message may hold several fields
    name: str  # ecCodes' name for NetCDF, such as t2m
    long_name: str
    units: str
    level: Level
    start: np.datetime64
    lead: np.timedelta64  # to the end of the window, if it has one
    span: np.timedelta64  # the length of that window
    step_type: str  # instant, max, min, avg, accum...
    member: int | None
    product: str  # empty, or what it is of an ensemble: ensemble_mean, spread, probability...
    version: str  # ECMWF's expver
    grid_id: str  # equal for fields whose points are the same
    precision: float  # the step between the values that its packing can hold


def index_file(path: str) -> list[GribField]:
    """Every field of a local GRIB file, in its order. Bytes between messages are passed over."""
    fields = []
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
        offset = contents.find(b"GRIB")
        while offset >= 0:
            length = _message_length(contents[offset : offset + 16])
            if length and contents[offset + length - 4 : offset + length] != _END:
                length = _length_by_eccodes(path, offset)
            if length:
                fields += index_message(contents[offset : offset + length], offset)
            offset = contents.find(b"GRIB", offset + (length or 4))
    return fields


def _message_length(head: bytes) -> int:
    """Zero if these bytes only happen to spell GRIB."""
    if len(head) < 16:
        raise UserError("It ends within a GRIB message: it was cut off. Fetch it again.")
    return {1: int.from_bytes(head[4:7]), 2: int.from_bytes(head[8:16])}.get(head[7], 0)


def _length_by_eccodes(path: str, offset: int) -> int:
    """ECMWF codes the length of a GRIB 1 message over 8 MB in a way of its own."""
    with Path(path).open("rb", buffering=0) as file:
        file.seek(offset)
        try:
            handle = eccodes.codes_grib_new_from_file(file)
        except eccodes.CodesInternalError:
            handle = None
    if handle is None:
        raise UserError(f"Its message at byte {offset} is damaged or was cut off. Fetch it again.")
    try:
        return int(eccodes.codes_get_message_size(handle))
    finally:
        eccodes.codes_release(handle)


def index_message(message: bytes, offset: int = 0) -> list[GribField]:
    """The fields of one message, which lies at `offset` in its file."""
    fields = []
    for part, single in enumerate(_single_messages(message)):
        with _opened(single) as handle:
            fields.append(_described(handle, offset, len(message), part))
    return fields


def decode(message: bytes, part: int = 0) -> Array:
    """The values of a field as float32, in the order of its points, with NaN where it has none."""
    with _opened(_single_messages(message)[part]) as handle:
        eccodes.codes_set(handle, "missingValue", _MISSING)
        values = np.asarray(eccodes.codes_get_values(handle), dtype=np.float32)
    values[values == _MISSING] = np.nan
    return values


def placement(message: bytes, part: int = 0) -> tuple[AtPoints, bool]:
    """Where a field's values lie, by ecCodes' iterator, and whether they are in rows that run one way."""
    with _opened(_single_messages(message)[part]) as handle:
        grid_type = _get(handle, "gridType", str)
        if grid_type.startswith("reduced"):
            raise UserError(REDUCED)
        if grid_type == "sh":
            raise UserError("It holds spherical harmonics. Ask the provider for a regular grid.")
        if grid_type not in ("regular_ll", "regular_gg", "mercator"):
            raise UserError(PROJECTED)
        latitude, longitude = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
        by_columns = _get(handle, "jPointsAreConsecutive", int)
        if _get(handle, "alternativeRowScanning", int):
            lines = (latitude if by_columns else longitude).reshape(
                -1, _get(handle, "Nj" if by_columns else "Ni", int)
            )
            lines[1::2] = lines[0, ::-1]  # the iterator overlooks that every other line runs backwards
    eastward = np.diff(longitude[latitude == latitude[0]]) > 0
    is_plain = not by_columns and (eastward.all() or not eastward.any())
    return at_points(latitude, longitude), bool(is_plain)


@contextmanager
def _opened(message: bytes) -> Iterator[Any]:
    handle = eccodes.codes_new_from_message(message)
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _single_messages(message: bytes) -> list[bytes]:
    """A message for each field. In GRIB 2, a later field repeats only the sections that change."""
    if message[7] != 2:
        return [message]
    contents, latest, fields = memoryview(message), {}, []
    at = 16
    while at < len(message) - len(_END):
        length, number = int.from_bytes(contents[at : at + 4]), contents[at + 4]
        if length < 5:
            raise UserError("One of its GRIB messages is damaged. Fetch it again.")
        if not (number == 6 and contents[at + 5] == _SAME_BITMAP):
            latest[number] = contents[at : at + length]
        if number == 7:
            fields.append([latest[number] for number in sorted(latest)])
        at += length
    if len(fields) < 2:
        return [message]
    bodies = (b"".join(sections) + _END for sections in fields)
    return [message[:8] + (16 + len(body)).to_bytes(8) + body for body in bodies]


def _get(handle: Any, key: str, kind: type) -> Any:
    """The value of a key, or None if the message lacks it."""
    if not eccodes.codes_is_defined(handle, key) or (
        kind is not str and eccodes.codes_is_missing(handle, key)
    ):
        return None
    return eccodes.codes_get(handle, key, kind)


def _described(handle: Any, offset: int, length: int, part: int) -> GribField:
    lead, span = _lead_and_span(handle)
    step_type = _get(handle, "stepType", str) or "instant"
    if step_type.startswith("avg") and step_type != "avg":  # a monthly mean, whose steps are not its window
        step_type, span = "avg", 0 * span
    if step_type == "instant" and _name(handle) in _SUMS_IN_GRIB_1 and _get(handle, "edition", int) == 1:
        step_type, span = "accum", lead
    return GribField(
        offset,
        length,
        part,
        name=_name(handle),
        long_name=_get(handle, "name", str) or "",
        units=_get(handle, "units", str) or "",
        level=_level(handle),
        start=_start(handle),
        lead=lead,
        span=span,
        step_type=step_type,
        member=_get(handle, "number", int),
        product=_product(handle),
        version=_get(handle, "expver", str) or "",
        grid_id=_get(handle, "md5GridSection", str),
        precision=_precision(handle),
    )


def _name(handle: Any) -> str:
    for key in ("cfVarName", "shortName"):
        if (name := _get(handle, key, str)) not in (None, "unknown", "~"):
            return str(name)
    keys = ("discipline", "parameterCategory", "parameterNumber", "table2Version", "indicatorOfParameter")
    numbers = (_get(handle, key, int) for key in keys)
    return "parameter_" + "_".join(str(number) for number in numbers if number is not None)


def _start(handle: Any) -> np.datetime64:
    date, time = _get(handle, "dataDate", int), _get(handle, "dataTime", int)
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}", "s")
    return day + np.timedelta64(time // 100 * 60 + time % 100, "m")


def _lead_and_span(handle: Any) -> tuple[np.timedelta64, np.timedelta64]:
    eccodes.codes_set(handle, "stepUnits", "s")
    first, last = (eccodes.codes_get(handle, key, int) for key in ("startStep", "endStep"))
    return np.timedelta64(last, "s"), np.timedelta64(last - first, "s")


def _level(handle: Any) -> Level:
    type_of_level = _get(handle, "typeOfLevel", str)
    kind = kind_of_grib_type(type_of_level)
    if _get(handle, "edition", int) == 1:
        top, bottom = _get(handle, "topLevel", float), _get(handle, "bottomLevel", float)
        bottom = None if bottom == top else bottom
        hectopascals_in_unit = 0.01 if type_of_level == "isobaricInPa" else 1.0
    else:  # `level` is rounded, so 0.1 m of soil would be 0
        top, bottom = _surface(handle, "First"), _surface(handle, "Second")
        hectopascals_in_unit = 0.01
        if kind == "unknown":
            kind = f"leveltype{_get(handle, 'typeOfFirstFixedSurface', int)}_"
    if kind == PRESSURE:
        return Level(kind, round((top or 0) * hectopascals_in_unit, 3))
    if type_of_level == "heightAboveGround":
        return Level(kind, top or 0.0)
    return Level(kind, top, bottom) if top or bottom else Level(kind)


def _surface(handle: Any, which: str) -> float | None:
    value = _get(handle, f"scaledValueOf{which}FixedSurface", int)
    if value is None or _get(handle, f"typeOf{which}FixedSurface", int) in (None, _NO_SURFACE):
        return None
    return float(value / 10 ** (_get(handle, f"scaleFactorOf{which}FixedSurface", int) or 0))


def _product(handle: Any) -> str:
    if (derived := _get(handle, "derivedForecast", int)) is not None:
        return {0: "ensemble_mean", 1: "ensemble_mean", 2: "spread", 4: "spread"}.get(
            derived, f"derived{derived}"
        )
    if (percentile := _get(handle, "percentileValue", int)) is not None:
        return f"percentile{percentile}"
    if _get(handle, "probabilityType", int) is not None:
        limits = (_get(handle, f"scaledValueOf{side}Limit", int) for side in ("Lower", "Upper"))
        return "probability" + "_".join(str(limit) for limit in limits if limit is not None)
    return _ENSEMBLE_PRODUCTS.get(_get(handle, "dataType", str), "")


def _precision(handle: Any) -> float:
    if not _get(handle, "bitsPerValue", int) or "ieee" in _get(handle, "packingType", str):
        return 0.0
    binary, decimal = (_get(handle, f"{base}ScaleFactor", int) or 0 for base in ("binary", "decimal"))
    return float(2.0**binary / 10.0**decimal)
