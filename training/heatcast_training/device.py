"""Chooses the device that networks run on, and moves data to it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.runtime import gpus

_overrides: list[torch.device] = []


def keep_float32_whole() -> None:
    """By default a GPU rounds the inputs of a float32 convolution to TF32's ten bits, and not those of a product."""
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cuda.matmul.allow_tf32 = False


def compute_device() -> torch.device:
    """This process's GPU if it has one, and else the CPU."""
    if _overrides:
        return _overrides[-1]
    if gpus.usable_count():
        keep_float32_whole()
        # With its number, since each thread has a current GPU of its own.
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


@contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """Make `compute_device` give this device, in every thread."""
    _overrides.append(device)
    try:
        yield
    finally:
        _overrides.pop()


def pinned(values: Array | Tensor, device: torch.device) -> Tensor:
    """The values as a tensor that the device can fetch by itself. For a GPU, that takes a copy."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.require(values, requirements=["C_CONTIGUOUS", "WRITEABLE"]))
    if device.type == "cuda" and values.is_cpu and not values.is_pinned():
        with torch.cuda.device(device):
            return values.pin_memory()
    return values


def to_device(values: Array | Tensor, device: torch.device) -> Tensor:
    """Send values to the device, without waiting for it. On the CPU the result may share their memory."""
    # A copy towards the host must be waited for, or its result could be read too early.
    return pinned(values, device).to(device, non_blocking=device.type != "cpu")
