"""A network's memory: the means of its inputs over the last days, which lead each state."""

from collections.abc import Callable

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore
from heatcast.times import hours, positions
from heatcast_training.spec import NetworkLayout

_MOST_TIMES_IN_A_MEAN = 64  # a longer span is sampled evenly, since neighbouring days say much the same


class Memory:
    """A time or a cell that the record lacks counts as normal, so a short history gives a faint memory."""

    def __init__(self, layout: NetworkLayout, store: PreparedStore) -> None:
        self._layout, self._store = layout, store
        self._is_fitted_on = store.in_split("train") | store.in_split("validation")
        self._offsets = hours(layout.memory_hours)
        self._is_test = store.in_split("test")

    def weights(self, position: int) -> tuple[Array, Array]:
        """The positions that the state at this one remembers, and the weight of each in the means (mean, position)."""
        store, spans = self._store, np.array(self._layout.memory_steps)[:, None]
        before = positions(store.times, store.times[position] + self._offsets)
        is_read = (before >= 0) & store.usable[before]
        if self._is_fitted_on[position]:
            is_read &= ~self._is_test[before]
        ages, strides = np.arange(len(before))[::-1], np.ceil(spans / _MOST_TIMES_IN_A_MEAN)
        is_in_mean = (ages < spans) & (ages % strides == 0)
        weights = is_in_mean / is_in_mean.sum(axis=1, keepdims=True)
        is_read &= is_in_mean.any(axis=0)
        return before[is_read], weights[:, is_read].astype(np.float32)

    def weighted(self, before: Array, weights: Array, encoded: Callable[[Array], Array]) -> Array:
        """(mean, channel, *grid). `encoded` gives the inputs at some positions, and is asked for a chunk at a time."""
        chunks = before // self._store.chunk_steps
        total = np.zeros((len(weights), len(self._layout.inputs), *self._layout.grid.shape), np.float32)
        for chunk in np.unique(chunks):
            fields = encoded(before[chunks == chunk])
            np.copyto(fields, 0, where=np.isnan(fields))  # several times as fast as nan_to_num
            total += np.tensordot(weights[:, chunks == chunk], fields, axes=1)
        return total
