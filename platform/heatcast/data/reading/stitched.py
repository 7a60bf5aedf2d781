"""Joins the pieces of a variable, which may come from many files in any order."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from heatcast.arrays import Array
from heatcast.data.reading.pieces import FIRST, Chunks, Piece, Reading
from heatcast.data.reading.timing import as_dates
from heatcast.errors import UserError
from heatcast.times import HOUR, label

# GRIB files packed to 16 bits agree no better than this share of the field's range.
_AGREEMENT = 2e-4

Match = tuple[Array, Array]  # positions in the result, and in the piece


def _rounds(wanted: Array, held: Array, order: Array) -> Iterator[Match]:
    """Match wanted values with sorted `held` ones, whose positions are `order`. Repeats come in later rounds."""
    first = np.searchsorted(held, wanted, "left")
    counts = np.searchsorted(held, wanted, "right") - first
    for repeat in range(counts.max(initial=0)):
        into = np.flatnonzero(counts > repeat)
        yield into, order[first[into] + repeat]


def _matches(piece: Piece, keys: Array, members: Array | None) -> Iterator[tuple[Match, Match]]:
    """The matches of records and of members."""
    of_records = list(_rounds(keys, *piece.when.in_order))
    if members is None or piece.members is None:
        yield from product(of_records, [(FIRST, FIRST)])
    elif of_records:
        order = np.argsort(piece.members, kind="stable")
        yield from product(of_records, _rounds(members, piece.members[order], order))


class Stitched:
    """What no piece holds reads as NaN. Final data wins over preliminary, and other overlaps must agree."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = sorted(pieces, key=lambda piece: piece.preliminary)
        self.grid = pieces[0].grid

    @cached_property
    def keys(self) -> Array:
        """The cases that some piece holds, sorted."""
        return np.unique(np.concatenate([piece.when.keys for piece in self.pieces]))

    @cached_property
    def members(self) -> Array | None:
        labels = [piece.members for piece in self.pieces if piece.members is not None]
        return np.unique(np.concatenate(labels)) if labels else None

    @cached_property
    def _key_ranges(self) -> Array:
        """(piece, 2): the first and the last key of each."""
        return np.array([piece.when.in_order[0][[0, -1]] for piece in self.pieces])

    def pieces_near(self, keys: Array) -> list[Piece]:
        """Those that may hold these cases, so that a read does not search thousands of files."""
        if not len(keys):
            return []
        near = (self._key_ranges[:, 0] <= keys.max()) & (self._key_ranges[:, 1] >= keys.min())
        return [self.pieces[at] for at in np.flatnonzero(near)]

    def read(self, keys: Array, members: Array | None, reading: Reading) -> Array:
        """(case, member, latitude, longitude) for these `case_keys` and members' labels."""
        pieces = self.pieces_near(keys)
        preliminary = [piece for piece in pieces if piece.preliminary]
        result = self._merged([piece for piece in pieces if not piece.preliminary], keys, members, reading)
        if preliminary:
            lacking = np.flatnonzero(np.isnan(result).any(axis=(1, 2, 3)))
            early = self._merged(preliminary, keys[lacking], members, reading)
            for case, values in zip(lacking, early, strict=True):
                np.copyto(result[case], values, where=np.isnan(result[case]))
        return result

    def chunks(self, keys: Array, members: Array | None, rows: range) -> Chunks:
        touched: Chunks = {}
        for piece in self.pieces_near(keys):
            for (_, records), (_, piece_members) in _matches(piece, keys, members):
                touched |= piece.stored.chunks(piece.when.places[records], piece_members, rows)
        return touched

    def _merged(self, pieces: list[Piece], keys: Array, members: Array | None, reading: Reading) -> Array:
        shape = (len(keys), 1 if members is None else len(members), len(reading.rows), self.grid.shape[1])
        result: Array | None = None
        filled_by = np.full(shape[:2], -1)  # a position in `parts`
        parts: list[tuple[Piece, Array]] = []
        for piece in pieces:
            for (cases, records), (slots, piece_members) in _matches(piece, keys, members):
                values = piece.read(records, piece_members, reading)
                parts.append((piece, records))
                block = np.ix_(cases, slots)
                if result is None and values.shape == shape:
                    result = values
                else:
                    if result is None:
                        result = np.full(shape, np.nan, dtype=np.float32)
                    for case, slot in np.argwhere(filled_by[block] >= 0):
                        held, new = result[cases[case], slots[slot]], values[case, slot]
                        earlier = parts[filled_by[cases[case], slots[slot]]]
                        _check_agreement(held, new, earlier, (piece, records[[case]]))
                        np.copyto(new, held, where=~np.isnan(held))
                    result[block] = values
                filled_by[block] = len(parts) - 1
        return np.full(shape, np.nan, dtype=np.float32) if result is None else result


def _check_agreement(held: Array, new: Array, *parts: tuple[Piece, Array]) -> None:
    """Refuse two fields for one case that differ by more than their packing explains."""
    both = np.isfinite(held) & np.isfinite(new)
    if not both.any():
        return
    packing = max(
        abs(piece.stored.precision(piece.when.places[records]) * piece.convert.scale)
        for piece, records in parts
    )
    tolerance = packing + _AGREEMENT * np.ptp(new[both]) + 1e-6 * np.abs(new[both]).max()
    if np.abs(held[both] - new[both]).max() <= tolerance:
        return
    piece, records = parts[-1]
    case = piece.when.only(records)
    lead = f" + {case.leads[0] / HOUR:g} hours" if case.has_leads else ""
    origins = " and ".join(dict.fromkeys(holder.origin for holder, _ in parts))
    raise UserError(
        f"Two records disagree on {piece.name} at {label(as_dates(case.starts, case.calendar)[0])}{lead}, "
        f"in {origins}. Leave one of them out."
    )
