"""Counts what reading a source costs. A chunk is decoded whole, however little of it is wanted."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.derived import ingredients
from heatcast.data.preparing.analysis import Analysis
from heatcast.times import hours

_COUNTED_CHUNKS = 1000


def _held(analysis: Analysis, names: Sequence[str]) -> list[str]:
    """The source's variables behind these."""
    fields = analysis.source.fields
    return list(dict.fromkeys(part for name in names for part in ingredients(name, fields)))


def sharing_chunks(analysis: Analysis, names: Sequence[str]) -> list[list[str]]:
    """Groups the variables that are levels of one array, which are cheapest to read together."""
    groups = defaultdict(list)
    for name in names:
        first_piece = analysis.source.fields[_held(analysis, [name])[0]].pieces[0]
        groups[first_piece.origin, first_piece.name_in_file].append(name)
    return list(groups.values())


def read_bytes(analysis: Analysis, names: Sequence[str], times: Array) -> int:
    """The decoded size of all the chunks that hold these variables at these times."""
    within_step = hours(np.arange(analysis.times_per_step) * (analysis.step_hours // analysis.times_per_step))
    needed = np.flatnonzero(np.isin(analysis.source_times, times[:, None] + within_step))
    source, held = analysis.source, _held(analysis, names)
    # Listing the chunks of decades of hours is slow, so a stretch of many chunks stands for the rest.
    longest_chunk = max(source.chunk_shape(name).get("time", 1) for name in held)
    counted = needed[: _COUNTED_CHUNKS * longest_chunk]
    return source.chunk_bytes(held, analysis.index(counted)) * len(needed) // max(1, len(counted))
