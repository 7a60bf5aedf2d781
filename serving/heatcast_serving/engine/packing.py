"""Rounds members to 16 bits on the device, which halves what crosses to the host and what is stored.

As in GRIB, each field has its own centre and step, so the rounding depends on no other member. The step is a
power of two, about 1/50,000 of the field's range: 0.002 K for a global field of temperature.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.forecaster import Forecaster

_STEPS_IN_RANGE = 65_000  # a little under 2^16, which leaves room to round the centre
_FLOAT32_RESOLUTION = 2.0**-23
_SMALLEST_STEP = 1e-30
_OUTSIDE = -(1 << 15)  # the code of a cell outside the domain


class Packed(NamedTuple):
    """One variable of a block of members at one lead, on the device."""

    codes: Tensor  # int16 (member, row, column)
    scaling: Tensor  # float32 (member, 2): the centre, which is NaN for a dropped member, and the step

    def on_host(self) -> "HostPacked":
        return HostPacked(self.codes.cpu().numpy(), self.scaling.cpu().numpy())


class HostPacked(NamedTuple):
    codes: Array
    scaling: Array

    @property
    def dropped(self) -> Array:
        """For each member, whether it has no values."""
        return np.asarray(np.isnan(self.scaling[:, 0]))

    def unpack(self, out: Array | None = None) -> Array:
        """float32 (member, row, column)."""
        return unpacked(self.codes, self.scaling[:, None], out)


def unpacked(codes: Array, scaling: Array, out: Array | None = None) -> Array:
    """The values of codes (..., column), with the centre and step of each row in (..., 2)."""
    values: Array = np.multiply(codes, scaling[..., 1:], out=out, dtype=np.float32)
    values += scaling[..., :1]
    if codes.min() == _OUTSIDE:
        values[codes == _OUTSIDE] = np.nan
    return values


def _scaling(fields: Tensor, has_gaps: bool) -> tuple[Tensor, Tensor]:
    """The centre and the step of each member of (member, row, column), both as (member, 1, 1)."""
    low = (fields.nan_to_num(torch.inf) if has_gaps else fields).amin(dim=(1, 2), keepdim=True)
    high = (fields.nan_to_num(-torch.inf) if has_gaps else fields).amax(dim=(1, 2), keepdim=True)
    largest = torch.maximum(low.abs(), high.abs())
    least_step = torch.maximum((high - low) / _STEPS_IN_RANGE, largest * _FLOAT32_RESOLUTION)
    step = least_step.clamp(min=_SMALLEST_STEP).log2().ceil().exp2()
    return ((low + high) / (2 * step)).round() * step, step


def packed(fields: Tensor, kept: Tensor, has_gaps: bool = False) -> Packed:
    """Pack (member, row, column). A member that is not `kept`, or not finite, is marked as dropped.

    With `has_gaps`, NaN only marks the cells outside the domain.
    """
    centre, step = _scaling(fields, has_gaps)
    steps = (fields / step).round_().sub_(centre / step)
    codes = (steps.nan_to_num_(_OUTSIDE) if has_gaps else steps).to(torch.int16)
    is_dropped = ~(kept & centre.flatten().isfinite())
    scaling = centre.flatten().masked_fill(is_dropped, torch.nan), step.flatten().masked_fill(is_dropped, 1.0)
    return Packed(codes, torch.stack(scaling, dim=1))


@dataclass(frozen=True)
class Rounded:
    """Rounds fields as packing will. The heat index has jumps, so it must come from the very values that are stored."""

    inner: Forecaster[Tensor]
    has_gaps: bool = False

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Tensor]]:
        for_each_lead = self.inner.rollout(start, lead_hours)
        return (
            {name: _rounded(values, self.has_gaps) for name, values in fields.items()}
            for fields in for_each_lead
        )


def _rounded(fields: Tensor, has_gaps: bool) -> Tensor:
    step = _scaling(fields, has_gaps)[1]
    return (fields / step).round_().mul_(step)
