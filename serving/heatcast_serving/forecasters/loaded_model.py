"""A checkpoint loaded for forecasting, and its steps through time on the model's grid."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.store import PreparedStore
from heatcast.errors import UserError
from heatcast.times import hours, label, positions
from heatcast_training.device import compute_device, to_device
from heatcast_training.distribute import mixed_precision
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.saved import SavedModel

_KEPT_WEIGHT_BYTES = 1e9  # of other checkpoints, beside the one in use
_loaded: OrderedDict[tuple[str, str], "LoadedModel"] = OrderedDict()  # by URI and precision
_loading = threading.Lock()
# The blocks of one start follow each other, so each would read the very analyses that the one before has read.
_latest_analyses: dict[tuple[object, ...], Tensor] = {}
_reading = threading.Lock()


class LoadedModel:
    def __init__(self, uri: str, precision: str = "float32") -> None:
        saved = SavedModel(uri)
        self.uri, self.spec, self.encoding = uri, saved.spec, saved.encoding
        self.device, self.precision = compute_device(), precision
        self.predictor = Predictor(saved.network(), saved.encoding).to(self.device)
        self.weight_bytes = sum(parameter.nbytes for parameter in self.predictor.parameters())
        self.call_hours = self.spec.output_hours[-1]

    def tensor(self, values: Array) -> Tensor:
        return to_device(np.ascontiguousarray(values, dtype=np.float32), self.device)

    def analyses(self, store: PreparedStore, clocks: Array) -> Tensor:
        """Encoded states (clock, input time, channel, *grid) that end at the clocks. Do not change them."""
        key = self.uri, self.device, store.uri, clocks.tobytes()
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
        states = torch.empty(*index.shape, *shape, device=self.device)
        # A stored chunk at a time, which on a fine grid is one time.
        chunks = index // store.chunk_steps
        for chunk in np.unique(chunks):
            wanted = np.unique(index[chunks == chunk])
            encoded = self.tensor(self.encoding.encode(self.spec.inputs, store, wanted))
            for clock, input_time in np.argwhere(chunks == chunk).tolist():
                states[clock, input_time] = encoded[int(np.searchsorted(wanted, index[clock, input_time]))]
        return states

    @torch.inference_mode()
    def call(self, state: Tensor, clocks: Array, noise: Tensor | None = None) -> Tensor:
        """Predict (member, output time, channel, *grid). Each state has its own clock, and so its own sun."""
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
            state, clocks = advanced(state, predicted), clocks + hours(self.call_hours)


def loaded_model(uri: str, precision: str = "float32") -> LoadedModel:
    """Weights load once a process. The least recently used make way before large ones are loaded."""
    key = uri, precision
    with _loading:
        if key not in _loaded:
            while sum(model.weight_bytes for model in _loaded.values()) > _KEPT_WEIGHT_BYTES:
                _loaded.popitem(last=False)
            _loaded[key] = LoadedModel(uri, precision)
        _loaded.move_to_end(key)
        return _loaded[key]
