"""A stack of fields in a safetensors file, of which only the fields and rows that are used are read."""

import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from cachetools import LRUCache

from heatcast.arrays import Array
from heatcast.runtime.settings import Settings
from heatcast.tensors import ArrayFile

# A forecast worker returns to the same whole fields at every step: 116 MB for a six-hourly mean at 0.25 degrees.
WHOLE_GRID_CACHE_BYTES = 1 << 30

_lock = threading.Lock()


def tile_cache_bytes() -> int:
    """How much a process keeps of the tiles that it has read."""
    return int(Settings().task_memory_bytes / 4)


@lru_cache(maxsize=2)
def _cache(limit_bytes: int, of_tiles: bool) -> LRUCache[Hashable, Array]:
    return LRUCache(limit_bytes, getsizeof=lambda values: values.nbytes)


@dataclass(frozen=True)
class LazyFields:
    """An array (*leading, *grid). Index its leading axes with integers, or read all of it with `np.asarray`.

    What it gives is shared with a bounded cache, and so is read-only.
    """

    file: ArrayFile
    name: str
    grid_ndim: int
    rows: range | None  # on the grid's first axis
    cache_bytes: int
    changes: tuple[Callable[[Array], Array], ...] = ()

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return self.file.entries[self.name].shape[: -self.grid_ndim]

    @property
    def is_as_stored(self) -> bool:
        return self.rows is None and not self.changes

    def mapped(self, change: Callable[[Array], Array]) -> "LazyFields":
        """With a change of (field, *grid) to be made to whatever is read."""
        return replace(self, changes=(*self.changes, change))

    def __getitem__(self, index: int | tuple[int, ...]) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        fields = self._cached(index)
        for change in self.changes:
            fields = change(fields)
        return fields.reshape(*self.leading_shape[len(index) :], *fields.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self[()], dtype=dtype, copy=copy)

    def _cached(self, index: tuple[int, ...]) -> Array:
        cache = _cache(self.cache_bytes, self.rows is not None)
        key = (self.file.uri, self.file.version, self.name, self.rows, index)
        with _lock:
            fields = cache.get(key)
        if fields is None:
            fields = self._read(index)
            if fields.nbytes <= cache.maxsize:
                with _lock:
                    cache[key] = fields
        return fields

    def _read(self, index: tuple[int, ...]) -> Array:
        """(field, *tile), for all the fields under an index."""
        all_rows, *row_shape = self.file.entries[self.name].shape[-self.grid_ndim :]
        row_size = math.prod(row_shape)
        rows = self.rows or range(all_rows)
        numbers = np.arange(math.prod(self.leading_shape)).reshape(self.leading_shape)[index].ravel()
        starts = ((numbers * all_rows + rows.start) * row_size).tolist()
        if len(rows) == all_rows:  # the fields follow one another
            values = self.file.read_runs(self.name, starts[:1], len(numbers) * all_rows * row_size)
        else:
            values = self.file.read_runs(self.name, starts, len(rows) * row_size)
        return values.reshape(len(numbers), len(rows), *row_shape)
