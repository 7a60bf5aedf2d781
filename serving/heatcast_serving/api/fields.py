"""Puts fields into JSON. A million numbers are too many, so a fine map is thinned, or sent as colour classes."""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError

MAX_CLASS_EDGES = 14
NO_CLASS = 255
_WHOLE_MAP_CELLS = 300_000  # a global grid of 0.5 degrees
_THINNED_MAP_CELLS = 80_000  # whose numbers stay under 1 MB


def plain(values: Array) -> Any:
    """Nested lists to four decimals, with null for NaN, which JSON lacks."""
    rounded = np.round(np.asarray(values, dtype=np.float64), 4)
    return np.where(np.isfinite(rounded), rounded, None).tolist()  # type: ignore[call-overload]


def default_thinning(shape: tuple[int, ...]) -> int:
    """A map holds every so many rows and columns, unless the caller says otherwise."""
    cells = math.prod(shape)
    return 1 if cells <= _WHOLE_MAP_CELLS else math.ceil(math.sqrt(cells / _THINNED_MAP_CELLS))


def parse_edges(text: str) -> list[float]:
    advice = (
        f"edges must be 1 to {MAX_CLASS_EDGES} ascending numbers with commas between, such as 0.1,0.5,0.9."
    )
    try:
        edges = [float(part) for part in text.split(",")]
    except ValueError as error:
        raise UserError(advice) from error
    if len(edges) > MAX_CLASS_EDGES or not np.isfinite(edges).all() or edges != sorted(edges):
        raise UserError(advice)
    return edges


def classes(values: Array, edges: Sequence[float]) -> str:
    """For each cell one byte, the number of edges that its value reaches; compressed by zlib, in base64."""
    reached = np.zeros(values.shape, dtype=np.uint8)
    with np.errstate(over="ignore"):
        rounded_edges = np.array(edges, dtype=values.dtype)  # so that a stored 0.45 reaches the edge 0.45
    for edge in rounded_edges:
        reached += values >= edge
    reached[np.isnan(values)] = NO_CLASS
    return base64.b64encode(zlib.compress(reached.tobytes(), 3)).decode()
