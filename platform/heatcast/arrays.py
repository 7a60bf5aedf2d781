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
