"""Builds a network by name: the built-in ones, and those that other packages register by entry point."""

import inspect
from collections.abc import Callable
from fnmatch import fnmatchcase
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import nn

from heatcast.errors import UserError, suggestion
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.models import DLWP, SFNO, HeatNet
from heatcast_training.models.noisy_unet import NoisyUNet
from heatcast_training.models.nvidia_dlwp import NvidiaDLWP
from heatcast_training.spatial import RowSplit
from heatcast_training.spec import NetworkLayout

ENTRY_POINT_GROUP = "heatcast.models"
EARTH2STUDIO = "earth2studio"  # the name of every model that runs in that package

_BUILT_IN: dict[str, Callable[..., nn.Module]] = {
    "dlwp": DLWP,
    "heatnet": HeatNet,
    "sfno": SFNO,
    "noisy-unet": NoisyUNet,
    "nvidia-dlwp": NvidiaDLWP,
}
NEEDED_GRID = {"dlwp": "cube", "heatnet": "cube", "nvidia-dlwp": "cube", "sfno": "source"}
ALSO_ON_A_REGION = ("heatnet",)


def _factory(name: str) -> Callable[..., nn.Module]:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if name == EARTH2STUDIO:
        raise UserError("A model of earth2studio can forecast here, but it cannot be trained or explained.")
    registered = entry_points(group=ENTRY_POINT_GROUP)
    if name not in registered.names:
        raise UserError(
            f"Unknown model '{name}'. {suggestion(name, [*_BUILT_IN, *registered.names])} "
            f"A model of your own needs its package installed, with an entry point in '{ENTRY_POINT_GROUP}'."
        )
    factory: Callable[..., nn.Module] = registered[name].load()
    return factory


def build_network(layout: NetworkLayout, *, more_inputs: int = 0, more_outputs: int = 0) -> nn.Module:
    """Calls the factory with `in_channels`, `out_channels` and the options.

    It also gets those of `grid`, `face_size` and `noise_channels` that it takes.
    """
    name, on_cube = layout.model.name, isinstance(layout.grid, CubedSphere)
    fits_region = (
        name in ALSO_ON_A_REGION and isinstance(layout.grid, LatLonGrid) and not layout.grid.is_global
    )
    if not fits_region and NEEDED_GRID.get(name) not in (None, "cube" if on_cube else "source"):
        raise UserError(
            f"The model '{name}' cannot run on a {layout.grid}. Set data.grid to '{NEEDED_GRID[name]}'."
        )
    factory = _factory(name)
    accepted = inspect.signature(factory).parameters
    offered: dict[str, Any] = {"grid": layout.grid, "face_size": layout.grid.shape[-1] if on_cube else None}
    if layout.model.noise_km:
        offered["noise_channels"] = len(layout.model.noise_km)
    given = {key: value for key, value in offered.items() if key in accepted}
    given["in_channels"] = len(layout.input_names) + more_inputs
    given["out_channels"] = len(layout.output_names) + more_outputs
    takes_anything = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for option in layout.model.options:
        if option in given or not (takes_anything or option in accepted):
            raise UserError(
                f"Unknown key 'model.options.{option}'. {suggestion(option, set(accepted) - set(given))}"
            )
    return factory(**given, **layout.model.options)


def frozen_names(network: nn.Module, patterns: tuple[str, ...]) -> set[str]:
    names = [name for name, _ in network.named_parameters()]
    frozen: set[str] = set()
    for pattern in patterns:
        matched = {name for name in names if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")}
        if not matched:
            layers = ", ".join(dict.fromkeys(name.split(".")[0] for name in names))
            raise UserError(f"training.freeze: '{pattern}' matches no parameter. The layers are: {layers}.")
        frozen |= matched
    if len(frozen) == len(names):
        raise UserError("training.freeze matches every parameter, which leaves nothing to train.")
    return frozen


def check_network(layout: NetworkLayout, freeze: tuple[str, ...] = ()) -> int:
    """Try the network on shapes alone, and return its number of parameters."""
    expected = (1, len(layout.output_names), *layout.grid.shape)
    try:
        with torch.device("meta"):
            network = build_network(layout)
            frozen_names(network, freeze)
            shape = tuple(network(torch.empty(1, len(layout.input_names), *layout.grid.shape)).shape)
    except UserError:
        raise
    except (ValueError, TypeError) as error:
        raise UserError(
            f"The model '{layout.model.name}' does not fit a {layout.grid} with these options: {error} "
            "Change model.options or data.face_size."
        ) from error
    except (NotImplementedError, RuntimeError):  # a network of the user's may need real values
        return sum(parameter.numel() for parameter in build_network(layout).parameters())
    if shape != expected:
        raise UserError(
            f"The model '{layout.model.name}' returns the shape {shape}, but {expected} is needed."
        )
    return sum(parameter.numel() for parameter in network.parameters())


def check_splittable(layout: NetworkLayout, ranks: int) -> None:
    if ranks == 1:
        return
    with torch.device("meta"):
        network = build_network(layout)
        if not isinstance(network, SFNO):
            raise UserError(
                f"training.spatial_ranks is for the SFNO. '{layout.model.name}' cannot be split by latitude."
            )
        network.split_rows(RowSplit(None, 0, ranks))  # refuses too many ranks
