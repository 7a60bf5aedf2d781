"""Measures a network on shapes alone: its weights, the peak of its activations, and its arithmetic."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import flop_registry

from heatcast_training.networks import EARTH2STUDIO, build_network, check_network
from heatcast_training.spec import NetworkLayout

_ASSUMED_COPIES = 8  # of its input and output, for a network that cannot run on shapes alone


@dataclass(frozen=True)
class NetworkSize:
    """In float32. The activations and the arithmetic are those of one sample in one call."""

    weight_bytes: int
    table_bytes: int  # buffers, such as those of a harmonic transform
    inference_bytes: int  # the most that is alive at once
    kept_bytes: int  # from the forward pass, for the backward pass
    training_bytes: int  # the most that is alive at once in both passes
    flops: float  # of the forward pass


class _Meter(TorchDispatchMode):
    """Follows the memory of the tensors that are made under it, and counts the arithmetic."""

    def __init__(self, existing: list[torch.Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.alive_bytes = self.peak_bytes = self.flops = 0
        self._seen = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if formula := flop_registry.get(func.overloadpacket):
            self.flops += formula(*args, **(kwargs or {}), out_val=result)
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and (memory := tensor.untyped_storage()) not in self._seen:
                self._seen.add(memory)
                self._change(memory.nbytes())
                weakref.finalize(memory, self._change, -memory.nbytes())
        return result

    def _change(self, size: int) -> None:
        self.alive_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.alive_bytes)


def _checkpoint_blocks(network: nn.Module) -> None:
    for child in network.children():
        for block in child if isinstance(child, nn.ModuleList) else ():
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)


def measured(
    build: Callable[[], nn.Module], shape: tuple[int, ...], checkpointing: bool = False
) -> NetworkSize:
    """Run the network that `build` makes on an input of this shape, without allocating either."""
    with torch.device("meta"):
        network = build()
    network.to("meta")  # tables that were made from NumPy arrays
    weights, tables = list(network.parameters()), list(network.buffers())

    with torch.no_grad(), _Meter(weights + tables) as inference:
        network(torch.empty(shape, device="meta"))

    if checkpointing:
        _checkpoint_blocks(network)
    gradients = [torch.empty_like(weight) for weight in weights]  # made now, since they are no activations
    for weight, gradient in zip(weights, gradients, strict=True):
        weight.grad = gradient
    with _Meter([*weights, *tables, *gradients]) as training:
        loss = network(torch.empty(shape, device="meta")).square().sum()
        kept_bytes = training.alive_bytes
        loss.backward()

    return NetworkSize(
        weight_bytes=sum(weight.nbytes for weight in weights),
        table_bytes=sum(table.nbytes for table in tables),
        inference_bytes=inference.peak_bytes,
        kept_bytes=kept_bytes,
        training_bytes=training.peak_bytes,
        flops=inference.flops,
    )


@lru_cache(maxsize=8)
def _size(layout_json: str, checkpointing: bool) -> NetworkSize:
    layout = NetworkLayout.model_validate_json(layout_json)
    if layout.model.name == EARTH2STUDIO:  # its size is not known
        return _assumed(layout, parameters=0)
    try:
        shape = (1, len(layout.input_names), *layout.grid.shape)
        return measured(partial(build_network, layout), shape, checkpointing)
    except (NotImplementedError, RuntimeError):  # a network of the user's may need real values
        return _assumed(layout, check_network(layout))


def _assumed(layout: NetworkLayout, parameters: int) -> NetworkSize:
    cells = math.prod(layout.grid.shape)
    held = 4 * _ASSUMED_COPIES * cells * (len(layout.input_names) + len(layout.output_names))
    return NetworkSize(4 * parameters, 0, held, held, held, 2.0 * parameters * cells)


def network_size(layout: NetworkLayout, *, checkpointing: bool = False) -> NetworkSize:
    return _size(layout.model_dump_json(include=set(NetworkLayout.model_fields)), checkpointing)
