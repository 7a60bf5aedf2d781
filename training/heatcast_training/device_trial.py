"""Runs a network for a few steps on a device, and compares it with the CPU in float32."""

import time
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from heatcast_training.distribute import mixed_precision
from heatcast_training.networks import build_network
from heatcast_training.spec import NetworkLayout

_STEPS = 3
_CPU = torch.device("cpu")


class Measured(NamedTuple):
    error: float  # the distance from the CPU's result, as a share of that result's size
    seconds: float  # of one step on one sample
    peak_bytes: int | None  # known only on a GPU


class DeviceTrial:
    """The inputs and the targets are random."""

    def __init__(self, layout: NetworkLayout) -> None:
        with torch.random.fork_rng(devices=()):
            torch.default_generator.manual_seed(0)
            self._network = build_network(layout).eval()
            self._inputs = torch.randn(1, len(layout.input_names), *layout.grid.shape)
            self._targets = torch.randn(1, len(layout.output_names), *layout.grid.shape)
        # A new network may end in a layer of zeros, which would hide all the others.
        self._training_step(self._network, _CPU, "float32")()
        self._forecast = self._forecast_of(self._network, _CPU, "float32")
        self._gradient = self._gradient_of(self._network, _CPU, "float32")

    def forecasting(self, device: torch.device, precision: str) -> Measured:
        network = deepcopy(self._network).to(device)
        error = _relative_error(self._forecast_of(network, device, precision), self._forecast)
        inputs = self._inputs.to(device)
        step = torch.no_grad()(lambda: _outputs(network, inputs, precision))
        return Measured(error, *_cost(step, device))

    def training(self, device: torch.device, precision: str) -> Measured:
        """The error is that of the gradient."""
        network = deepcopy(self._network).to(device)
        error = _relative_error(self._gradient_of(network, device, precision), self._gradient)
        return Measured(error, *_cost(self._training_step(network, device, precision), device))

    @torch.no_grad()
    def _forecast_of(self, network: nn.Module, device: torch.device, precision: str) -> Tensor:
        """Each step's output takes the place of the first input channels."""
        inputs = self._inputs.to(device)
        for _ in range(_STEPS):
            outputs = _outputs(network, inputs, precision)
            inputs = torch.cat([outputs, inputs[:, outputs.shape[1] :]], dim=1)
        return outputs.cpu()

    def _gradient_of(self, network: nn.Module, device: torch.device, precision: str) -> Tensor:
        loss = _loss(network, self._inputs.to(device), self._targets.to(device), precision)
        gradients = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
        return torch.cat([gradient.flatten().cpu() for gradient in gradients])

    def _training_step(
        self, network: nn.Module, device: torch.device, precision: str
    ) -> Callable[[], Tensor]:
        optimiser = torch.optim.Adam(network.parameters())
        inputs, targets = self._inputs.to(device), self._targets.to(device)

        def step() -> Tensor:
            loss = _loss(network, inputs, targets, precision)
            loss.backward()
            optimiser.step()
            optimiser.zero_grad()
            return loss.detach()

        return step


def _outputs(network: nn.Module, inputs: Tensor, precision: str) -> Tensor:
    with mixed_precision(inputs.device, precision):
        outputs: Tensor = network(inputs)
    return outputs.float()


def _loss(network: nn.Module, inputs: Tensor, targets: Tensor, precision: str) -> Tensor:
    return (_outputs(network, inputs, precision) - targets).square().mean()


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())


def _cost(step: Callable[[], Tensor], device: torch.device) -> tuple[float, int | None]:
    """The seconds of a step, and the peak of memory. Reading a value waits until the device is done."""
    step().sum().item()  # the first one chooses kernels
    is_gpu = device.type == "cuda"
    if is_gpu:
        torch.cuda.reset_peak_memory_stats(device)
    began = time.perf_counter()
    for _ in range(_STEPS):
        step().sum().item()
    return (time.perf_counter() - began) / _STEPS, torch.cuda.max_memory_allocated(device) if is_gpu else None
