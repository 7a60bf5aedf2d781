"""The array types used in signatures. Docstrings give shapes and units."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
ArrayOrTensor: TypeAlias = Any  # naming torch's type here would import torch everywhere


def library_of(values: ArrayOrTensor) -> Any:
    """`torch` for a tensor and `numpy` for anything else, so that one formula serves the host and the device."""
    torch = sys.modules.get("torch")
    return torch if torch and isinstance(values, getattr(torch, "Tensor", ())) else np


def has_values(members: Array) -> Array:
    """For each member of (member, row, column), whether it has any. One that was dropped has none."""
    in_first_cell = np.isfinite(members[:, 0, 0])
    return np.asarray(in_first_cell if in_first_cell.any() else np.isfinite(members).any(axis=(1, 2)))
