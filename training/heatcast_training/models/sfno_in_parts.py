"""The SFNO's forward pass for large fields, where no gradient is wanted.

It works on a band of rows, channels or degrees at a time, and writes each result over its input. So only one
tensor of the full size is alive, where the plain pass has five. States are (batch, channel, latitude, longitude).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.sphere.harmonics import SphericalHarmonics

PART_VALUES = 1 << 24


def in_full_precision(values: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if values.is_meta else torch.autocast(values.device.type, enabled=False)


def _parts(values: Tensor, axis: int) -> list[slice]:
    length = values.shape[axis]
    step = max(1, length * PART_VALUES // values.numel())
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]


def _channels_last(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=like.device, memory_format=torch.channels_last)


def _analysed(transform: SphericalHarmonics, state: Tensor) -> Tensor:
    """(order, degree, batch, real or imaginary, channel)."""
    batch, channels = state.shape[:2]
    coefficients = transform.table.new_empty(transform.orders, transform.degrees, batch, 2, channels)
    with in_full_precision(state):
        for part in _parts(state, 1):
            fields = state[:, part].permute(0, 2, 3, 1).to(coefficients.dtype).contiguous()
            coefficients[..., part] = transform.analyse_by_order(fields)
    return coefficients


def _add_synthesised(transform: SphericalHarmonics, coefficients: Tensor, state: Tensor) -> None:
    with in_full_precision(state):
        for part in _parts(state, 1):
            state[:, part] += transform.synthesise_by_order(coefficients[..., part]).permute(0, 3, 1, 2)


def _convolve(block: Any, coefficients: Tensor) -> None:
    with in_full_precision(coefficients):
        for degrees in _parts(coefficients, 1):
            band = coefficients[: degrees.stop, degrees]  # no order is above its degree
            band.copy_(block.convolve(band, degrees.start))


def _normalise(norm: nn.GroupNorm, state: Tensor) -> None:
    bands, cells = [state[:, :, rows] for rows in _parts(state, 2)], state[0, 0].numel()

    def mean_of(values_of: Callable[[Tensor], Tensor]) -> Tensor:
        sums = [values_of(band.to(norm.weight.dtype)).sum((2, 3), keepdim=True) for band in bands]
        return torch.stack(sums).sum(0) / cells

    mean = mean_of(lambda band: band)
    variance = mean_of(lambda band: (band - mean).square_())
    scale = norm.weight[:, None, None] * (variance + norm.eps).rsqrt()
    for band in bands:
        band.copy_((band - mean).mul_(scale).add_(norm.bias[:, None, None]))


def _branch(block: Any, coefficients: Tensor, dtype: torch.dtype) -> Tensor:
    """All of a block but its skip connection. The coefficients are overwritten."""
    _convolve(block, coefficients)
    batch, _, width = coefficients.shape[2:]
    branch = _channels_last(coefficients, (batch, width, *block.synthesis.grid.shape), dtype).zero_()
    _add_synthesised(block.synthesis, coefficients, branch)
    _normalise(block.spectral_norm, branch)
    for rows in _parts(branch, 2):
        branch[:, :, rows] = block.mlp(block.activation(branch[:, :, rows]))
    _normalise(block.mlp_norm, branch)
    return branch


def _band(fields: Tensor, rows: slice) -> Tensor:
    return fields[:, :, rows].contiguous(memory_format=torch.channels_last)


def _encoded(network: Any, fields: Tensor) -> Tensor:
    first_row = network.encoder(fields[:, :, :1])  # shows the width, and the precision in use
    state = _channels_last(fields, (*first_row.shape[:2], *fields.shape[2:]), first_row.dtype)
    for rows in _parts(state, 2):
        state[:, :, rows] = network.encoder(_band(fields, rows))
    return state


def forward(network: Any, fields: Tensor) -> Tensor:
    state = _encoded(network, fields)
    dtype = state.dtype
    for block in network.blocks:
        coefficients = _analysed(block.analysis, state)
        if block.analysis is block.synthesis:
            branch = _branch(block, coefficients, dtype)
            for rows in _parts(state, 2):
                state[:, :, rows] = branch[:, :, rows].add_(block.skip(state[:, :, rows]))
            del branch
        else:
            del state  # a block that changes the grid takes its skip connection from the coefficients
            with in_full_precision(coefficients):
                skipped = functional.linear(coefficients, block.skip.weight)
            state = _branch(block, coefficients, dtype)
            _add_synthesised(block.synthesis, skipped, state)
            del skipped
        del coefficients
    result = fields.new_empty(len(fields), network.input_skip.out_features, *fields.shape[2:])
    for rows in _parts(state, 2):
        result[:, :, rows] = network.decode(state[:, :, rows], _band(fields, rows))
    return result
