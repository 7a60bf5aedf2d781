"""Counts what reading a source costs. A chunk is decoded whole, however little of it is wanted."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.data.analysis import Analysis
from heatcast.data.derived import ingredients
from heatcast.data.pieces import Piece
from heatcast.times import hours


def _pieces(analysis: Analysis, names: Sequence[str]) -> list[list[Piece]]:
    """The pieces behind some variables, grouped by the array in a file that they are levels of."""
    fields = analysis.source.fields
    by_array = defaultdict(list)
    for raw in dict.fromkeys(part for name in names for part in ingredients(name, fields)):
        for piece in fields[raw].pieces:
            by_array[id(piece.raw)].append(piece)
    return list(by_array.values())


def sharing_chunks(analysis: Analysis, names: Sequence[str]) -> list[list[str]]:
    """Groups the variables that are levels of one array, which are cheapest to read together."""
    groups = defaultdict(list)
    for name in names:
        first_piece = _pieces(analysis, [name])[0][0]
        groups[id(first_piece.raw)].append(name)
    return list(groups.values())


def _chunk_lengths(piece: Piece) -> dict[str, int]:
    """Along each dimension. A file without chunks is read field by field."""
    raw, grid_dims = piece.raw, (piece.axes["latitude"].dim, piece.axes["longitude"].dim)
    stored = raw.encoding.get("preferred_chunks") or {}
    return {str(dim): size if dim in grid_dims else stored.get(dim, 1) for dim, size in raw.sizes.items()}


def _value_bytes(piece: Piece) -> int:
    return int(np.dtype(piece.raw.encoding.get("dtype", piece.raw.dtype)).itemsize)


def chunk_bytes(analysis: Analysis, names: Sequence[str]) -> int:
    """The size of the largest chunk that holds any of these variables."""
    firsts = [levels[0] for levels in _pieces(analysis, names)]
    return max(_value_bytes(piece) * math.prod(_chunk_lengths(piece).values()) for piece in firsts)


def read_bytes(analysis: Analysis, names: Sequence[str], times: Array) -> int:
    """The decoded size of all the chunks that hold these variables at these times."""
    within_step = hours(np.arange(analysis.times_per_step) * (analysis.step_hours // analysis.times_per_step))
    needed = (times[:, None] + within_step).ravel()
    is_needed = np.isin(analysis.source_times, needed)
    total = 0
    for levels in _pieces(analysis, names):
        first = levels[0]
        lengths, time_axis = _chunk_lengths(first), first.axes["time"]
        touched = {dim: len({piece.fixed[dim] // lengths[dim] for piece in levels}) for dim in first.fixed}
        in_source = np.searchsorted(analysis.source.times, time_axis.values)
        positions = np.flatnonzero(is_needed[in_source])
        time_chunks = len(np.unique(positions // lengths.get(time_axis.dim or "", 1)))
        total += time_chunks * math.prod(touched.values()) * math.prod(lengths.values()) * _value_bytes(first)
    return total
