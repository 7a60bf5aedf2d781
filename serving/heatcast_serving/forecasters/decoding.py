"""From a network's output to physical fields on the source's own grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.data.store import PreparedStore
from heatcast.sphere.remap import sharp_remapper
from heatcast.times import hours, spread_evenly
from heatcast_training.encoding import Encoding

_MEMORY_SAMPLES = 64


def _detail(store: PreparedStore, variable: str, times: Array) -> Array:
    """The part of the anomaly that does not survive the trip to the model's grid and back."""
    model, source = (
        store.at(variable, times, side) - store.climate(variable, side).mean(times)
        for side in ("model", "source")
    )
    return np.asarray(source - sharp_remapper(store.grid, store.source_grid)(model))


def detail_memory(store: PreparedStore, variable: str) -> float:
    """The share of that detail which is still there a day later, in the training period."""
    areas, products = store.source_grid.areas(), np.zeros(2)
    for pair in spread_evenly(store.windows("train", [0, 24]), _MEMORY_SAMPLES):
        before, after = _detail(store, variable, store.times[pair])
        products += np.sum(areas * before * after), np.sum(areas * before**2)
    return float(np.clip(products[0] / products[1], 0, 1)) if products[1] > 0 else 0.0


class Decoder:
    """Remapping smooths, so only the anomaly is remapped. The climate and the start's fading detail are added to it."""

    def __init__(
        self,
        encoding: Encoding,
        store: PreparedStore,
        variables: Sequence[str],
        start: np.datetime64,
        memory: Mapping[str, float],
    ) -> None:
        self._encoding, self._store, self._start, self._memory = encoding, store, start, memory
        predicted = [channel.variable for channel in encoding.spec.outputs]
        self._channels = {variable: predicted.index(variable) for variable in variables}
        self._remap = sharp_remapper(store.grid, store.source_grid).single
        remapped = [name for name in variables if name in store.targets and self._remap.matrix is not None]
        self._details = {name: _detail(store, name, np.array([start]))[0] for name in remapped}

    def __call__(self, encoded: Array, lead_hours: int) -> dict[str, Array]:
        """(member, channel, *grid) to (member, latitude, longitude) for each variable."""
        times, fields = self._start + hours([lead_hours]), {}
        for name, number in self._channels.items():
            centre, scale = self._encoding.centre_and_scale(self._encoding.spec.outputs[number], times)
            if name in self._details:
                anomaly = scale * encoded[:, number] + (centre - self._store.climate(name).mean(times))
                detail = self._memory.get(name, 0.0) ** (lead_hours / 24) * self._details[name]
                fields[name] = self._remap(anomaly) + (
                    self._store.climate(name, "source").mean(times) + detail
                )
            else:
                fields[name] = self._remap(centre + scale * encoded[:, number])
        return fields
