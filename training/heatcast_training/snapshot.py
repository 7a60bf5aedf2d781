"""All that resuming needs: weights, optimiser state, the best weights so far, and progress.

Each rank writes its own shards with torch.distributed.checkpoint, as safetensors and so with no pickle. Any number
of ranks can read them back.
"""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from pydantic import BaseModel, Field
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from heatcast.errors import UserError
from heatcast_training.distribute import kept_on_host, like, rank_and_world

_FILE_BYTES = 1 << 30  # a file is put together in memory
_PARTS = ("weights", "optimiser", "best")


class Epoch(BaseModel):
    train_loss: float
    validation_loss: float
    learning_rate: float


class Progress(BaseModel):
    total_steps: int
    step: int = 0
    loss_sum: float = 0.0  # within the current epoch
    epochs: list[Epoch] = Field(default_factory=list)

    @property
    def best_epoch(self) -> int:
        """Counted from 1."""
        losses = [epoch.validation_loss for epoch in self.epochs]
        return losses.index(min(losses)) + 1

    def curves(self) -> dict[str, dict[int, float]]:
        return {
            name: {number: getattr(epoch, name) for number, epoch in enumerate(self.epochs, 1)}
            for name in Epoch.model_fields
        }


def _on_all_ranks(operation: Callable[..., object], tensors: dict[str, Tensor], **storage: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is disabled")
        operation(tensors, no_dist=rank_and_world()[1] == 1, **storage)


@dataclass
class Snapshot:
    """It holds the trainer's own tensors and no copies, so write it before the next step."""

    progress: Progress
    tensors: dict[str, Tensor]  # keyed weights/NAME, optimiser/NAME/SLOT and best/NAME

    @classmethod
    def take(
        cls, progress: Progress, network: nn.Module, optimiser: torch.optim.Optimizer, best: dict[str, Tensor]
    ) -> "Snapshot":
        tensors = {f"weights/{name}": tensor for name, tensor in network.state_dict().items()}
        for name, parameter in network.named_parameters():
            slots = optimiser.state.get(parameter, {})
            tensors |= {f"optimiser/{name}/{slot}": value for slot, value in slots.items()}
        return cls(progress, tensors | {f"best/{name}": tensor for name, tensor in best.items()})

    def write(self, folder: Path) -> None:
        """Every rank must call this. The snapshot is all of their folders' files together."""
        from torch.distributed.checkpoint.hf_storage import HuggingFaceStorageWriter
        from torch.distributed.checkpoint.state_dict_saver import save

        ends = accumulate(tensor.numel() * tensor.element_size() for tensor in self.tensors.values())
        files = {name: 1 + end // _FILE_BYTES for name, end in zip(self.tensors, ends, strict=True)}
        writer = HuggingFaceStorageWriter(str(folder), files, save_distributed=True)
        _on_all_ranks(save, self.tensors, storage_writer=writer)
        if rank_and_world()[0] == 0:
            sizes = {name: tensor.numel() for name, tensor in self.tensors.items()}
            (folder / "sizes.json").write_text(json.dumps(sizes))
            (folder / "progress.json").write_text(self.progress.model_dump_json())


class StoredSnapshot:
    """A folder that has been checked to be whole. Its tensors are read only by `restore`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._unsharded = folder, dict[str, Tensor]()
        try:
            self.progress = Progress.model_validate_json((folder / "progress.json").read_bytes())
            if (folder / "weights.safetensors").exists():
                self._unsharded = self._read_unsharded()
            self._names = list(self._unsharded) or self._names_of_whole_tensors()
        except (SafetensorError, FileNotFoundError, ValueError) as error:
            raise UserError(f"A training snapshot is damaged ({error}).") from error

    def _read_unsharded(self) -> dict[str, Tensor]:
        """Release 0.1 wrote whole tensors, into one file for each part."""
        parts = {part: load_file(self._folder / f"{part}.safetensors") for part in _PARTS}
        return {
            f"{part}/{name}": tensor for part, tensors in parts.items() for name, tensor in tensors.items()
        }

    def _reader(self) -> Any:
        from torch.distributed.checkpoint.hf_storage import HuggingFaceStorageReader

        return HuggingFaceStorageReader(str(self._folder))

    def _names_of_whole_tensors(self) -> list[str]:
        sizes = json.loads((self._folder / "sizes.json").read_bytes())
        stored = self._reader().read_metadata().state_dict_metadata
        for name, size in sizes.items():
            if name not in stored or sum(math.prod(chunk.sizes) for chunk in stored[name].chunks) != size:
                raise ValueError(f"a shard of {name} is missing")
        return list(sizes)

    def restore(self, network: nn.Module, optimiser: torch.optim.Optimizer) -> dict[str, Tensor]:
        """Fill the network and the optimiser, and return the best weights. Every rank must call this."""
        from torch.distributed.checkpoint.state_dict_loader import load

        for key in (key for key in self._names if key.startswith("optimiser/")):
            name, slot = key.removeprefix("optimiser/").rsplit("/", 1)
            parameter = network.get_parameter(name)
            optimiser.state[parameter][slot] = (
                torch.zeros(()) if slot == "step" else torch.zeros_like(parameter)
            )
        best = kept_on_host(network) if self.progress.epochs else {}
        tensors = Snapshot.take(self.progress, network, optimiser, best).tensors
        for name, whole in self._unsharded.items():
            tensors[name].copy_(like(whole, tensors[name]))
        if not self._unsharded:
            _on_all_ranks(load, tensors, storage_reader=self._reader())
        return best
