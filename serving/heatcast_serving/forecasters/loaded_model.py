"""A checkpoint loaded for forecasting, and its steps through time on the model's grid."""

import threading
from collections import OrderedDict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.store import PreparedStore
from heatcast.errors import UserError
from heatcast.times import hours, label, positions
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.saved import SavedModel

_KEPT_WEIGHT_BYTES = 8e9
_loaded: OrderedDict[str, "LoadedModel"] = OrderedDict()
_loading = threading.Lock()


class LoadedModel:
    def __init__(self, uri: str) -> None:
        saved = SavedModel(uri)
        self.spec, self.encoding = saved.spec, saved.encoding
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.predictor = Predictor(saved.network(), saved.encoding).to(self.device)
        self.weight_bytes = sum(parameter.nbytes for parameter in self.predictor.parameters())
        self.call_hours = self.spec.output_hours[-1]

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.float32)).to(self.device)

    def analyses(self, store: PreparedStore, clocks: Array) -> Tensor:
        """The encoded states (clock, input time, channel, *grid) whose last times are the clocks."""
        times = clocks[:, None] + hours(self.spec.input_hours)
        index = positions(store.times, times)
        if (lacking := (index < 0) | ~store.usable[index]).any():
            raise UserError(
                f"The data lacks {label(times[lacking][0])}, which this start needs. Choose another start."
            )
        distinct, inverse = np.unique(index, return_inverse=True)
        return self.tensor(self.encoding.encode(self.spec.inputs, store, distinct)[inverse])

    @torch.inference_mode()
    def call(self, state: Tensor, clocks: Array) -> Tensor:
        """Each state has its own clock, and so its own sun."""
        forcings = self.encoding.forcings(clocks[:, None] + hours(self.spec.forcing_hours))
        predicted: Tensor = self.predictor(state, self.tensor(forcings))
        return predicted

    def steps(self, state: Tensor, clocks: Array) -> Iterator[Tensor]:
        """(member, channel, *grid) after each time step: without end from a stepper."""
        while True:
            predicted = self.call(state, clocks)
            yield from predicted.unbind(1)
            if self.spec.model.task != "stepper":
                raise UserError(
                    f"This model forecasts {self.call_hours} hours ahead at most. Lower forecast.days."
                )
            state, clocks = advanced(state, predicted), clocks + hours(self.call_hours)


def loaded_model(uri: str) -> LoadedModel:
    """Weights load once a process. The least recently used make way only when they fill several gigabytes."""
    with _loading:
        if uri not in _loaded:
            _loaded[uri] = LoadedModel(uri)
        _loaded.move_to_end(uri)
        while len(_loaded) > 1 and sum(model.weight_bytes for model in _loaded.values()) > _KEPT_WEIGHT_BYTES:
            _loaded.popitem(last=False)
        return _loaded[uri]
