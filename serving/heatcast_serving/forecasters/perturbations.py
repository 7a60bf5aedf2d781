"""Initial states for members: centred bred vectors (Mahesh et al. 2024), or correlated noise."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from heatcast.data import variables
from heatcast.data.store import PreparedStore
from heatcast.sphere.noise import SphericalNoise
from heatcast.times import hours
from heatcast_serving.ensemble.members import Member
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_training.predictor import advanced

_TROPICS_DEGREES = 20.0
_SEEDED_VARIABLE = "z500"

_noise = lru_cache(maxsize=4)(SphericalNoise)


class Perturber:
    """Reads its analyses when it is made, and never changes them."""

    def __init__(
        self, model: LoadedModel, ensemble: Ensemble, store: PreparedStore, start: np.datetime64, seed: int
    ) -> None:
        self.model, self.config, self.start, self.seed = model, ensemble.perturbation, start, seed
        spec, cycles = model.spec, self.config.cycles if self.config.method == "bred" else 0
        self._clocks = start - hours(model.call_hours * np.arange(cycles, -1, -1))
        self._analyses = model.analyses(store, self._clocks)
        errors = np.array([ensemble.errors_48h[str(channel)] for channel in spec.inputs])
        self._sizes = model.tensor(self.config.amplitude * errors)[:, None]
        latitude, areas = spec.grid.centres()[0].ravel(), spec.grid.areas().ravel()
        caps = np.stack([areas * (side * latitude >= _TROPICS_DEGREES) for side in (-1, 1)], axis=1)
        northness = np.clip((latitude + _TROPICS_DEGREES) / (2 * _TROPICS_DEGREES), 0, 1)
        self._caps, self._blend = (
            model.tensor(caps / caps.sum(axis=0)),
            model.tensor(np.stack([1 - northness, northness])),
        )

    def states(self, members: Sequence[Member]) -> Tensor:
        """(member, input time, channel, *grid)."""
        vectors = list(dict.fromkeys(member._replace(sign=1) for member in members))
        perturbations = self._bred(vectors) if self.config.method == "bred" else self._drawn(vectors)
        signed = [member.sign * perturbations[vectors.index(member._replace(sign=1))] for member in members]
        return self._clipped(self._analyses[-1] + torch.stack(signed), self._clocks[-1])

    def _drawn(self, vectors: Sequence[Member], only: int | None = None) -> Tensor:
        """Noise on every channel or on one, the same at each input time."""
        spec = self.model.spec
        noise = _noise(spec.grid, self.config.length_scale_km)
        fields = np.zeros((len(vectors), *self._analyses.shape[1:]), dtype=np.float32)
        for own, vector in zip(fields, vectors, strict=True):
            rng = vector.rng(self.seed, self.start)
            for channel in range(len(spec.inputs)) if only is None else [only]:
                own[:, channel] = noise.draw(rng)
        return self.rescaled(self.model.tensor(fields))

    def _bred(self, vectors: Sequence[Member]) -> Tensor:
        names = [channel.variable for channel in self.model.spec.inputs]
        perturbations = self._drawn(
            vectors, names.index(_SEEDED_VARIABLE) if _SEEDED_VARIABLE in names else 0
        )
        for analysis, clock in zip(self._analyses[:-1], self._clocks[:-1], strict=True):
            # One control run serves every vector.
            states = torch.cat([analysis[None], self._clipped(analysis + perturbations, clock)])
            states = advanced(states, self.model.call(states, np.full(len(states), clock)))
            perturbations = self.rescaled(states[1:] - states[:1])
        return perturbations

    def rescaled(self, perturbations: Tensor) -> Tensor:
        """Each channel gets its amplitude poleward of 20 S and of 20 N, with a linear blend of factors between."""
        flat = perturbations.flatten(3)
        sizes = (flat.square().mean(dim=1) @ self._caps).sqrt()
        factors = torch.where(sizes > 0, self._sizes / sizes, 0) @ self._blend
        return (flat * factors[:, None]).view_as(perturbations)

    def _clipped(self, states: Tensor, clock: np.datetime64) -> Tensor:
        """Humidity and water vapour stay at or above zero."""
        spec = self.model.spec
        for number, channel in enumerate(spec.inputs):
            if variables.describe(channel.variable).non_negative:
                centre, scale = self.model.encoding.centre_and_scale(channel, clock + hours(spec.input_hours))
                states[:, :, number] = torch.maximum(states[:, :, number], self.model.tensor(-centre / scale))
        return states
