"""Runs a prognostic model of earth2studio, by its protocol from before 1.0 or since. heatcast does not depend on it."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import Moments
from heatcast.errors import UserError, suggestion
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import HOUR
from heatcast_training.config import ModelConfig
from heatcast_training.networks import EARTH2STUDIO
from heatcast_training.published.package import Package, our_name
from heatcast_training.spec import NetworkLayout, Published

PREFIX = f"{EARTH2STUDIO}:"
ENTRY_POINT_GROUP = "heatcast.earth2studio"
SCALE = 1024.0  # of every variable. A power of two rounds nothing, and this one keeps all within the engine's bounds
_AXES = ("batch", "time", "lead_time", "variable", "lat", "lon")


def _load(name: str) -> Any:
    """What an installed package registers under this name, or else earth2studio's model with its own weights."""
    try:
        registered = entry_points(group=ENTRY_POINT_GROUP)
        if name in registered.names:
            return registered[name].load()()
        models = import_module("earth2studio.models.px")
        loadable = [
            attribute
            for attribute in dir(models)
            if hasattr(getattr(models, attribute), "load_default_package")
        ]
        if name not in loadable:
            raise UserError(
                f"earth2studio has no model '{name}' with weights of its own. {suggestion(name, loadable)} "
                f"To make one yourself, register a function as an entry point in '{ENTRY_POINT_GROUP}'."
            )
        kind = getattr(models, name)
        return kind.load_model(kind.load_default_package())
    except ImportError as error:
        raise UserError(
            f"The model '{name}' needs earth2studio and its extras, installed beside heatcast ({error})."
        ) from error


def _values(coords: Any, axis: str) -> Array:
    return np.asarray(coords[axis])


class Adapter:
    """Takes and gives physical values with our variables' names, and with latitudes that ascend."""

    def __init__(self, name: str) -> None:
        self.name, self._model = name, _load(name)
        self._takes_arrays = hasattr(self._model, "initialize")  # as from 1.0
        self._given = given = self._model.input_coords()
        has_forcing = (
            self._takes_arrays and getattr(self._model, "forcing_coords", lambda: None)() is not None
        )
        if isinstance(given, tuple) or has_forcing:
            raise UserError(
                f"The model '{name}' needs forcing or several inputs, which heatcast cannot supply."
            )
        self._axes = tuple(given.dims if self._takes_arrays else given)
        if tuple(axis for axis in self._axes if axis not in _AXES[:2]) != _AXES[2:]:
            raise UserError(
                f"The model '{name}' has the axes {', '.join(self._axes)}. heatcast needs {', '.join(_AXES)}."
            )
        self._variables = [str(variable) for variable in _values(given, "variable")]
        self.grid, self._rows, self._columns = self._grid(_values(given, "lat"), _values(given, "lon") % 360)

    @staticmethod
    def _grid(latitude: Array, longitude: Array) -> tuple[LatLonGrid, Array, Array]:
        """Our grid, and the model's rows and columns in it. A model that lacks the south pole gets it added."""
        ours = np.sort(latitude)
        if np.isclose(ours[-1], 90) and np.isclose(2 * ours[0] - ours[1], -90):
            ours = np.append(-90.0, ours)
        grid = LatLonGrid.at(ours, np.sort(longitude))
        return grid, np.searchsorted(ours, latitude), np.searchsorted(np.sort(longitude), longitude)

    def to(self, device: torch.device) -> "Adapter":
        self._model = self._model.to(device)
        return self

    def layout(self) -> NetworkLayout:
        predicted = self._model.output_coords(self._given)
        if isinstance(predicted, tuple) or set(self._variables) - set(_values(predicted, "variable")):
            raise UserError(f"The model '{self.name}' does not predict all that it reads, in one output.")
        inputs, outputs = (_values(coords, "lead_time") / HOUR for coords in (self._given, predicted))
        steps = np.unique(np.diff(np.concatenate([inputs, outputs])))
        if len(steps) != 1 or steps[0] % 1 or 24 % steps[0] or not self.grid.is_global:
            raise UserError(
                f"The model '{self.name}' must be global, and take equal steps that divide a day."
            )
        names = tuple(map(our_name, self._variables))
        model = ModelConfig(
            name=EARTH2STUDIO,
            options={"model": self.name},
            inputs=names,
            outputs=names,
            input_times=len(inputs),
            output_times=len(outputs),
            forcings=(),
        )
        return NetworkLayout(model=model, grid=self.grid, step_hours=int(steps[0]), static=())

    def rollout(self, state: Tensor, start: np.datetime64) -> Iterator[tuple[int, Tensor]]:
        """From one member's (time, variable, latitude, longitude), yields each lead in hours and its fields."""
        values = state[:, :, self._rows][..., self._columns]
        coords = OrderedDict((axis, _values(self._given, axis)) for axis in _AXES[2:])
        coords = OrderedDict(batch=np.zeros(1, dtype=int), time=np.array([start], "datetime64[ns]"), **coords)
        # FCN3 keeps a rollout's noise on the model, and members take turns. A shallow copy shares only the weights.
        model = copy(self._model)
        outputs = (self._by_arrays if self._takes_arrays else self._by_tensors)(model, values, coords)
        for predicted, predicted_coords in outputs:
            listed = [str(variable) for variable in _values(predicted_coords, "variable")]
            channels = [listed.index(name) for name in self._variables]
            valid_hours = _values(predicted_coords, "lead_time") // HOUR
            for lead, fields in zip(
                valid_hours.tolist(), predicted.reshape(predicted.shape[-4:]), strict=True
            ):
                if lead > 0:  # before 1.0, the initial state comes first
                    yield lead, self._on_our_grid(fields[channels].to(state))

    def _by_tensors(self, model: Any, values: Tensor, coords: Any) -> Iterator[tuple[Tensor, Any]]:
        yield from model.create_iterator(values[None, None], coords)

    def _by_arrays(self, model: Any, values: Tensor, coords: Any) -> Iterator[tuple[Tensor, Any]]:
        leading = {axis: coords[axis] for axis in self._axes if axis in _AXES[:2]}
        signature = import_module("earth2studio.utils").coord_array_like(self._given, leading)
        as_array = import_module("earth2studio.utils.cupy").from_torch
        for predicted in model.create_iterator(as_array(values.reshape(signature.shape), signature)):
            yield predicted.e2s.to_torch()[0], predicted.coords

    def _on_our_grid(self, fields: Tensor) -> Tensor:
        ours = fields[:, np.argsort(self._rows)][..., np.argsort(self._columns)]
        if len(self._rows) == self.grid.shape[0]:
            return ours
        pole = ours[:, :1].mean(dim=-1, keepdim=True).expand_as(ours[:, :1])
        return torch.cat([pole, ours], dim=1)


@contextmanager
def opened(reference: str) -> Iterator[Package]:
    """Only the model's name is saved. Its weights stay with earth2studio, wherever it runs."""
    adapter = Adapter(reference.removeprefix(PREFIX))
    layout = adapter.layout()
    moments = {
        channel.variable: Moments(mean=0, std=SCALE, anomaly_std=0, change_std=0) for channel in layout.inputs
    }
    licence = "Each model in earth2studio has its own licence. Check that of this one."
    yield Package(
        layout,
        moments,
        Published(origin=reference, sha256="", licence=licence, source_grid=adapter.grid),
        {},
        {},
    )
