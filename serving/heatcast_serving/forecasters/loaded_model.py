"""A checkpoint loaded for forecasting, and its steps through time on the model's grid."""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.times import hours, label, positions
from heatcast_training.device import compute_device, to_device
from heatcast_training.distribute import mixed_precision
from heatcast_training.networks import EARTH2STUDIO
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.published import earth2studio
from heatcast_training.saved import SavedModel
from heatcast_training.spec import NetworkLayout

_KEPT_WEIGHT_BYTES = 1e9  # of other checkpoints, beside the one in use
_CELLS_AT_ONCE = 1 << 20
_loaded: OrderedDict[tuple[str, str], "LoadedModel"] = OrderedDict()  # by URI and precision
_loading = threading.Lock()
# The blocks of one start follow each other, so each would read the very analyses that the one before has read.
_latest_analyses: dict[tuple[object, ...], Tensor] = {}
_reading = threading.Lock()


def states_at_once(layout: NetworkLayout) -> int:
    """That go through the network together. At 0.25 degrees one fills a GPU, so more would only take memory."""
    return max(1, _CELLS_AT_ONCE // math.prod(layout.grid.shape))


class LoadedModel:
    def __init__(self, uri: str, precision: str = "float32") -> None:
        saved = SavedModel(uri)
        self.uri, self.spec, self.encoding = uri, saved.spec, saved.encoding
        self.device, self.precision = compute_device(), precision
        self.call_hours = self.spec.output_hours[-1]
        self.weight_bytes = self._load(saved)

    def _load(self, saved: SavedModel) -> float:
        self.predictor = Predictor(saved.network(), saved.encoding).to(self.device)
        return sum(parameter.nbytes for parameter in self.predictor.parameters())

    def tensor(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values, dtype=np.float32), self.device)

    def analyses(self, store: PreparedStore, clocks: Array) -> Tensor:
        """Encoded states (clock, slot, channel, *grid) that end at the clocks. Do not change them."""
        key = self.uri, self.device, store.uri, store.is_drifted, clocks.tobytes()
        with _reading:
            if key not in _latest_analyses:
                _latest_analyses.clear()
                _latest_analyses[key] = self._read_analyses(store, clocks)
            return _latest_analyses[key]

    def _read_analyses(self, store: PreparedStore, clocks: Array) -> Tensor:
        times = clocks[:, None] + hours(self.spec.input_hours)
        index = positions(store.times, times)
        if (lacking := (index < 0) | ~store.usable[index]).any():
            raise UserError(
                f"The data lacks {label(times[lacking][0])}, which this start needs. Choose another start."
            )
        shape = len(self.spec.inputs), *self.spec.grid.shape
        means = len(self.spec.model.memory_days)
        states = torch.empty(len(clocks), len(self.spec.state_names), *shape, device=self.device)
        if means:
            states[:, :means] = self.tensor(self.encoding.memories(store, index[:, -1]))
        # A stored chunk at a time, which on a fine grid is one time.
        chunks = index // store.chunk_steps
        for chunk in np.unique(chunks):
            wanted = np.unique(index[chunks == chunk])
            encoded = self.tensor(self.encoding.encode(self.spec.inputs, store, wanted))
            for clock, input_time in np.argwhere(chunks == chunk).tolist():
                row = int(np.searchsorted(wanted, index[clock, input_time]))
                states[clock, means + input_time] = encoded[row]
        return states

    @torch.inference_mode()
    def call(self, state: Tensor, clocks: Array, noise: Tensor | None = None) -> Tensor:
        """Predict (member, output time, channel, *grid). Each state has its own clock, and so its own sun."""
        size = states_at_once(self.spec)
        if len(state) <= size:
            return self._call_together(state, clocks, noise)
        predicted = state.new_empty(
            len(state), self.spec.model.output_times, len(self.spec.outputs), *state.shape[3:]
        )
        for batch in (slice(first, first + size) for first in range(0, len(state), size)):
            predicted[batch] = self._call_together(
                state[batch], clocks[batch], None if noise is None else noise[batch]
            )
        return predicted

    def _call_together(self, state: Tensor, clocks: Array, noise: Tensor | None) -> Tensor:
        forcings = self.encoding.forcings(clocks[:, None] + hours(self.spec.forcing_hours))
        with mixed_precision(self.device, self.precision):
            predicted: Tensor = self.predictor(state, self.tensor(forcings), noise)
        return predicted

    def steps(self, state: Tensor, clocks: Array, noise: Iterable[Tensor] = ()) -> Iterator[Tensor]:
        """(member, channel, *grid) after each time step: without end from a stepper. `noise` has an item a call."""
        noise_by_call = iter(noise)
        while True:
            predicted = self.call(state, clocks, next(noise_by_call, None))
            yield from predicted.unbind(1)
            if self.spec.model.task != "stepper":
                raise UserError(
                    f"This model forecasts {self.call_hours} hours ahead at most. Lower forecast.days."
                )
            state = advanced(state, predicted, self.spec.memory_steps)
            clocks = clocks + hours(self.call_hours)


class Earth2StudioModel(LoadedModel):
    """Each member runs in the model's own iterator, which may keep more than the fields from step to step."""

    def _load(self, saved: SavedModel) -> float:
        self._adapter = earth2studio.Adapter(saved.spec.model.options["model"]).to(self.device)
        return math.inf  # not known, so it makes way for any other

    def _call_together(self, state: Tensor, clocks: Array, noise: Tensor | None) -> Tensor:
        return torch.stack(list(islice(self.steps(state, clocks), self.spec.model.output_times)), dim=1)

    def steps(self, state: Tensor, clocks: Array, noise: Iterable[Tensor] = ()) -> Iterator[Tensor]:
        physical = state * earth2studio.SCALE
        rollouts = [
            self._adapter.rollout(member_state, clock)
            for member_state, clock in zip(physical, clocks, strict=True)
        ]
        for due in count(self.spec.step_hours, self.spec.step_hours):
            leads, fields = zip(*(next(rollout) for rollout in rollouts), strict=True)
            if set(leads) != {due}:
                raise UserError(
                    f"The model '{self._adapter.name}' gave lead {leads[0]} h where {due} h was due."
                )
            yield torch.stack(fields) / earth2studio.SCALE


def loaded_model(uri: str, precision: str = "float32") -> LoadedModel:
    """Weights load once a process. The least recently used make way before large ones are loaded."""
    key = uri, precision
    with _loading:
        if key not in _loaded:
            while sum(model.weight_bytes for model in _loaded.values()) > _KEPT_WEIGHT_BYTES:
                _loaded.popitem(last=False)
            kind = Earth2StudioModel if SavedModel(uri).spec.model.name == EARTH2STUDIO else LoadedModel
            _loaded[key] = kind(uri, precision)
        _loaded.move_to_end(key)
        return _loaded[key]
