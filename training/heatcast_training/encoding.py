"""Between physical fields on the model's grid and the numbers that a network sees."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.units import GRAVITY
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere import sun
from heatcast.times import hour_of_day, year_fraction
from heatcast_training.memory import Memory
from heatcast_training.spec import Channel, ModelSpec

_OROGRAPHY_SCALE = 2000 * GRAVITY
_INSOLATION_SCALE_W_M2 = 500.0


class Reference(Protocol):
    """Fields on the model's grid that do not change: from a prepared store, or saved with a model."""

    def climate(self, name: str) -> Climate: ...

    def static(self, name: str) -> Array: ...


class Encoding:
    def __init__(self, spec: ModelSpec, reference: Reference) -> None:
        self.spec, self.reference = spec, reference
        self._latitude, self._longitude = spec.grid.centres()

    def centre_and_scale(self, channel: Channel, times: Array) -> tuple[Array, Array]:
        """physical = centre + scale x encoded. Both broadcast against (time, *grid)."""
        moments = self.spec.moments[channel.variable]
        if channel.transform == "value":
            return np.array(moments.mean, np.float32), np.array(moments.std, np.float32)
        climate = self.reference.climate(channel.variable)
        scale = (
            np.array(moments.anomaly_std, np.float32)
            if channel.transform == "anomaly"
            else climate.std(times)
        )
        return climate.mean(times), scale

    def encode(
        self,
        channels: Sequence[Channel],
        store: PreparedStore,
        index: Array | slice,
        *,
        keep_gaps: bool = False,
    ) -> Array:
        """(time, channel, *grid). A missing value is NaN with `keep_gaps`, and else 0, which stands for normal."""
        fields = store.read_together([channel.variable for channel in channels], index)
        times = store.times[index]
        for number, channel in enumerate(channels):
            centre, scale = self.centre_and_scale(channel, times)
            fields[:, number] -= centre
            fields[:, number] /= scale
        if self.domain is None:
            return fields
        fields[..., ~self.domain] = np.nan
        return fields if keep_gaps else np.nan_to_num(fields, copy=False)

    def states(self, store: PreparedStore, index: Array) -> Array:
        """(state, slot, channel, *grid), from the positions (state, input time)."""
        distinct, repeats = np.unique(index, return_inverse=True)
        latest = self.encode(self.spec.inputs, store, distinct)[repeats.reshape(index.shape)]
        if not self.spec.model.memory_days:
            return latest
        return np.concatenate([self.memories(store, index[:, -1]), latest], axis=1)

    def memories(self, store: PreparedStore, positions: Array) -> Array:
        """(state, mean, channel, *grid), for the states that end at these positions."""
        memory, encoded = Memory(self.spec, store), partial(self.encode, self.spec.inputs, store)
        distinct, repeats = np.unique(positions, return_inverse=True)
        means = np.stack([memory.weighted(*memory.weights(position), encoded) for position in distinct])
        return np.asarray(means[repeats])

    @cached_property
    def domain(self) -> Array | None:
        """The cells where all that is predicted has a climate, or None if the data has no gaps."""
        if not self.spec.has_gaps:
            return None
        spreads = [self.reference.climate(channel.variable).typical_std() for channel in self.spec.outputs]
        return np.asarray(np.isfinite(spreads).all(axis=0))

    def typical_change(self, channels: Sequence[Channel]) -> Array:
        """The size of one step's change in each encoded channel, at most 1."""
        moments = [self.spec.moments[channel.variable] for channel in channels]
        scales = [
            m.std if c.transform == "value" else m.anomaly_std for m, c in zip(moments, channels, strict=True)
        ]
        return np.asarray(np.minimum(np.array([m.change_std for m in moments]) / scales, 1), dtype=np.float32)

    def forcings(self, times: Array) -> Array:
        """(*times, forcing, *grid). They follow from the clock, so they exist for any future time."""
        shape = (*times.shape, len(self.spec.forcings), *self.spec.grid.shape)
        result = np.empty((times.size, *shape[times.ndim :]), dtype=np.float32)
        distinct, inverse = np.unique(times.ravel(), return_inverse=True)
        for position, name in enumerate(self.spec.forcings):
            result[:, position] = self._forcing(name, distinct)[inverse]
        return result.reshape(shape)

    def _forcing(self, name: str, times: Array) -> Array:
        if ":" in name:
            return self._climate_forcing(*name.split(":"), times=times)
        if name.startswith("solar_time"):
            return self._solar_time(np.sin if name.endswith("sin") else np.cos, times)
        if name == "cos_zenith":
            return sun.cos_zenith(times, self._latitude, self._longitude)
        if name == "daylight":  # less its mean over a day at the equator
            return np.maximum(sun.cos_zenith(times, self._latitude, self._longitude), 0) - 1 / np.pi
        if name == "insolation" and self.spec.is_daily:
            return sun.daily_insolation(times, self._latitude) / _INSOLATION_SCALE_W_M2
        if name == "insolation":
            return sun.insolation(times, self._latitude, self._longitude) / _INSOLATION_SCALE_W_M2
        angle = 2 * np.pi * year_fraction(times).reshape(-1, *[1] * self._latitude.ndim)
        return np.asarray(np.sin(angle) if name == "season_sin" else np.cos(angle))

    def _climate_forcing(self, variable: str, kind: str, *, times: Array) -> Array:
        climate, moments = self.reference.climate(variable), self.spec.moments[variable]
        if kind == "normal":
            field = (climate.mean(times) - moments.mean) / moments.std
        else:
            field = climate.std(times) / moments.anomaly_std
        return np.nan_to_num(field) if self.spec.has_gaps else field

    def _solar_time(self, function: np.ufunc, times: Array) -> Array:
        """Daily values have no time of day."""
        at_greenwich = 15.0 * hour_of_day(times).reshape(-1, *[1] * self._longitude.ndim)
        return np.asarray(function(np.radians(at_greenwich + self._longitude)) * (not self.spec.is_daily))

    @cached_property
    def constants(self) -> Array:
        """(constant, *grid)."""
        fields = [self._constant(name) for name in self.spec.constants]
        return np.nan_to_num(np.array(fields, dtype=np.float32)).reshape(len(fields), *self.spec.grid.shape)

    def _constant(self, name: str) -> Array:
        if name in self.spec.model.own_fields:
            return self.reference.static(name)
        if name in self.spec.static:
            field = self.reference.static(name)
            scale = {"z_surface": _OROGRAPHY_SCALE, "lsm": 1.0}.get(name) or float(np.abs(field).max()) or 1.0
            return field / scale
        if name.endswith(":variability"):
            variable = name.partition(":")[0]
            return self.reference.climate(variable).typical_std() / self.spec.moments[variable].anomaly_std
        if name == "abs_sin_latitude":
            return np.asarray(np.abs(self._constant("sin_latitude")))
        function, coordinate = name.split("_")
        angle = np.radians(self._latitude if coordinate == "latitude" else self._longitude)
        return np.asarray(np.sin(angle) if function == "sin" else np.cos(angle))
