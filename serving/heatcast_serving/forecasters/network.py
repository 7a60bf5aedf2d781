"""A block of one checkpoint's members, as a forecaster whose fields stay on the device."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore
from heatcast.times import hours
from heatcast_serving.ensemble.members import Member
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.bounds import Survivors
from heatcast_serving.forecasters.decoding import Decoder
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_serving.forecasters.noise import read_noise
from heatcast_serving.forecasters.perturbations import Perturber

# For every channel, stored or not, and whether or not its variable has a known physical range.
_MOST_STANDARD_DEVIATIONS = 1000.0


@dataclass(frozen=True)
class NeuralForecaster:
    """Yields (member, latitude, longitude) on the source's grid. Members that blow up leave `survivors`."""

    model: LoadedModel
    ensemble: Ensemble
    store: PreparedStore
    members: Sequence[Member]
    variables: Sequence[str]
    survivors: Survivors
    seed: int = 0

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        """The analyses are read before this returns. The network runs as the result is consumed."""
        model, store = self.model, self.store
        decoder = Decoder(model, store, self.variables, start, self.ensemble.detail_memory)
        make_states: Callable[[], Tensor]
        if self.ensemble.perturbation.method == "learned":
            lags = np.zeros(len(self.members), dtype=np.int64)
            analysis = model.analyses(store, np.array([start]))
            make_states = partial(analysis.repeat_interleave, len(self.members), dim=0)
        elif any(member.sign for member in self.members):
            lags = np.zeros(len(self.members), dtype=np.int64)
            make_states = partial(
                Perturber(model, self.ensemble, store, start, self.seed).states, self.members
            )
        else:
            lags = np.array([member.vector for member in self.members])
            make_states = model.analyses(store, start - hours(lags * store.step_hours)).clone
        frames = self._frames(make_states, start, lags, lead_hours)
        return map(decoder, frames, lead_hours)

    def _frames(
        self, make_states: Callable[[], Tensor], start: np.datetime64, lags: Array, lead_hours: Sequence[int]
    ) -> Iterator[Tensor]:
        """The network's output (member, channel, *grid) at each lead.

        A member with a lag of n starts n steps early, so it needs n more steps to reach the same valid time.
        All members step together, so those with less lag are taken from the frames before the newest.
        """
        step_hours, longest_lag = self.model.spec.step_hours, int(lags.max())
        steps_behind = (longest_lag - lags).tolist()  # for each member: how old its frame is
        rngs = [member.member_rng(self.seed, start) for member in self.members if member.sign]
        noise = read_noise(self.model.spec, rngs, self.model.device) if rngs else ()
        steps = self.model.steps(make_states(), start - hours(lags * step_hours), noise)
        newest_first: deque[Tensor] = deque(maxlen=max(steps_behind) + 1)
        taken = 0
        for lead in lead_hours:
            while taken < lead // step_hours + longest_lag:
                frame = next(steps)
                self.survivors.require_within(frame, -_MOST_STANDARD_DEVIATIONS, _MOST_STANDARD_DEVIATIONS)
                newest_first.appendleft(frame)
                taken += 1
            if any(steps_behind):
                yield torch.stack([newest_first[age][member] for member, age in enumerate(steps_behind)])
            else:
                yield newest_first[0]
