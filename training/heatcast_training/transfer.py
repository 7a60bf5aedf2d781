"""Starts a network from a parent's weights, matching channels by name."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.networks import build_network
from heatcast_training.saved import SavedModel
from heatcast_training.spec import ModelSpec, NetworkLayout


def _same_grid(parent: NetworkLayout, child: NetworkLayout) -> bool:
    if isinstance(parent.grid, LatLonGrid) and isinstance(child.grid, LatLonGrid):
        return parent.grid.matches(child.grid)
    return parent.grid == child.grid


def _moves_to_a_region(parent: NetworkLayout, child: NetworkLayout) -> bool:
    """Convolutions serve on any grid of rows and columns, though a cell may then stand for another distance."""
    if not (isinstance(parent.grid, LatLonGrid) and isinstance(child.grid, LatLonGrid)):
        return False
    return not child.grid.is_global and not _same_grid(parent, child)


def check_parent(parent: NetworkLayout, child: NetworkLayout) -> None:
    """The child may order its channels differently and may add some, but needs all of the parent's."""
    if (
        not (_same_grid(parent, child) or _moves_to_a_region(parent, child))
        or parent.step_hours != child.step_hours
    ):
        raise UserError(
            f"The parent runs on a {parent.grid} every {parent.step_hours} hours, but the data is on a "
            f"{child.grid} every {child.step_hours} hours. Set data.grid, face_size and step_hours to the parent's."
        )
    lacking = {*parent.input_names} - {*child.input_names} | {*parent.output_names} - {*child.output_names}
    if lacking:
        parents, offered = (
            ", ".join(dict.fromkeys(n.partition("@")[0] for n in x.input_names)) for x in (parent, child)
        )
        raise UserError(
            f"The parent's channels cannot be matched: {', '.join(sorted(lacking))} would be missing.\n"
            f"The parent has: {parents}.\nThe data gives: {offered}.\nAdd what is missing, or choose another parent."
        )


def inherit(spec: ModelSpec, parent: ModelSpec) -> ModelSpec:
    """Normalisation stays the parent's; only a new variable, or another region, takes the new data's."""
    check_parent(parent, spec)
    moments = spec.moments if _moves_to_a_region(parent, spec) else spec.moments | parent.moments
    if parent.published:  # it came with means and deviations alone
        moments = {
            name: inherited.model_copy(update={"mean": moments[name].mean, "std": moments[name].std})
            for name, inherited in spec.moments.items()
        }
    return spec.model_copy(update={"moments": moments, "lineage": parent.lineage})


@dataclass(frozen=True)
class Inherited:
    """A fine-tune's fields that do not change: the data's, and those that came with a published parent."""

    store: PreparedStore
    parent: SavedModel

    def climate(self, name: str) -> Climate:
        return self.store.climate(name)

    def static(self, name: str) -> Array:
        return (self.parent if name in self.parent.spec.model.own_fields else self.store).static(name)


def _channel_axes(layout: NetworkLayout) -> dict[tuple[str, int], str]:
    """For each parameter and axis that lies along the network's channels: "in_channels" or "out_channels".

    They are those that grow when the network is built with one more channel. Their length alone cannot tell,
    since a hidden layer may be just as wide.
    """

    def shapes(**more: int) -> dict[str, torch.Size]:
        with torch.device("meta"):
            return {name: tensor.shape for name, tensor in build_network(layout, **more).state_dict().items()}

    plain, sides = shapes(), dict[tuple[str, int], str]()
    for side, grown in (("in_channels", shapes(more_inputs=1)), ("out_channels", shapes(more_outputs=1))):
        for name, shape in plain.items():
            sides |= {(name, axis): side for axis, size in enumerate(shape) if grown[name][axis] == size + 1}
    return sides


def load_parent(
    network: nn.Module, child: NetworkLayout, weights: Mapping[str, Tensor], parent: NetworkLayout
) -> None:
    """New inputs start with zero weight, so the child first predicts exactly what the parent did.

    What the parent has learnt of each cell does not move to another region with it.
    """
    state = network.state_dict()
    if set(state) != set(weights):
        raise UserError(
            "The parent has other layers than this model. Leave model.name and model.options as they were."
        )
    places = {
        "in_channels": [child.input_names.index(name) for name in parent.input_names],
        "out_channels": [child.output_names.index(name) for name in parent.output_names],
    }
    is_same = (child.input_names, child.output_names) == (parent.input_names, parent.output_names)
    channel_axes = {} if is_same else _channel_axes(child)
    for name, fresh in state.items():
        moved = weights[name]
        if (
            _moves_to_a_region(parent, child)
            and fresh.shape[-2:] == child.grid.shape
            and moved.shape[-2:] == parent.grid.shape
        ):
            continue
        for axis in range(moved.ndim):
            side, shape = channel_axes.get((name, axis)), list(moved.shape)
            if side and shape[axis] == len(places[side]):
                shape[axis] = fresh.shape[axis]
                moved = moved.new_zeros(shape).index_copy(axis, torch.tensor(places[side]), moved)
        if moved.shape != fresh.shape:
            raise UserError(
                f"The parent's {name} has the shape {tuple(moved.shape)}, but this model needs "
                f"{tuple(fresh.shape)}. Leave model.options as they were."
            )
        fresh.copy_(moved)
