"""Groups the messages of a GRIB file into pieces."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.axes import OUTER_DIMS
from heatcast.data.reading import grib_index
from heatcast.data.reading.cf_attributes import STATISTICS, is_preliminary
from heatcast.data.reading.grib_index import GribField
from heatcast.data.reading.naming import Overrides, expected_name, identify
from heatcast.data.reading.pieces import Chunks, LeftOut, Piece, Reading
from heatcast.data.reading.placement import AtPoints
from heatcast.data.reading.timing import GRIB_LEAD, GRIB_START, Timing
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid

# A grid at 0.25 degrees takes 4 MB and a fifth of a second to place, and a feed has hundreds of files on it.
_PLACEMENTS: dict[str, tuple[AtPoints, bool]] = {}
_KEPT_PLACEMENTS = 8
_STATISTIC_IN_NAME = re.compile(r"(?:max|min|avg)_(.+)|mean(2t)\d*")


def _message(path: str, field: GribField) -> bytes:
    with Path(path).open("rb") as file:
        file.seek(field.offset)
        return file.read(field.length)


def _placement(path: str, field: GribField) -> tuple[AtPoints, bool]:
    if (placement := _PLACEMENTS.get(field.grid_id)) is None:
        if len(_PLACEMENTS) >= _KEPT_PLACEMENTS:
            _PLACEMENTS.clear()
        placement = _PLACEMENTS[field.grid_id] = grib_index.placement(_message(path, field), field.part)
    return placement


@dataclass(frozen=True, eq=False)
class StoredMessages:
    path: str
    placement: AtPoints
    fields: Sequence[dict[int, GribField]]  # for each record, by the member's position

    @property
    def grid(self) -> LatLonGrid:
        return self.placement.grid

    @property
    def chunk_shape(self) -> dict[str, int]:
        return dict.fromkeys((*OUTER_DIMS, "level"), 1) | dict(
            zip(self.grid.dims, self.grid.shape, strict=True)
        )

    def precision(self, places: Array) -> float:
        return max(field.precision for place in places for field in self.fields[int(place)].values())

    def _held(self, places: Array, members: Array) -> Iterator[tuple[int, int, GribField]]:
        for record, place in enumerate(places):
            for slot, member in enumerate(members):
                if field := self.fields[place].get(member):
                    yield record, slot, field

    def load(self, places: Array, members: Array, reading: Reading) -> Array:
        rows = reading.rows
        values = np.full((len(places), len(members), len(rows), self.grid.shape[1]), np.nan, dtype=np.float32)
        points = self.placement.points[rows.start : rows.stop : rows.step]
        for record, slot, field in self._held(places, members):
            values[record, slot] = grib_index.decode(_message(self.path, field), field.part)[points]
        return values

    def chunks(self, places: Array, members: Array, rows: range) -> Chunks:
        size = 4 * self.placement.points.size
        return {(self.path, field.offset, field.part): size for _, _, field in self._held(places, members)}


def pieces_of(
    fields: Sequence[GribField], path: str, origin: str, overrides: Overrides
) -> Iterator[Piece | LeftOut]:
    """The pieces that these fields of the local file `path` make. A repeated message starts another piece."""
    groups: dict[object, list[GribField]] = {}
    seen: Counter[object] = Counter()
    for field in fields:
        kind = (field.name, field.level, field.step_type, field.product, field.grid_id, bool(field.span))
        case = (kind, field.start, field.lead, field.span, field.member)
        groups.setdefault((kind, field.version, field.member is None, seen[case]), []).append(field)
        seen[case] += 1
    has_repeats = any(count > 1 for count in seen.values())
    for group in groups.values():
        first = group[0]
        try:
            piece = _piece(group, path, origin)
        except UserError as error:
            yield LeftOut(expected_name(_parameter(first)), first.name, origin, str(error))
            continue
        if has_repeats:
            piece = piece.by_rule("repeated messages")
        if (
            first.step_type in ("max", "min", "accum", "avg")
            and first.span == first.lead == 0
            and any(other.name == first.name and other.span for other in fields)
        ):
            yield piece.left_out("At step 0 its window has no length.", is_fault=False)
        else:
            yield _named(piece, first, overrides)


def _parameter(field: GribField) -> str:
    """The field's name, without what its other keys say as well."""
    if field.name in ("ulwrf", "sulwrf", "avg_ulwrf", "avg_sulwrf") and field.level.kind == "nominalTop":
        return "olr"
    if field.name == "vsw" and field.level.kind == "soilLayer":
        return f"swvl{field.level.bottom or field.level.value or 0:g}"
    match = _STATISTIC_IN_NAME.fullmatch(field.name)
    if match and field.step_type != "instant" and variables.lookup(base := match[1] or match[2])[0]:
        return base
    return field.name


def _piece(group: list[GribField], path: str, origin: str) -> Piece:
    first = group[0]
    placement, is_plain = _placement(path, first)
    labels = sorted({field.member for field in group if field.member is not None})
    slots = {member: slot for slot, member in enumerate(labels)}
    records: dict[tuple[np.datetime64, np.timedelta64, np.timedelta64], dict[int, GribField]] = {}
    for field in group:
        slot = 0 if field.member is None else slots[field.member]
        records.setdefault((field.start, field.lead, field.span), {})[slot] = field
    starts, leads, spans = map(np.array, zip(*records, strict=True))
    timing = Timing(starts, leads, np.arange(len(starts)), GRIB_START, GRIB_LEAD)
    piece = Piece(
        _parameter(first),
        first.name,
        origin,
        StoredMessages(path, placement, list(records.values())),
        timing.with_windows(spans) if first.span else timing,
        np.array(labels) if labels and not first.product else None,
        statistic=STATISTICS.get(first.step_type),
        long_name=first.long_name,
        units_in_file=first.units,
        preliminary=bool(is_preliminary(np.array([first.version]))[0]),
    )
    return piece if is_plain else piece.by_rule("scanning order")


def _named(piece: Piece, field: GribField, overrides: Overrides) -> Piece | LeftOut:
    """An ensemble's spread is not the variable, and its mean is so only where nothing else is."""
    unusual_step = "" if field.step_type in STATISTICS else field.step_type
    if (field.product and field.product != "ensemble_mean") or unusual_step:
        name = "_".join(filter(None, (expected_name(piece.name), field.product, unusual_step)))
        piece = replace(piece, name=name, statistic=None).by_rule("ensemble statistics")
    elif field.product:
        piece = replace(piece, qualifier=field.product)
    named = identify(piece, field.level, "", overrides)
    if isinstance(named, Piece) and named.statistic == "mean" and named.name not in ("olr", "solar_flux"):
        return replace(named, qualifier="_".join(filter(None, (named.qualifier, "mean"))))
    return named
