"""SFNO, beside the same network and weights on torch-harmonics' transforms and spectral convolution."""

from collections.abc import Iterator
from functools import partial

import torch
from race import DEVICE, OURS, Race, product_rate
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode
from torch_harmonics import InverseRealSHT, RealSHT
from torch_harmonics.examples.models._layers import SpectralConvS2

from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.models import SFNO

WIDTH, BLOCKS, CHANNELS, DEGREES = 128, 8, (77, 74), 40
OUTER, INNER = (121, 240, "equiangular"), (40, 80, "legendre-gauss")


def _plain(layer: nn.Module) -> nn.Module:
    """As torch-harmonics' own SFNO has it: 1x1 convolutions, and instance normalisation."""
    if isinstance(layer, nn.Sequential):
        return nn.Sequential(*map(_plain, layer))
    if isinstance(layer, nn.Linear):
        result = nn.Conv2d(layer.in_features, layer.out_features, 1, bias=layer.bias is not None)
    elif isinstance(layer, nn.GroupNorm):
        result = nn.InstanceNorm2d(WIDTH, layer.eps, affine=True)
    else:
        return nn.GELU()
    for name, parameter in result.named_parameters():
        parameter.data.copy_(layer.get_parameter(name).view_as(parameter))
    return result


class _PeerBlock(nn.Module):
    def __init__(self, block: nn.Module, before: tuple[int, int, str], after: tuple[int, int, str]) -> None:
        super().__init__()
        transforms = (
            kind(rows, columns, lmax=DEGREES, mmax=DEGREES, grid=grid).float()
            for kind, (rows, columns, grid) in ((RealSHT, before), (InverseRealSHT, after))
        )
        self.convolution = SpectralConvS2(*transforms, WIDTH, WIDTH)
        self.convolution.weight.data.copy_(torch.view_as_complex(block.spectral).permute(2, 1, 0))
        self.norm, self.skip = _plain(block.spectral_norm), _plain(block.skip)
        self.mlp = _plain(nn.Sequential(block.mlp, block.mlp_norm))

    def forward(self, state: Tensor) -> Tensor:
        filtered, state = self.convolution(state)
        return self.mlp(functional.gelu(self.norm(filtered))) + self.skip(state)


class _Peer(nn.Module):
    def __init__(self, ours: SFNO) -> None:
        super().__init__()
        grids = [OUTER, *[INNER] * (BLOCKS - 1), OUTER]
        blocks = (_PeerBlock(block, *grids[depth : depth + 2]) for depth, block in enumerate(ours.blocks))
        self.layers = nn.Sequential(_plain(ours.encoder), *blocks, _plain(ours.decoder))
        self.skip = _plain(ours.input_skip)

    def forward(self, fields: Tensor) -> Tensor:
        return self.layers(fields) + self.skip(fields)


def races() -> Iterator[Race]:
    torch.manual_seed(0)
    grid = LatLonGrid.regular(121, 240, poles=True)
    ours = SFNO(*CHANNELS, scale_factor=3, width=WIDTH, blocks=BLOCKS, grid=grid)
    models = {OURS: ours.to(DEVICE), "torch-harmonics": _Peer(ours).to(DEVICE)}
    fields = torch.randn(1, CHANNELS[0], *grid.shape, device=DEVICE)
    with FlopCounterMode(display=False) as counter:
        ours(fields)
    with torch.inference_mode():
        yield Race(
            f"SFNO forward, 121 x 240, width {WIDTH}, {BLOCKS} blocks, scale factor 3",
            {name: partial(model, fields) for name, model in models.items()},
            least_seconds=counter.get_total_flops() / product_rate(),
            rounds=15,
        )
