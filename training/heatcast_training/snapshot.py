"""All that resuming needs: weights, optimiser state, the best weights so far, and progress."""

from dataclasses import dataclass
from pathlib import Path

import torch
from pydantic import BaseModel, Field
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from heatcast.errors import UserError
from heatcast_training.distribute import like, load_weights, whole, whole_weights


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


@dataclass
class Snapshot:
    progress: Progress
    weights: dict[str, Tensor]
    optimiser: dict[str, Tensor]  # keyed `parameter/slot`
    best: dict[str, Tensor]

    @classmethod
    def take(
        cls, progress: Progress, network: nn.Module, optimiser: torch.optim.Optimizer, best: dict[str, Tensor]
    ) -> "Snapshot":
        slots = {
            f"{name}/{slot}": whole(value)
            for name, parameter in network.named_parameters()
            for slot, value in optimiser.state.get(parameter, {}).items()
        }
        return cls(progress.model_copy(deep=True), whole_weights(network), slots, best)

    def restore(self, network: nn.Module, optimiser: torch.optim.Optimizer) -> None:
        load_weights(network, self.weights)
        parameters = dict(network.named_parameters())
        for key, value in self.optimiser.items():
            name, slot = key.rsplit("/", 1)
            optimiser.state[parameters[name]][slot] = (
                value.clone() if slot == "step" else like(value.clone(), parameters[name])
            )

    def write(self, folder: Path) -> None:
        for part in ("weights", "optimiser", "best"):
            save_file(getattr(self, part), folder / f"{part}.safetensors")
        (folder / "progress.json").write_text(self.progress.model_dump_json())

    @classmethod
    def read(cls, folder: Path) -> "Snapshot":
        try:
            parts = [load_file(folder / f"{part}.safetensors") for part in ("weights", "optimiser", "best")]
            return cls(Progress.model_validate_json((folder / "progress.json").read_bytes()), *parts)
        except (SafetensorError, FileNotFoundError, ValueError) as error:
            raise UserError(f"A training snapshot is damaged ({error}).") from error
