"""Makes the optimiser that the settings name."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from heatcast_training.config import TrainingConfig
from heatcast_training.distribute import gathered, like

_MOMENTUM = 0.9
_ITERATIONS = 5
_POLYNOMIAL = 3.4445, -4.775, 2.0315  # pushes every singular value towards 1
_SIZE_OF_ADAMS_UPDATE = (
    0.2  # as a root mean square. With it, one learning rate serves both kinds of parameter
)
_NARROWEST_MATRIX = 12
_DECAYING_SHARE = 0.7  # of the steps, in the linear schedule. Before them the rate is constant


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with all its singular values near 1, by Newton-Schulz iteration."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = matrix.T if is_tall else matrix
    wide = wide / (wide.norm() + 1e-12)
    linear, cubic, quintic = _POLYNOMIAL
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), wide, beta=linear)
    return wide.T if is_tall else wide


class Muon(torch.optim.Adam):
    """Orthogonalises the momentum of each weight matrix, and leaves the other parameters to AdamW.

    Torch's own Muon takes no convolution, and computes in bfloat16, which most processors only emulate.
    """

    def __init__(self, parameters: list[nn.Parameter], matrices: Collection[Tensor], **options: Any) -> None:
        super().__init__(parameters, **options)
        self._matrices = matrices

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        rate, decay = self.param_groups[0]["lr"], self.param_groups[0]["weight_decay"]
        for weight in self._matrices:
            if (gradient := weight.grad) is None:
                continue
            weight.grad = None  # so that Adam passes over it
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            direction = gathered(gradient.lerp(momentum, _MOMENTUM))
            update = orthogonalised(direction.flatten(1))
            size = rate * _SIZE_OF_ADAMS_UPDATE * math.sqrt(max(update.shape))
            weight.mul_(1 - rate * decay).sub_(like(update.reshape(direction.shape), weight), alpha=size)
        super().step()


def _hidden_matrices(network: nn.Module) -> list[Tensor]:
    """The weights of the convolutions and linear layers, but for the output's and for very narrow ones."""
    layers = [
        layer
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d | nn.Linear) and not name.startswith("output")
    ]
    weights: list[Tensor] = [layer.weight for layer in layers]
    return [
        weight for weight in weights if min(len(weight), weight.numel() // len(weight)) >= _NARROWEST_MATRIX
    ]


def make_optimiser(network: nn.Module, settings: TrainingConfig) -> torch.optim.Optimizer:
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    options: dict[str, Any] = {
        "betas": settings.betas,
        "weight_decay": settings.weight_decay,
        "amsgrad": settings.optimizer == "amsgrad",
        "decoupled_weight_decay": settings.optimizer in ("adamw", "muon"),
        "foreach": True,
    }
    if settings.optimizer == "muon":
        return Muon(parameters, _hidden_matrices(network), **options)
    return torch.optim.Adam(parameters, **options)


def learning_rate(settings: TrainingConfig, step: int, total_steps: int) -> float:
    decay = {
        "constant": 1.0,
        "cosine": (1 + math.cos(math.pi * step / total_steps)) / 2,
        "linear": min(1.0, (1 - step / total_steps) / _DECAYING_SHARE),
    }[settings.schedule]
    return settings.learning_rate * decay * min(1.0, (step + 1) / (settings.warmup_steps + 1))
