"""Drops members that diverge, without asking the device which they are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from heatcast.data.canonical import variables
from heatcast.forecaster import Forecaster


class Survivors:
    """Which members of a block have stayed within their bounds so far. One that leaves never comes back."""

    def __init__(self, members: int, device: torch.device) -> None:
        self.kept = torch.ones(members, dtype=torch.bool, device=device)

    def require_within(self, values: Tensor, low: float, high: float) -> None:
        """Drop each member of (member, ...) that has a value outside the bounds, or a NaN."""
        by_member = values.flatten(1)
        self.kept = self.kept & (by_member.amin(dim=1) >= low) & (by_member.amax(dim=1) <= high)


@dataclass(frozen=True)
class Bounded:
    """Passes fields on unchanged, and drops the members that leave a variable's physical range."""

    inner: Forecaster[Tensor]
    survivors: Survivors
    has_gaps: bool = False  # if so, NaN marks the cells outside the domain

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        return map(self._checked, self.inner.rollout(start, lead_hours))

    def _checked(self, fields: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        for name, values in fields.items():
            low, high = variables.describe(name).physical_range
            self.survivors.require_within(
                values.nan_to_num(max(low, 0)) if self.has_gaps else values, low, high
            )
        return fields
