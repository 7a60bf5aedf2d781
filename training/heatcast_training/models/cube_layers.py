"""Layers on the cubed sphere.

Inside a network a state is a `Faces` pair, each (batch x faces, channel, y, x) in channels-last memory, so
that each weight set runs as one convolution. The northern face is mirrored on the way in and back on the way
out, which equals mirroring it around every convolution.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.arrays import Array
from heatcast.sphere.cube import NORTH, halo_index
from heatcast_training.models.plane_layers import Plane


class Stitching(NamedTuple):
    """How the faces meet. Weights work only with the stitching that they were trained with."""

    halo_index: Callable[[int, int], Array] = halo_index
    mirrored_axis: int = -2  # of the northern face: y, or -1 for x


WEYN = Stitching()


class Faces(NamedTuple):
    equatorial: Tensor
    polar: Tensor

    @classmethod
    def split(cls, cube: Tensor, stitching: Stitching = WEYN) -> "Faces":
        """From (batch, channel, face, y, x)."""
        by_face = cube.permute(2, 0, 3, 4, 1)
        polar = torch.cat([by_face[4], by_face[NORTH].flip(stitching.mirrored_axis - 1)])
        return cls(by_face[:4].contiguous().flatten(0, 1).permute(0, 3, 1, 2), polar.permute(0, 3, 1, 2))

    def merge(self, stitching: Stitching = WEYN) -> Tensor:
        south, north = self.polar.chunk(2)
        return torch.stack(
            [*self.equatorial.chunk(4), south, north.flip(stitching.mirrored_axis)], dim=2
        ).contiguous()

    def apply(self, operation: Callable[[Tensor], Tensor]) -> "Faces":
        return Faces(operation(self.equatorial), operation(self.polar))

    def pooled(self, pool: Callable[[Tensor, int], Tensor]) -> "Faces":
        return self.apply(lambda part: pool(part, 2))

    def upsampled(self, factor: int) -> "Faces":
        return self.apply(lambda part: functional.interpolate(part, scale_factor=factor))


State = TypeVar("State", Faces, Plane)


def join(*states: State) -> State:
    return type(states[0])(*(torch.cat(parts, dim=1) for parts in zip(*states, strict=True)))


@cache
def _halo_rows(
    size: int, width: int, batch: int, device: torch.device, stitching: Stitching
) -> list[tuple[int, int, Tensor, Tensor]]:
    """The copies that fill the halos: (padded part, source part, rows of the first, rows of the second).

    A row is one cell of one sample, with its channels.
    """
    mirrored = np.arange(6 * size**2).reshape(6, size, size)
    mirrored[NORTH] = np.flip(mirrored[NORTH], stitching.mirrored_axis)
    index = mirrored.ravel()[stitching.halo_index(size, width)]
    index[NORTH] = np.flip(index[NORTH], stitching.mirrored_axis)
    face, cell = np.divmod(index[:, None], size**2)
    rows = (face % 4 * batch + np.arange(batch)[:, None, None]) * size**2 + cell
    source = np.broadcast_to(face // 4, rows.shape).copy()
    source[..., width:-width, width:-width] = -1
    copies = []
    with torch.inference_mode(False):
        for padded, faces in enumerate((slice(0, 4), slice(4, 6))):
            for part in (0, 1):
                filled = np.flatnonzero(source[faces] == part)
                taken = rows[faces].ravel()[filled]
                copies.append(
                    (padded, part, torch.tensor(filled, device=device), torch.tensor(taken, device=device))
                )
    return copies


def _rows(part: Tensor) -> Tensor:
    return part.permute(0, 2, 3, 1).view(-1, part.shape[1])


def _channels_last(part: Tensor, *, copy: bool = False) -> Tensor:
    rows = part.permute(0, 2, 3, 1)
    return (rows.clone(memory_format=torch.contiguous_format) if copy else rows.contiguous()).permute(
        0, 3, 1, 2
    )


class _Halo(torch.autograd.Function):
    """Pads every face from its neighbours. Only the halo cells are gathered, forwards and backwards."""

    @staticmethod
    def forward(
        ctx: Any, equatorial: Tensor, polar: Tensor, width: int, stitching: Stitching
    ) -> tuple[Tensor, Tensor]:
        parts = _channels_last(equatorial), _channels_last(polar)
        _, channels, size, _ = polar.shape
        ctx.width, ctx.copies = width, _halo_rows(size, width, len(polar) // 2, polar.device, stitching)
        side = size + 2 * width
        padded = [part.new_empty(len(part), side, side, channels).permute(0, 3, 1, 2) for part in parts]
        for target, part in zip(padded, parts, strict=True):
            target[..., width:-width, width:-width] = part
        for target_part, source_part, filled, taken in ctx.copies:
            _rows(padded[target_part]).index_put_((filled,), _rows(parts[source_part]).index_select(0, taken))
        return padded[0], padded[1]

    @staticmethod
    def backward(ctx: Any, *padded_gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        inner = slice(ctx.width, -ctx.width)
        padded = [_channels_last(gradient) for gradient in padded_gradients]
        parts = [_channels_last(gradient[..., inner, inner], copy=True) for gradient in padded]
        for target_part, source_part, filled, taken in ctx.copies:
            _rows(parts[source_part]).index_add_(0, taken, _rows(padded[target_part]).index_select(0, filled))
        return parts[0], parts[1], None, None


def pad(state: Faces, width: int, stitching: Stitching = WEYN) -> Faces:
    return Faces(*_Halo.apply(*state, width, stitching))  # type: ignore[no-untyped-call]


class CubeConv(nn.Module):
    """A convolution with one set of weights for the equatorial faces and one for the polar faces."""

    stitching = WEYN

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int = 3, dilation: int = 1) -> None:
        super().__init__()
        self.halo = dilation * (kernel_size // 2)
        self.equatorial = nn.Conv2d(in_channels, out_channels, kernel_size, dilation=dilation)
        self.polar = nn.Conv2d(in_channels, out_channels, kernel_size, dilation=dilation)
        for conv in (self.equatorial, self.polar):
            # Keras's defaults, which the papers used.
            nn.init.xavier_uniform_(conv.weight)
            nn.init.zeros_(conv.get_parameter("bias"))

    def forward(self, state: Faces) -> Faces:
        if self.halo:
            state = pad(state, self.halo, self.stitching)
        return Faces(self.equatorial(state.equatorial), self.polar(state.polar))


class MergingConv(CubeConv):
    """A 3x3 `CubeConv` of `join(coarse.upsampled(2), fine)` that never makes the upsampled copy.

    Nine taps on repeated cells are four on the cells themselves, which is a transposed convolution.
    """

    def forward(self, state: Faces, coarse: Faces) -> Faces:  # type: ignore[override]
        padded = pad(state, 1, self.stitching), pad(coarse, 1, self.stitching)
        return Faces(*map(self._merged, (self.equatorial, self.polar), *padded))

    @staticmethod
    def _merged(conv: nn.Conv2d, fine: Tensor, coarse: Tensor) -> Tensor:
        for_coarse, for_fine = conv.weight.split([coarse.shape[1], fine.shape[1]], dim=1)
        summed = 4 * functional.avg_pool2d(for_coarse.transpose(0, 1).flip(2, 3), 2, stride=1, padding=1)
        result = functional.conv2d(fine, for_fine, conv.bias)
        return result.add_(functional.conv_transpose2d(coarse, summed, stride=2, padding=3))


def check_cube(cube: Tensor, channels: int, multiple: int) -> None:
    shape = tuple(cube.shape)
    if len(shape) != 5 or shape[1:3] != (channels, 6) or shape[3] != shape[4] or shape[3] % multiple:
        raise ValueError(
            f"Expected (batch, {channels}, 6, n, n) with n a multiple of {multiple}, got {shape}."
        )
