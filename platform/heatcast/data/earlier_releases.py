"""Reads what only earlier releases wrote."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.sphere.tiles import as_slice


def read_format_1(arrays: Sequence["zarr.Array[Any]"], at: Array, rows: range | None, usable: Array) -> Array:
    """(time, variable, *tile) from a prepared store of format 1, which has an array for each variable.

    Its usable times are complete, so a NaN at one of them stands for a lost chunk.
    """
    tile = as_slice(rows) if rows else slice(None)
    fields = np.stack([np.asarray(array.oindex[at, tile], dtype=np.float32) for array in arrays], axis=1)
    if np.isnan(fields[usable[at]]).any():
        raise FileNotFoundError("a chunk is missing")
    return fields
