"""DLWP at the paper's size, beside PhysicsNeMo's with the same weights."""

from collections.abc import Iterator
from functools import partial

import torch
from physicsnemo.models import dlwp
from race import DEVICE, OURS, Race, product_rate
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from heatcast_training.models import DLWP
from heatcast_training.models.cube_layers import CubeConv

BATCH = 8


@torch.no_grad()
def _twins() -> tuple[nn.Module, nn.Module]:
    """The two fill the halos' corners differently, and mirror the north about different axes.

    Kernels with no corner taps, and polar ones that a half turn leaves alone, hide both and cost the same.
    """
    torch.manual_seed(0)
    ours, peer = DLWP(12, 8), dlwp.DLWP(12, 8, nr_initial_channels=32)
    peer.activation_fn = nn.LeakyReLU(0.1)
    convolutions = [module for module in ours.modules() if isinstance(module, CubeConv)]
    for side in ("equatorial", "polar"):
        groups = (getattr(peer, f"{side}_{part}") for part in ("downsample", "mid_layers", "upsample"))
        theirs = [*(conv for group in groups for conv in group), getattr(peer, f"{side}_last")]
        for our_layer, their_layer in zip(
            (getattr(conv, side) for conv in convolutions), theirs, strict=True
        ):
            if our_layer.kernel_size == (3, 3):
                our_layer.weight[..., ::2, ::2] = 0
            if side == "polar":
                our_layer.weight.copy_((our_layer.weight + our_layer.weight.flip(2, 3)) / 2**0.5)
            their_layer.load_state_dict(our_layer.state_dict())
    return ours.to(DEVICE), peer.to(DEVICE)


def _training_step(
    model: nn.Module, optimiser: torch.optim.Optimizer, cube: Tensor, target: Tensor
) -> Tensor:
    optimiser.zero_grad()
    predicted = model(cube)
    (predicted - target).square().mean().backward()
    optimiser.step()
    return predicted


def _first_face(cube: Tensor) -> Tensor:
    """PhysicsNeMo fills one edge of each polar halo from the other pole. This face is out of that edge's reach."""
    return cube[:, :, 0]


def races() -> Iterator[Race]:
    models = dict(zip((OURS, "PhysicsNeMo"), _twins(), strict=True))
    cube, target = (torch.randn(BATCH, channels, 6, 48, 48, device=DEVICE) for channels in (12, 8))
    with FlopCounterMode(display=False) as counter:
        models["PhysicsNeMo"](cube)
    least = counter.get_total_flops() / product_rate()
    with torch.inference_mode():
        entrants = {name: partial(model, cube) for name, model in models.items()}
        yield Race(
            f"DLWP inference, C48, batch {BATCH}",
            entrants,
            compared=_first_face,
            least_seconds=least,
            rounds=15,
        )
    entrants = {
        name: partial(_training_step, model, torch.optim.Adam(model.parameters(), 1e-5), cube, target)
        for name, model in models.items()
    }
    yield Race(
        f"DLWP training step, C48, batch {BATCH}", entrants, compared=_first_face, least_seconds=3 * least
    )
