"""Learning to predict fields: by repeated steps (DLWP, SFNO), or all leads at once (HeatNet)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.prepared.samples import ChunkCache, shuffled
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.noise import noise_on
from heatcast_training import losses
from heatcast_training.config import LossConfig
from heatcast_training.encoding import Encoding
from heatcast_training.feeding import cached_chunks, network_calls, window_hours
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.spatial import RowSplit
from heatcast_training.tasks import Batch
from heatcast_training.tasks.recall import Recall

__all__ = ["FieldTask", "channel_weights", "window_hours"]

_NOISE_LENGTH_SCALE_KM = 500.0


def channel_weights(encoding: Encoding, scheme: str) -> Array:
    """With a mean of 1. `pressure` is the weighting of Mahesh et al. (2024), and `heat` doubles t2m."""
    outputs = encoding.spec.outputs
    if scheme == "equal":
        return np.ones(len(outputs))
    if scheme == "heat":
        doubled = np.array([2.0 if channel.variable == "t2m" else 1.0 for channel in outputs])
        return np.asarray(doubled / doubled.mean())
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
            partial(encoding.encode, inputs, store, keep_gaps=True), store.chunk_steps, self._capacity
        )
        if inputs != outputs:
            self._outputs = ChunkCache(
                partial(encoding.encode, outputs, store, keep_gaps=True), store.chunk_steps, self._capacity
            )
        scales_km = (self.spec.model.noise_km or [_NOISE_LENGTH_SCALE_KM]) if loss.name == "crps" else []
        self._noises = {km: noise_on(store.grid, km) for km in set(scales_km)}
        self._recall = Recall(store, encoding, self._inputs.take) if self.spec.model.memory_days else None

    def epoch(self, rng: np.random.Generator) -> Array:
        reach = max(0, len(self.spec.memory_hours) - self.spec.model.input_times)
        spans = np.column_stack([self._train[:, 0] - reach, self._train[:, -1]])
        return np.asarray(self._train[shuffled(spans, self.store.chunk_steps, self._capacity, rng)])

    def validation(self) -> Array:
        return self.store.windows("validation", self._hours)

    def load(self, samples: Array, seed: int, share_done: float = 1.0) -> Batch:
        given, model = self.spec.model.input_times, self.spec.model
        calls, phase = network_calls(self.spec, self.loss), self.loss.phase_at(share_done)
        calls = min(calls, phase.calls) if phase else calls
        samples = samples[:, : given + calls * model.output_times]
        # (call, forcing time): positions within a sample
        forced = [
            [self._hours.index(hour) + call * model.output_times for hour in self.spec.forcing_hours]
            for call in range(calls)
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
        if self._recall:
            batch["state"], batch["target"] = self._recall(samples, batch["state"], batch["target"], seed)
        if self.spec.has_gaps:
            batch["is_known"] = np.isfinite(batch["target"])
            batch |= {name: np.nan_to_num(batch[name], copy=False) for name in ("state", "target")}
        if self.loss.name == "crps" and not (phase and phase.single):
            rngs = [np.random.default_rng([seed, int(sample[0])]) for sample in samples]
            if model.noise_km:
                batch["read_noise"] = self._read_noise(rngs, calls)
            else:
                batch["noise"] = np.stack([self._initial_noise(rng) for rng in rngs])
        return {name: torch.from_numpy(values) for name, values in batch.items()}

    def _initial_noise(self, rng: np.random.Generator) -> Array:
        """(member, channel, *grid), the same at each input time."""
        noise = self._noises[_NOISE_LENGTH_SCALE_KM]
        amplitudes = self.loss.noise * self.encoding.typical_change(self.spec.inputs)
        return np.array([[size * noise.draw(rng) for size in amplitudes] for _ in range(self.loss.members)])

    def _read_noise(self, rngs: Sequence[np.random.Generator], calls: int) -> Array:
        """(sample, member, call, channel, *grid), for a network that reads noise."""
        channels = []
        for noise in (self._noises[km] for km in self.spec.model.noise_km):
            drawn = [noise.coefficients(rng) for rng in rngs for _ in range(self.loss.members * calls)]
            channels.append(noise.fields(np.stack(drawn)))
        stacked = np.stack(channels, axis=1)
        return stacked.reshape(len(rngs), self.loss.members, calls, *stacked.shape[1:])

    def objective(self, network: nn.Module) -> nn.Module:
        grid = self.spec.grid
        areas = grid.areas() / grid.areas().mean() if self.loss.area_weighted else np.ones(grid.shape)
        if (domain := self.encoding.domain) is not None:
            areas = areas * domain / (areas * domain).mean()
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

    def split_rows(self, split: RowSplit) -> None:
        """The mean of the ranks' losses is then the whole field's, though their bands differ in height."""
        band = split.rows_of(self.weights)
        self.weights = band * (split.size * band.numel() / self.weights.numel())

    def forward(self, batch: Batch) -> Tensor:
        state, forcings, target = batch["state"], batch["forcings"], batch["target"]
        noise_by_call: Sequence[Tensor | None] = [None] * forcings.shape[1]
        if "noise" in batch:
            state = state[:, None].repeat_interleave(self.loss.members, dim=1)
            state[:, :, len(self.predictor.spec.model.memory_days) :] += batch["noise"][:, :, None]
            state = state.flatten(0, 1)
        elif "read_noise" in batch:
            state = state.repeat_interleave(self.loss.members, dim=0)
            noise_by_call = batch["read_noise"].flatten(0, 1).unbind(1)
        if len(state) > len(forcings):
            forcings = forcings.repeat_interleave(self.loss.members, dim=0)
        predictions: list[Tensor] = []
        for call, noise in enumerate(noise_by_call):
            state = advanced(state, predictions[-1], self.predictor.spec.memory_steps) if call else state
            predictions.append(self.predictor(state, forcings[:, call], noise))
        predicted = torch.cat(predictions, dim=1)
        if self.loss.name == "crps":
            by_member = predicted.unflatten(0, (len(target), -1)).transpose(0, 1)
            pointwise = losses.fair_crps(by_member, target, self.loss.fairness)
        elif self.loss.name == "exponential":
            pointwise = losses.exponential(predicted, target, self.loss.a, self.loss.b)
        else:
            pointwise = losses.squared_error(predicted, target)
        if "is_known" in batch:
            pointwise = pointwise * batch["is_known"]
        if self.loss.lead_decay:
            by_lead = torch.arange(1, target.shape[1] + 1, device=target.device) ** -self.loss.lead_decay
            pointwise = pointwise * (by_lead / by_lead.mean()).reshape(-1, *[1] * self.weights.ndim)
        by_sample = self._mean(pointwise)
        if self.loss.coherence and len(predicted) > len(target) and target.shape[1] > 1:
            in_time = losses.crps_in_time(by_member, target, batch.get("is_known"), self.loss.fairness)
            by_sample = by_sample + self.loss.coherence * sum(map(self._mean, in_time))
        return by_sample

    def _mean(self, pointwise: Tensor) -> Tensor:
        return (pointwise * self.weights).flatten(1).mean(dim=1)
