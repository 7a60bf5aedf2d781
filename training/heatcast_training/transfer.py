"""Starts a network from a parent's weights, matching channels by name."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.spec import Layout, ModelSpec


def check_parent(parent: Layout, child: Layout) -> None:
    """The child may order its channels differently and may add some, but needs all of the parent's."""
    same_grid = parent.grid == child.grid or (
        isinstance(parent.grid, LatLonGrid)
        and isinstance(child.grid, LatLonGrid)
        and parent.grid.matches(child.grid)
    )
    if not same_grid or parent.step_hours != child.step_hours:
        raise UserError(
            f"The parent runs on a {parent.grid} every {parent.step_hours} hours, but the data is on a "
            f"{child.grid} every {child.step_hours} hours. Set data.face_size and data.step_hours to the parent's."
        )
    lacking = {*parent.input_names} - {*child.input_names} | {*parent.output_names} - {*child.output_names}
    if lacking:
        parents, own = (
            ", ".join(dict.fromkeys(n.partition("@")[0] for n in x.input_names)) for x in (parent, child)
        )
        raise UserError(
            f"The parent's channels cannot be matched: {', '.join(sorted(lacking))} would be missing.\n"
            f"The parent has: {parents}.\nThe data gives: {own}.\nAdd what is missing, or choose another parent."
        )


def inherit(spec: ModelSpec, parent: ModelSpec) -> ModelSpec:
    """Normalisation stays the parent's; only a new variable takes the new data's."""
    check_parent(parent, spec)
    return spec.model_copy(update={"moments": spec.moments | parent.moments, "lineage": parent.lineage})


def load_parent(network: nn.Module, child: Layout, weights: Mapping[str, Tensor], parent: Layout) -> None:
    """New inputs start with zero weight, so the child first predicts exactly what the parent did."""
    moves = {
        1: [child.input_names.index(name) for name in parent.input_names],
        0: [child.output_names.index(name) for name in parent.output_names],
    }
    sizes = {1: len(child.input_names), 0: len(child.output_names)}
    state = network.state_dict()
    if set(state) != set(weights):
        raise UserError(
            "The parent has other layers than this model. Leave model.name and model.options as they were."
        )
    for name, fresh in state.items():
        tensor = weights[name]
        for axis, places in moves.items():
            # By torch's convention a layer's outputs lie along its first axis and its inputs along its second.
            if tensor.ndim > axis and (tensor.shape[axis], fresh.shape[axis]) == (len(places), sizes[axis]):
                grown = tensor.new_zeros(*tensor.shape[:axis], sizes[axis], *tensor.shape[axis + 1 :])
                tensor = grown.index_copy(axis, torch.tensor(places), tensor)
        if tensor.shape != fresh.shape:
            raise UserError(
                f"The parent's {name} has the shape {tuple(tensor.shape)}, but this model needs {tuple(fresh.shape)}. "
                "Leave model.options as they were."
            )
        state[name] = tensor
    network.load_state_dict(state)
