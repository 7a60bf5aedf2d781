"""Learning to predict fields: by repeated steps (DLWP, SFNO), or all leads at once (HeatNet)."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.samples import ChunkCache, shuffled
from heatcast.data.store import PreparedStore
from heatcast.sphere.noise import SphericalNoise
from heatcast_training import losses
from heatcast_training.config import LossConfig
from heatcast_training.encoding import Encoding
from heatcast_training.feeding import cached_chunks, network_calls, window_hours
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.tasks import Batch

__all__ = ["FieldTask", "channel_weights", "window_hours"]

_NOISE_LENGTH_SCALE_KM = 500.0


def channel_weights(encoding: Encoding, scheme: str) -> Array:
    """With a mean of 1. `pressure` is the weighting of Mahesh et al. (2024)."""
    outputs = encoding.spec.outputs
    if scheme == "equal":
        return np.ones(len(outputs))
    levels = [variables.lookup(channel.variable)[1] for channel in outputs]
    importance = [
        0.001 * level if level else 1.0 if channel.variable == "t2m" else 0.1
        for channel, level in zip(outputs, levels, strict=True)
    ]
    weights = importance / encoding.typical_change(outputs) ** 2
    return np.asarray(weights / weights.mean())


class FieldTask:
    def __init__(
        self, store: PreparedStore, encoding: Encoding, loss: LossConfig, cache_gb: float = 1.0
    ) -> None:
        self.store, self.encoding, self.loss, self.spec = store, encoding, loss, encoding.spec
        self._hours = window_hours(self.spec, loss)
        self._train = store.windows("train", self._hours)
        inputs, outputs = self.spec.inputs, self.spec.outputs
        self._capacity = cached_chunks(self.spec, store.chunk_steps, cache_gb)
        self._inputs = self._outputs = ChunkCache(
            partial(encoding.encode, inputs, store), store.chunk_steps, self._capacity
        )
        if inputs != outputs:
            self._outputs = ChunkCache(
                partial(encoding.encode, outputs, store), store.chunk_steps, self._capacity
            )
        self._noise = SphericalNoise(store.grid, _NOISE_LENGTH_SCALE_KM) if loss.name == "crps" else None

    def epoch(self, rng: np.random.Generator) -> Array:
        return np.asarray(self._train[shuffled(self._train, self.store.chunk_steps, self._capacity, rng)])

    def validation(self) -> Array:
        return self.store.windows("validation", self._hours)

    def load(self, samples: Array, seed: int) -> Batch:
        given, model = self.spec.model.input_times, self.spec.model
        # (call, forcing time): positions within a sample
        forced = [
            [self._hours.index(hour) + call * model.output_times for hour in self.spec.forcing_hours]
            for call in range(network_calls(self.spec, self.loss))
        ]
        if self._inputs is self._outputs:
            self._inputs.preload(samples)
        else:
            self._inputs.preload(samples[:, :given])
            self._outputs.preload(samples[:, given:])
        batch = {
            "state": self._inputs.take(samples[:, :given]),
            "target": self._outputs.take(samples[:, given:]),
            "forcings": self.encoding.forcings(self.store.times[samples[:, forced]]),
        }
        if self._noise is not None:
            batch["noise"] = np.stack(
                [self._draw_noise(self._noise, seed, int(sample[0])) for sample in samples]
            )
        return {name: torch.from_numpy(values) for name, values in batch.items()}

    def _draw_noise(self, noise: SphericalNoise, seed: int, position: int) -> Array:
        """(member, channel, *grid), the same at each input time."""
        rng = np.random.default_rng([seed, position])
        amplitudes = self.loss.noise * self.encoding.typical_change(self.spec.inputs)
        return np.array([[size * noise.draw(rng) for size in amplitudes] for _ in range(self.loss.members)])

    def objective(self, network: nn.Module) -> nn.Module:
        grid = self.spec.grid
        areas = grid.areas() / grid.areas().mean() if self.loss.area_weighted else np.ones(grid.shape)
        by_channel = channel_weights(self.encoding, self.loss.channel_weights)
        weights = np.empty((len(by_channel), *grid.shape), dtype=np.float32)
        np.multiply.outer(by_channel, areas, out=weights)
        return _Objective(Predictor(network, self.encoding), self.loss, torch.from_numpy(weights))


class _Objective(nn.Module):
    weights: Tensor

    def __init__(self, predictor: Predictor, loss: LossConfig, weights: Tensor) -> None:
        super().__init__()
        self.predictor, self.loss = predictor, loss
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        state, forcings, target = batch["state"], batch["forcings"], batch["target"]
        if "noise" in batch:
            state = (state[:, None] + batch["noise"][:, :, None]).flatten(0, 1)
            forcings = forcings.repeat_interleave(self.loss.members, dim=0)
        predictions = [self.predictor(state, forcings[:, 0])]
        for call in range(1, forcings.shape[1]):
            state = advanced(state, predictions[-1])
            predictions.append(self.predictor(state, forcings[:, call]))
        predicted = torch.cat(predictions, dim=1)
        if self.loss.name == "crps":
            pointwise = losses.fair_crps(predicted.unflatten(0, (len(target), -1)).transpose(0, 1), target)
        elif self.loss.name == "exponential":
            pointwise = losses.exponential(predicted, target, self.loss.a, self.loss.b)
        else:
            pointwise = losses.squared_error(predicted, target)
        return (pointwise * self.weights).flatten(1).mean(dim=1)
