"""A published checkpoint in heatcast's terms, and what the readers of all packages share."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.prepared.splits import Splits
from heatcast.data.prepared.store import Moments
from heatcast.errors import UserError
from heatcast.runtime.downloads import local_file
from heatcast.tensors import Streamed, save_streamed
from heatcast_training.encoding import Encoding
from heatcast_training.networks import build_network
from heatcast_training.published.torch_files import LazyTensor
from heatcast_training.saved import save_description
from heatcast_training.spec import ModelSpec, NetworkLayout, Origin, Published
from heatcast_training.weights import streamed

# No package says which years it has seen. These cover what the HENS paper names, and are assumed for the others.
SPLITS = Splits.model_validate({"train": [1979, 2015], "validation": [2016, 2018], "test": [2019, 2200]})
DATA_KIND = "ERA5"


def our_name(channel: str) -> str:
    """Of a channel as NVIDIA's packages name it. There, `u100` is at 100 hPa and `u100m` at 100 m."""
    if channel[:1] in ("u", "v") and channel[1:].isdecimal():
        return variables.at_level(channel[0], float(channel[1:]))
    variable, level = variables.lookup(channel)
    if variable is None or (variable.on_levels and level is None):
        return channel
    return variable.name if level is None else variables.at_level(variable.name, level)


@contextmanager
def reading(uri: str) -> Iterator[Any]:
    """Yields the file's local path. Whatever goes wrong in reading it becomes an error that names it."""
    path = local_file(uri)
    try:
        yield path
    except UserError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, IndexError, RuntimeError) as error:
        raise UserError(
            f"{uri} is truncated, or is not as published ({type(error).__name__}: {error})."
        ) from error


def read_json(uri: str) -> dict[str, Any]:
    with reading(uri) as path:
        return dict(json.loads(path.read_bytes()))


def read_variables(uri: str, *names: str) -> list[Array]:
    import netCDF4

    with reading(uri) as path, netCDF4.Dataset(path) as file:
        return [np.asarray(file[name][:]).squeeze() for name in names]


def read_moments(
    folder: str, names: Sequence[str], places: Sequence[int] | None = None
) -> dict[str, Moments]:
    """The sizes of anomalies and of changes are not published, so they are 0. A fine-tune takes its data's."""
    means_and_stds = []
    for uri in (f"{folder}/global_means.npy", f"{folder}/global_stds.npy"):
        with reading(uri) as path:
            values = np.load(path, allow_pickle=False).ravel()
        if places is not None and max(places) < len(values):
            values = values[list(places)]
        if len(values) != len(names) or not np.isfinite(values).all():
            raise UserError(
                f"{uri} must hold a number for each of {len(names)} channels. It has {len(values)}."
            )
        means_and_stds.append(values.tolist())
    if flat := [name for name, std in zip(names, means_and_stds[1], strict=True) if std <= 0]:
        raise UserError(f"{folder}/global_stds.npy has no positive deviation for {', '.join(flat[:8])}.")
    return {
        name: Moments(mean=mean, std=std, anomaly_std=0, change_std=0)
        for name, mean, std in zip(names, *means_and_stds, strict=True)
    }


@dataclass(frozen=True)
class Package:
    layout: NetworkLayout
    moments: dict[str, Moments]
    published: Published
    constant_fields: Mapping[str, Array]
    weights: Mapping[str, LazyTensor]  # by our names

    def static(self, name: str) -> Array:
        return np.asarray(self.constant_fields[name], dtype=np.float32)

    def climate(self, name: str) -> NoReturn:
        raise UserError(f"A published model has no climate of {name}.")

    def check_weights(self) -> None:
        with torch.device("meta"):
            needed = {
                name: tuple(tensor.shape) for name, tensor in build_network(self.layout).state_dict().items()
            }
        for name in sorted(needed.keys() | self.weights.keys()):
            shape = self.weights[name].shape if name in self.weights else None
            if shape != needed.get(name):
                raise UserError(
                    f"The weights in {self.published.origin} do not fit the network that the package describes: "
                    f"{name} is {shape or 'missing'}, and should be {needed.get(name) or 'absent'}."
                )

    def _pieces(self, name: str) -> Iterator[Array]:
        for piece in streamed(self.weights[name].read().float()).pieces:
            if not np.isfinite(piece).all():
                raise UserError(f"The weights in {self.published.origin} are damaged: {name} is not finite.")
            yield piece

    def save(self, uri: str, key: str) -> None:
        """As a saved model. Only one tensor is in memory at a time."""
        single = np.dtype("<f4")
        arrays = {
            name: Streamed(tensor.shape, single, self._pieces(name)) for name, tensor in self.weights.items()
        }
        save_streamed(f"{uri}/weights.safetensors", arrays)
        origin = Origin(
            key=key, seed=0, data_kind=DATA_KIND, data_fingerprint=key, splits=SPLITS, loss="published"
        )
        spec = ModelSpec(
            **dict(self.layout),
            is_daily=False,
            moments=self.moments,
            lineage=(origin,),
            published=self.published,
        )
        save_description(uri, Encoding(spec, self))
