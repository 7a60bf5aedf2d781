"""A block of one checkpoint's members, as a forecaster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.store import PreparedStore
from heatcast.forecaster import Fields
from heatcast.times import hours
from heatcast_serving.ensemble.members import Member
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.decoding import Decoder
from heatcast_serving.forecasters.loaded_model import LoadedModel, loaded_model
from heatcast_serving.forecasters.perturbations import Perturber

_BLOWN_UP = 1e12  # in standard deviations; soon after this, squares overflow


@dataclass(frozen=True)
class NeuralForecaster:
    """A member that turns non-finite anywhere is NaN everywhere from then on."""

    ensemble: Ensemble
    store: PreparedStore
    members: Sequence[Member]
    variables: Sequence[str]
    seed: int = 0

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        """All reading is done before this returns, and all computing as the result is consumed."""
        ensemble, store = self.ensemble, self.store
        model = loaded_model(ensemble.checkpoints[self.members[0].checkpoint].uri)
        decoder = Decoder(model.encoding, store, self.variables, start, ensemble.detail_memory)
        if any(member.sign for member in self.members):
            lags = np.zeros(len(self.members), dtype=np.int64)
            initial: Callable[[], Tensor] = partial(
                Perturber(model, ensemble, store, start, self.seed).states, self.members
            )
        else:
            lags = np.array([member.vector for member in self.members])
            initial = model.analyses(store, start - hours(lags * store.step_hours)).clone
        frames = _frames(model, initial, start, lags, lead_hours)
        return (decoder(frame, lead) for lead, frame in zip(lead_hours, frames, strict=True))


def _frames(
    model: LoadedModel,
    initial: Callable[[], Tensor],
    start: np.datetime64,
    lags: Array,
    lead_hours: Sequence[int],
) -> Iterator[Array]:
    step_hours = model.spec.step_hours
    steps = model.steps(initial(), start - hours(lags * step_hours))
    recent: deque[Array] = deque(maxlen=int(np.ptp(lags)) + 1)
    alive, taken = np.ones(len(lags), dtype=bool), 0
    for lead in lead_hours:
        while taken < lead // step_hours + lags.max():
            frame = next(steps)
            alive &= (frame.flatten(1).abs().amax(dim=1) < _BLOWN_UP).cpu().numpy()
            values = frame.cpu().numpy()
            recent.append(
                values
                if alive.all()
                else np.where(alive.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)
            )
            taken += 1
        yield np.stack([recent[lag - lags.max() - 1][number] for number, lag in enumerate(lags)])
