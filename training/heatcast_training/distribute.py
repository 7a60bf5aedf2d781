"""Spreads a model over ranks, replicated or sharded, and moves its state between that form and whole tensors."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from heatcast_training.config import TrainingConfig


def rank_and_world() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def summed(values: Tensor) -> Tensor:
    if rank_and_world()[1] > 1:
        dist.all_reduce(values)
    return values


def mixed_precision(device: torch.device, precision: str) -> AbstractContextManager[Any]:
    """bfloat16, which needs no loss scaling; by default wherever the hardware computes in it."""
    if precision == "auto":
        native = (
            torch.cuda.is_bf16_supported(False)
            if device.type == "cuda"
            else getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()  # private, so it may go
        )
        precision = "bfloat16" if native else "float32"
    return torch.autocast(device.type, torch.bfloat16) if precision == "bfloat16" else nullcontext()


def _blocks(network: nn.Module) -> Iterator[nn.Module]:
    """The units of sharding and of activation checkpointing: the items of the network's module lists."""
    for child in network.children():
        if isinstance(child, nn.ModuleList):
            yield from child


def distribute(
    objective: nn.Module, network: nn.Module, settings: TrainingConfig, device: torch.device
) -> nn.Module:
    if settings.activation_checkpointing:
        for block in _blocks(network):
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)
    world = rank_and_world()[1]
    if world > 1 and settings.sharded:
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        mesh = init_device_mesh(device.type, (world,))
        for module in (*_blocks(network), objective):  # each moves to the device as it is sharded
            fully_shard(module, mesh=mesh)
        return objective
    objective.to(device)
    if world == 1:
        return objective
    # Spatial ranks hold different bands in their buffers. Their weights agree already, since they share a seed.
    is_whole = settings.spatial_ranks == 1
    return DistributedDataParallel(objective, init_sync=is_whole, forward_sync_buffers=False)


def deferring_sync(objective: nn.Module, defer: bool) -> AbstractContextManager[Any]:
    return objective.no_sync() if defer and isinstance(objective, DistributedDataParallel) else nullcontext()


def gathered(tensor: Any) -> Tensor:
    """All of a tensor, still on its device. For a sharded tensor, every rank must call this."""
    full: Tensor = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
    return full.detach()


def like(tensor: Tensor, template: Any) -> Tensor:
    """A whole tensor, placed and sharded as the template is."""
    if not hasattr(template, "device_mesh"):
        return tensor.to(template.device)
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(tensor, template.device_mesh, template.placements, src_data_rank=None)


def kept_on_host(network: nn.Module) -> dict[str, Tensor]:
    """A copy of the weights in main memory. Of a sharded network, a rank keeps only its own shards."""
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in network.state_dict().items()}


def on_first_rank(weights: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """Gather what `kept_on_host` gave, one tensor at a time. Every rank must call this, and the others get nothing."""
    whole = {}
    for name, tensor in weights.items():
        full = gathered(tensor.to(device)) if hasattr(tensor, "device_mesh") else tensor
        if rank_and_world()[0] == 0:
            whole[name] = full.cpu().contiguous()
    return whole


def reshard(objective: nn.Module) -> None:
    """After a forward pass with no backward, the outermost shards stay gathered until this frees them."""
    for module in objective.modules():
        if callable(method := getattr(module, "reshard", None)):
            method()
