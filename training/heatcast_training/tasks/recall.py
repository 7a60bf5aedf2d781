"""Gives a training sample its memory, and the slow anomalies that it would have in a new year or a changed climate."""

from collections.abc import Callable, Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.drift import DriftPatterns, drift_phases
from heatcast.data.prepared.store import PreparedStore
from heatcast_training.encoding import Encoding
from heatcast_training.memory import Memory
from heatcast_training.spec import Channel

_SHARE_FORGOTTEN = 0.1  # of the samples, which lose some of their past, as a start from a live feed does
# A lasting change, in standard deviations: about the warming of two or three decades. Half is the same everywhere.
_CLIMATE_SHIFT = 0.25
_DRIFT_STREAM = 1  # keeps its random numbers apart from those of the members' noise


class Recall:
    def __init__(self, store: PreparedStore, encoding: Encoding, encoded: Callable[[Array], Array]) -> None:
        """`encoded` gives the inputs at some positions."""
        self._store, self._encoding, self._encoded = store, encoding, encoded
        self._memory, self._patterns = Memory(encoding.spec, store), DriftPatterns(store.grid)
        self._input_sizes = self._sizes(encoding.spec.inputs)
        self._output_sizes = self._sizes(encoding.spec.outputs)

    def _sizes(self, channels: Sequence[Channel]) -> Array:
        """(channel, *grid): of the climate's standard deviation, as it is encoded."""
        sizes = []
        for channel in channels:
            typical = self._encoding.reference.climate(channel.variable).typical_std()
            moments = self._encoding.spec.moments[channel.variable]
            scale: dict[str, Array | float] = {
                "value": moments.std,
                "anomaly": moments.anomaly_std,
                "standardised": typical,
            }
            sizes.append(typical / scale[channel.transform])
        return np.nan_to_num(np.array(sizes, dtype=np.float32))

    def __call__(self, samples: Array, latest: Array, targets: Array, seed: int) -> tuple[Array, Array]:
        """The whole states and the targets, from the samples' fields (sample, time, channel, *grid)."""
        given, times, states = latest.shape[1], self._store.times, []
        for sample, inputs, outputs in zip(samples, latest, targets, strict=True):
            rng = np.random.default_rng([seed, int(sample[0]), _DRIFT_STREAM])
            patterns = self._patterns.draw(rng)
            before, weights = self._memory.weights(sample[given - 1])
            if rng.random() < _SHARE_FORGOTTEN:
                kept = rng.integers(1, len(before) + 1)
                before, weights = before[-kept:], weights[:, -kept:]

            phases = np.concatenate([weights @ drift_phases(times[before]), drift_phases(times[sample])])
            drift = self._store.drift_size * np.tensordot(phases, patterns, axes=1)
            shift = _CLIMATE_SHIFT * (rng.standard_normal() + rng.choice(patterns)) / 2**0.5
            drift += np.multiply.outer([*weights.sum(axis=1), *np.ones(len(sample))], shift)
            drift = drift[:, None]
            state = np.concatenate([self._memory.weighted(before, weights, self._encoded), inputs])
            states.append(state + drift[: len(state)] * self._input_sizes)
            outputs += drift[len(state) :] * self._output_sizes
        return np.stack(states), targets
