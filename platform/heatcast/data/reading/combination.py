"""Records that are made of other records, as a day's maximum is made of four six-hour ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.units import Conversion
from heatcast.data.reading.pieces import Chunks, Piece, Reading
from heatcast.data.reading.stitched import Stitched
from heatcast.data.reading.timing import NO_TIME, Timing, case_keys
from heatcast.sphere.latlon import LatLonGrid


@dataclass(frozen=True)
class Term:
    """One ingredient of some of the wanted records."""

    source: Stitched
    into: Array  # positions among the wanted records
    keys: Array  # the source's case for each
    weights: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class Combination:
    first: Piece  # of the ingredients
    members: Array | None
    terms: Callable[[Array], Iterable[Term]]  # of the records at some places
    operation: np.ufunc  # add, maximum or minimum, through all of which a NaN spreads

    @property
    def grid(self) -> LatLonGrid:
        return self.first.grid

    @property
    def chunk_shape(self) -> dict[str, int]:
        return self.first.stored.chunk_shape

    def precision(self, places: Array) -> float:
        return 0.0

    def _labels(self, members: Array) -> Array | None:
        return None if self.members is None else self.members[members]

    def load(self, places: Array, members: Array, reading: Reading) -> Array:
        distinct, order = np.unique(places, return_inverse=True)
        neutral = {"add": 0.0, "maximum": -np.inf, "minimum": np.inf}[self.operation.__name__]
        shape = (len(distinct), len(members), len(reading.rows), self.grid.shape[1])
        result = np.full(shape, neutral, dtype=np.float32)
        for term in self.terms(distinct):
            values = term.source.read(term.keys, self._labels(members), replace(reading, together=()))
            values *= np.reshape(term.weights, (-1, 1, 1, 1)).astype(np.float32)
            for at, field in zip(term.into, values, strict=True):
                self.operation(result[at], field, out=result[at])
        return result if np.array_equal(distinct, places) else result[order]

    def chunks(self, places: Array, members: Array, rows: range) -> Chunks:
        touched: Chunks = {}
        for term in self.terms(np.unique(places)):
            touched |= term.source.chunks(term.keys, self._labels(members), rows)
        return touched


def combined_piece(
    ingredients: Sequence[Piece],
    timing: Timing,
    terms: Callable[[Array], Iterable[Term]],
    operation: np.ufunc,
) -> Piece:
    """A piece like its ingredients, whose values are already in canonical units."""
    first, members = ingredients[0], Stitched(ingredients).members
    origins = list(dict.fromkeys(piece.origin for piece in ingredients))
    return replace(
        first,
        origin=origins[0] + (f" and {len(origins) - 1} more" if len(origins) > 1 else ""),
        stored=Combination(first, members, terms, operation),
        timing=timing,
        members=members,
        convert=Conversion(),
        preliminary=False,
        rules=frozenset().union(*(piece.rules for piece in ingredients)),
    ).by_rule("combined windows")


def split_by_span(piece: Piece) -> dict[int, Piece]:
    """The records of a piece by the length of their windows, in seconds."""
    spans = piece.when.spans
    assert spans is not None
    return {
        int(span.astype(np.int64)): replace(piece, timing=piece.when.only(spans == span))
        for span in np.unique(spans)
    }


def stitched_by_span(pieces: Sequence[Piece]) -> dict[int, Stitched]:
    grouped: dict[int, list[Piece]] = {}
    for piece in pieces:
        for span, part in split_by_span(piece).items():
            grouped.setdefault(span, []).append(part)
    return {span: Stitched(group) for span, group in grouped.items()}


def key_step(seconds: int, *, along_leads: bool) -> int:
    """How much a case's key falls when its valid time is so much earlier."""
    return (
        seconds
        if along_leads
        else int(case_keys(np.asarray(np.datetime64(seconds, "s")), np.asarray(NO_TIME)))
    )


def cases_of(pieces: Sequence[Piece]) -> Timing:
    """Each start and lead that the pieces have, once, in the order of their keys."""
    starts = np.concatenate([piece.when.starts for piece in pieces])
    leads = np.concatenate([piece.when.leads for piece in pieces])
    _, firsts = np.unique(case_keys(starts, leads), return_index=True)
    places = np.arange(len(firsts))
    return replace(
        pieces[0].when, starts=starts[firsts], leads=leads[firsts], places=places, spans=None, overhangs=None
    )
