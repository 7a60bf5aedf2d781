"""Initial states for members: centred bred vectors (Mahesh et al. 2024), or correlated noise."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from heatcast.data.canonical import variables
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast.times import hours
from heatcast_serving.ensemble.members import Member
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_serving.forecasters.noise import device_noise
from heatcast_training.device import to_device
from heatcast_training.predictor import advanced

_TROPICS_DEGREES = 20.0
_SEEDED_VARIABLE = "z500"


@lru_cache(maxsize=4)
def _hemispheres(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """Weights (cell, 2) that average over the two caps outside the tropics, and (2, cell) that blend between them."""
    latitude, areas = grid.centres()[0].ravel(), grid.areas().ravel()
    caps = np.stack([areas * (latitude <= -_TROPICS_DEGREES), areas * (latitude >= _TROPICS_DEGREES)], axis=1)
    if isinstance(grid, LatLonGrid) and not grid.is_global:  # a region is scaled as a whole
        caps = np.stack([areas, areas], axis=1)
    northness = np.clip((latitude + _TROPICS_DEGREES) / (2 * _TROPICS_DEGREES), 0, 1)
    means, blend = caps / caps.sum(axis=0), np.stack([1 - northness, northness])
    return to_device(means.astype(np.float32), device), to_device(blend.astype(np.float32), device)


class Perturber:
    """Reads its analyses when it is made, and never changes them. States are (member, slot, channel, *grid)."""

    def __init__(
        self, model: LoadedModel, ensemble: Ensemble, store: PreparedStore, start: np.datetime64, seed: int
    ) -> None:
        self.model, self.config, self.start, self.seed = model, ensemble.perturbation, start, seed
        cycles = self.config.cycles if self.config.method == "bred" else 0
        self._clocks = start - hours(model.call_hours * np.arange(cycles, -1, -1))  # the last is the start
        self._analyses = model.analyses(store, self._clocks)
        errors = np.array([ensemble.errors_48h[str(channel)] for channel in model.spec.inputs])
        self._amplitudes = model.tensor(self.config.amplitude * errors)[:, None]

    def states(self, members: Sequence[Member]) -> Tensor:
        """The analysis at the start, plus or minus each member's vector."""
        unsigned = [member._replace(sign=1) for member in members]
        vectors = list(dict.fromkeys(unsigned))
        perturbations = self._bred(vectors) if self.config.method == "bred" else self._drawn(vectors)
        signed = [
            member.sign * perturbations[vectors.index(vector)]
            for member, vector in zip(members, unsigned, strict=True)
        ]
        return self._clipped(self._analyses[-1] + torch.stack(signed), self._clocks[-1])

    def _drawn(self, vectors: Sequence[Member], only_channel: int | None = None) -> Tensor:
        """Noise on every channel or on one, the same at each input time."""
        spec, device = self.model.spec, self.model.device
        noise = device_noise(spec.grid, self.config.length_scale_km, device)
        channels = range(len(spec.inputs)) if only_channel is None else [only_channel]
        fields = torch.zeros(len(vectors), *self._analyses.shape[1:], device=device)
        for number, vector in enumerate(vectors):
            rng = vector.rng(self.seed, self.start)
            for channel in channels:
                fields[number, len(spec.model.memory_days) :, channel] = noise.draw([rng])[0]
        return self.rescaled(fields)

    def _bred(self, vectors: Sequence[Member]) -> Tensor:
        """Grow noise for some cycles: perturb the analysis, step, take the difference from the control, rescale."""
        names = [channel.variable for channel in self.model.spec.inputs]
        seeded_channel = names.index(_SEEDED_VARIABLE) if _SEEDED_VARIABLE in names else 0
        perturbations = self._drawn(vectors, seeded_channel)
        for cycle, clock in enumerate(self._clocks[:-1]):
            analysis = self._analyses[cycle]
            # The first state is the control run, which serves every vector.
            states = torch.cat([analysis[None], self._clipped(analysis + perturbations, clock)])
            predicted = self.model.call(states, np.full(len(states), clock))
            states = advanced(states, predicted, self.model.spec.memory_steps)
            perturbations = self.rescaled(states[1:] - states[:1])
        return perturbations

    def rescaled(self, perturbations: Tensor) -> Tensor:
        """Each channel gets its amplitude poleward of 20 S and of 20 N, with a linear blend of factors between."""
        cap_means, blend = _hemispheres(self.model.spec.grid, self.model.device)
        by_cell = perturbations.flatten(3)
        latest = by_cell[:, len(self.model.spec.model.memory_days) :]
        sizes = (latest.square().mean(dim=1) @ cap_means).sqrt()  # (vector, channel, cap)
        factors = (self._amplitudes / sizes).masked_fill(~(sizes > 0), 0.0) @ blend  # (vector, channel, cell)
        return (by_cell * factors[:, None]).view_as(perturbations)

    def _clipped(self, states: Tensor, clock: np.datetime64) -> Tensor:
        """Raise humidity and water vapour to zero where they are below it, in place."""
        spec = self.model.spec
        for number, channel in enumerate(spec.inputs):
            if variables.describe(channel.variable).non_negative:
                centre, scale = self.model.encoding.centre_and_scale(channel, clock + hours(spec.input_hours))
                encoded_zero = self.model.tensor(-centre / scale)
                latest = states[:, len(spec.model.memory_days) :, number]
                latest.copy_(torch.maximum(latest, encoded_zero))
        return states
