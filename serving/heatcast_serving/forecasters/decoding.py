"""From a network's output to physical fields on the source's own grid."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.remap import sharp_remapper
from heatcast.times import hours, spread_evenly
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_serving.forecasters.remapping import device_remap

_MEMORY_SAMPLES = 64


def _detail(store: PreparedStore, variable: str, times: Array) -> Array:
    """The part of the anomaly that does not survive the trip to the model's grid and back."""
    on_model = store.at(variable, times) - store.climate(variable).mean(times)
    on_source = store.at(variable, times, "source") - store.climate(variable, "source").mean(times)
    return np.asarray(on_source - sharp_remapper(store.grid, store.source_grid)(on_model))


def detail_memory(store: PreparedStore, variable: str) -> float:
    """The share of that detail which is still there a day later, in the training period."""
    if store.grid == store.source_grid:
        return 0.0
    areas, covariance, variance = store.source_grid.areas(), 0.0, 0.0
    for pair in spread_evenly(store.windows("train", [0, 24]), _MEMORY_SAMPLES):
        before, after = _detail(store, variable, store.times[pair])
        weighted = areas * before
        covariance += np.vdot(weighted, after)
        variance += np.vdot(weighted, before)
    return float(np.clip(covariance / variance, 0, 1)) if variance > 0 else 0.0


class Decoder:
    """Turns a network's output into physical fields, on the device.

    Remapping smooths, so only a target's anomaly is remapped. The source grid's own climate is added to it, and
    the start's fine detail, which fades with the lead.
    """

    def __init__(
        self,
        model: LoadedModel,
        store: PreparedStore,
        variables: Sequence[str],
        start: np.datetime64,
        memory: Mapping[str, float],
    ) -> None:
        self._model, self._store, self._start, self._memory = model, store, start, memory
        predicted = [channel.variable for channel in model.spec.outputs]
        self._channels = {variable: predicted.index(variable) for variable in variables}
        self._remap = device_remap(store.grid, store.source_grid, model.device, sharp=True)
        remapped_targets = [] if self._remap.is_identity else set(variables) & set(store.targets)
        domain = model.encoding.domain
        self._outside = None if domain is None else model.tensor(np.where(domain, 0, np.nan))
        self._details = {name: _detail(store, name, np.array([start]))[0] for name in remapped_targets}

    def __call__(self, encoded: Tensor, lead_hours: int) -> dict[str, Tensor]:
        """(member, channel, *grid) to (member, latitude, longitude) for each variable."""
        return {name: self._decode(name, encoded[:, at], lead_hours) for name, at in self._channels.items()}

    def _decode(self, name: str, encoded: Tensor, lead_hours: int) -> Tensor:
        """The host works out only the few fields that all members share."""
        model, valid = self._model, self._start + hours([lead_hours])
        centre, scale = model.encoding.centre_and_scale(model.spec.outputs[self._channels[name]], valid)
        scaled = model.tensor(scale) * encoded
        if self._outside is not None:
            scaled += self._outside
        if name not in self._details:
            return self._remap(scaled + model.tensor(centre))
        anomaly = scaled + model.tensor(centre - self._store.climate(name).mean(valid))
        detail = self._memory.get(name, 0.0) ** (lead_hours / 24) * self._details[name]
        normal = self._store.climate(name, "source").mean(valid)
        return self._remap(anomaly).add_(model.tensor(normal + detail))
