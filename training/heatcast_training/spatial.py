"""Splits a field over ranks by bands of latitude, as Mahesh et al. (2024) do for their large SFNO.

Pointwise layers need nothing from other ranks. The harmonic transform and the instance norm do, and are here.
"""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from heatcast.sphere.harmonics import SphericalHarmonics


@dataclass(frozen=True)
class RowSplit:
    """The ranks that share each sample, and this one's place among them."""

    group: Any
    rank: int
    size: int

    @classmethod
    def among(cls, size: int) -> "RowSplit":
        """Every rank must call this. Neighbours share a sample, since they are likely to share a node too."""
        group, _ = dist.new_subgroups(size)
        return cls(group, dist.get_rank() % size, size)

    def counts(self, total: int) -> list[int]:
        """How many of so many rows, or orders, each rank has."""
        return [total // self.size + (rank < total % self.size) for rank in range(self.size)]

    def share(self, total: int) -> slice:
        counts = self.counts(total)
        first = sum(counts[: self.rank])
        return slice(first, first + counts[self.rank])

    def rows_of(self, fields: Tensor) -> Tensor:
        """A copy of this rank's band of (..., latitude, longitude)."""
        return fields[..., self.share(fields.shape[-2]), :].clone()

    def summed(self, values: Tensor) -> Tensor:
        dist.all_reduce(values, group=self.group)
        return values

    def apply_to(self, module: nn.Module) -> None:
        """Each part that holds or mixes rows has a method `split_rows`."""
        for part in list(module.modules()):
            if callable(method := getattr(part, "split_rows", None)):
                method(self)


def _traded(values: Tensor, split: RowSplit, gathered: int, total: int) -> Tensor:
    """Gather one of the first two axes to its `total` length, and keep only this rank's part of the other."""
    scattered = 1 - gathered
    values = values.transpose(0, scattered).contiguous()  # (scattered, gathered, ...)
    each, local_length = values[0, 0].numel(), values.shape[1]
    scattered_counts, gathered_counts = split.counts(len(values)), split.counts(total)
    kept = scattered_counts[split.rank]
    sent_sizes = [count * local_length * each for count in scattered_counts]
    received_sizes = [kept * count * each for count in gathered_counts]
    received = values.new_empty(sum(received_sizes))
    dist.all_to_all_single(received, values.view(-1), received_sizes, sent_sizes, group=split.group)
    parts = [part.view(kept, -1, *values.shape[2:]) for part in received.split(received_sizes)]
    return torch.cat(parts, dim=1).transpose(0, scattered)


class _Trade(torch.autograd.Function):
    """It only moves values, so its gradient moves them back."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, split: RowSplit, gathered: int, total: int) -> Tensor:
        ctx.way_back = split, 1 - gathered, values.shape[1 - gathered]
        return _traded(values, split, gathered, total)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        return _traded(gradients[0], *ctx.way_back), None, None, None


class SplitHarmonics(SphericalHarmonics):
    """A rank holds some rows of each field, and some of the first `orders` orders of the coefficients."""

    def __init__(self, whole: SphericalHarmonics, orders: int, split: RowSplit) -> None:
        super().__init__(whole.grid, whole.degrees, whole.table.dtype)
        self._split, self._shared_orders = split, orders
        self.table = self.table[split.share(orders)].clone()

    def _all_rows(self, waves: Tensor) -> Tensor:
        rows = self.grid.shape[0]
        traded: Tensor = _Trade.apply(waves[: self._shared_orders], self._split, 1, rows)  # type: ignore[no-untyped-call]
        return traded

    def _all_orders(self, waves: Tensor) -> Tensor:
        traded: Tensor = _Trade.apply(waves, self._split, 0, self._shared_orders)  # type: ignore[no-untyped-call]
        return traded


class _SplitNorm(torch.autograd.Function):
    """Keeps only its input for the backward pass, as torch's own norm does. Fields are (batch, channel, y, x)."""

    @staticmethod
    def forward(
        ctx: Any, fields: Tensor, weight: Tensor, bias: Tensor, eps: float, split: RowSplit
    ) -> Tensor:
        precise = fields.to(torch.promote_types(fields.dtype, torch.float32))
        local_variance, local_mean = torch.var_mean(precise, dim=(2, 3), correction=0, keepdim=True)
        local_cells = torch.full_like(local_mean, fields[0, 0].numel())
        cells, total = split.summed(torch.stack([local_cells, local_cells * local_mean]))
        mean = total / cells
        variance = split.summed(local_cells * (local_variance + (local_mean - mean).square())) / cells
        scale = (variance + eps).rsqrt()
        ctx.save_for_backward(fields, weight, mean, scale, cells)
        ctx.split = split
        result: Tensor = (precise - mean).mul_(scale * weight[:, None, None]).add_(bias[:, None, None])
        return result.to(fields.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        fields, weight, mean, scale, cells = ctx.saved_tensors
        gradient, standardised = gradients[0].to(mean.dtype), (fields - mean).mul_(scale)
        sums = torch.stack([term.sum((2, 3), keepdim=True) for term in (gradient, gradient * standardised)])
        # The parameters get this band's part alone. The ranks' parts are added up with all other gradients.
        for_bias, for_weight = sums.sum(1).flatten(1)
        plain_mean, weighted_mean = ctx.split.summed(sums) / cells
        for_fields = standardised.mul_(-weighted_mean).add_(gradient).sub_(plain_mean)
        return (
            for_fields.mul_(scale * weight[:, None, None]).to(fields.dtype),
            for_weight,
            for_bias,
            None,
            None,
        )


class InstanceNorm(nn.GroupNorm):
    """Normalises each channel of each sample, over the rows of all ranks if they are split."""

    def __init__(self, channels: int, eps: float) -> None:
        super().__init__(channels, channels, eps)
        self._split: RowSplit | None = None

    def split_rows(self, split: RowSplit) -> None:
        self._split = split

    def forward(self, input: Tensor) -> Tensor:
        if self._split is None:
            return super().forward(input)
        result: Tensor = _SplitNorm.apply(input, self.weight, self.bias, self.eps, self._split)  # type: ignore[no-untyped-call]
        return result
