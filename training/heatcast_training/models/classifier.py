"""The convolutional classifier of Jacques-Dumas et al. (2022)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


def _convolutions(before: int, filters: int, kernel_size: int) -> list[nn.Module]:
    return [
        layer
        for channels in (before, filters)
        for layer in (
            nn.Conv2d(channels, filters, kernel_size, bias=False),
            nn.BatchNorm2d(filters),
            nn.ReLU(),
        )
    ]


class HeatwaveClassifier(nn.Module):
    """Maps spectra (batch, in_channels, size, size) to one logit each: (batch).

    With two `branches`, each half of the channels has convolutions of its own. The paper's text does not give the
    numbers of filters or of hidden units, so those defaults are ours.
    """

    def __init__(
        self,
        in_channels: int = 4,
        size: int = 64,
        branches: int = 1,
        filters: Sequence[int] = (32, 64),
        kernel_sizes: Sequence[int] = (12, 9),
        hidden: int = 128,
        dropout: float = 0.3,
    ) -> None:
        super().__init__()
        (first_kernel, second_kernel), (first_filters, second_filters) = kernel_sizes, filters
        side = (size - 2 * (first_kernel - 1)) // 2 - 2 * (second_kernel - 1)
        if side < 1 or in_channels % branches:
            raise ValueError(
                f"Kernels of {list(kernel_sizes)} in {branches} branches do not fit {in_channels} "
                f"channels of {size} x {size}."
            )
        self.branches = nn.ModuleList(
            nn.Sequential(
                *_convolutions(in_channels // branches, first_filters, first_kernel),
                nn.MaxPool2d(2),
                nn.Dropout2d(dropout),
                *_convolutions(first_filters, second_filters, second_kernel),
                nn.Flatten(),
            )
            for _ in range(branches)
        )
        self.head = nn.Sequential(
            nn.Linear(branches * second_filters * side**2, hidden), nn.ReLU(), nn.Linear(hidden, 1)
        )

    def forward(self, spectra: Tensor) -> Tensor:
        parts = spectra.chunk(len(self.branches), dim=1)
        logits: Tensor = self.head(
            torch.cat([branch(part) for branch, part in zip(self.branches, parts, strict=True)], dim=1)
        )
        return logits[:, 0]
