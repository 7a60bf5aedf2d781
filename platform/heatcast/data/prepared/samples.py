"""Streams shuffled windows of time from a store that is far larger than memory."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from heatcast.arrays import Array
from heatcast.times import hours

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")

CHUNKS_AT_ONCE = 2  # that a cache loads side by side


def window_index(times: Array, allowed: Array, step_hours: int, offsets_hours: list[int]) -> Array:
    """Positions (window, offset) on `times`, for every anchor whose whole span is allowed and has no gap."""
    offsets = np.array(offsets_hours) // step_hours
    first, last = min(offsets.min(), 0), max(offsets.max(), 0)
    anchors = np.arange(-first, len(times) - last)
    forbidden = np.concatenate([[0], np.cumsum(~allowed)])
    unbroken = times[anchors + last] - times[anchors + first] == hours((last - first) * step_hours)
    anchors = anchors[unbroken & (forbidden[anchors + last + 1] == forbidden[anchors + first])]
    return np.asarray(anchors[:, None] + offsets)


def shuffled(windows: Array, chunk_steps: int, cached_chunks: int, rng: np.random.Generator) -> Array:
    """A random order of the windows that reads each chunk about once with a cache of the given size.

    The record is cut into stretches, the stretches are shuffled, and windows are mixed within pools of as many
    stretches as the cache holds. Where it holds everything, that is a plain shuffle.
    """
    if windows.max() // chunk_steps - windows.min() // chunk_steps < cached_chunks:
        return rng.permutation(len(windows))
    overhang = math.ceil(np.ptp(windows[0]) / chunk_steps)
    stretch_chunks = max(1, 2 * overhang)
    per_pool = max(1, cached_chunks // (stretch_chunks + overhang))
    _, stretch = np.unique(windows.min(axis=1) // (chunk_steps * stretch_chunks), return_inverse=True)
    pool = rng.permutation(stretch.max() + 1)[stretch] // per_pool
    return np.lexsort((rng.random(len(windows)), pool))


class ChunkCache:
    """Rows of an array that is loaded a chunk at a time, keeping the chunks used most recently."""

    def __init__(self, load: Callable[[slice], Array], chunk_steps: int, capacity: int) -> None:
        self._load, self.chunk_steps, self.capacity = load, chunk_steps, max(1, capacity)
        self._chunks: OrderedDict[int, Array] = OrderedDict()

    def _read(self, number: int) -> Array:
        return self._load(slice(number * self.chunk_steps, (number + 1) * self.chunk_steps))

    def _make_room(self, count: int) -> None:
        while len(self._chunks) + count > self.capacity:
            self._chunks.popitem(last=False)

    def _chunk(self, number: int) -> Array:
        if number not in self._chunks:
            self._make_room(1)
            self._chunks[number] = self._read(number)
        self._chunks.move_to_end(number)
        return self._chunks[number]

    def preload(self, index: Array) -> None:
        """Load the chunks of these rows side by side, if the cache can hold them all."""
        numbers = np.unique(index // self.chunk_steps).tolist()
        missing = [number for number in numbers if number not in self._chunks]
        if len(missing) < 2 or len(numbers) > self.capacity:
            return
        for number in numbers:
            if number in self._chunks:
                self._chunks.move_to_end(number)
        self._make_room(len(missing))
        with ThreadPoolExecutor(CHUNKS_AT_ONCE) as threads:
            self._chunks.update(zip(missing, threads.map(self._read, missing), strict=True))

    def take(self, index: Array) -> Array:
        """(*index.shape, ...): a copy of these rows."""
        numbers, rows = np.divmod(index.ravel(), self.chunk_steps)
        result: Array | None = None
        for at, (number, row) in enumerate(zip(numbers.tolist(), rows.tolist(), strict=True)):
            values = self._chunk(number)[row]
            if result is None:
                result = np.empty((index.size, *values.shape), dtype=values.dtype)
            result[at] = values
        assert result is not None
        return result.reshape(*index.shape, *result.shape[1:])


def prefetched(
    load: Callable[[Item], Loaded], items: Iterable[Item], depth: int = 2
) -> Generator[Loaded, None, None]:
    """Load in a background thread, at most `depth` items ahead of the consumer."""
    pending: deque[Future[Loaded]] = deque()
    with ThreadPoolExecutor(1) as thread:
        for item in items:
            pending.append(thread.submit(load, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
