"""One call of a network on encoded fields. Training and forecasting share it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from heatcast_training.encoding import Encoding
from heatcast_training.spatial import RowSplit


class Predictor(nn.Module):
    """States are (batch, slot, channel, *grid), and forcings (batch, time, forcing, *grid).

    Noise is (batch, channel, *grid). Without it, a network that reads noise gets zeros: that is its control run.
    """

    constants: Tensor
    change_scale: Tensor
    domain: Tensor | None
    persisted: Tensor | None  # the input channels to which the outputs are changes

    def __init__(self, network: nn.Module, encoding: Encoding) -> None:
        super().__init__()
        spec = encoding.spec
        self.network, self.spec = network, spec
        scale = torch.from_numpy(encoding.typical_change(spec.outputs)).reshape(
            -1, *[1] * len(spec.grid.shape)
        )
        self.register_buffer("constants", torch.from_numpy(encoding.constants), persistent=False)
        self.register_buffer("change_scale", scale, persistent=False)
        domain = None if encoding.domain is None else torch.from_numpy(encoding.domain.astype("float32"))
        self.register_buffer("domain", domain, persistent=False)
        persisted = None
        if spec.model.predict_change:
            latest = (len(spec.state_names) - 1) * len(spec.inputs)
            persisted = torch.tensor([latest + spec.inputs.index(channel) for channel in spec.outputs])
        # A buffer, since a list would be sent to the device at every call.
        self.register_buffer("persisted", persisted, persistent=False)

    def split_rows(self, split: RowSplit) -> None:
        self.constants = split.rows_of(self.constants)
        self.domain = None if self.domain is None else split.rows_of(self.domain)

    def inputs(self, state: Tensor, forcings: Tensor, noise: Tensor | None = None) -> Tensor:
        if noise is None:
            noise = state.new_zeros(len(state), len(self.spec.model.noise_km), *state.shape[3:])
        constants = self.constants.expand(len(state), *self.constants.shape)
        return torch.cat([state.flatten(1, 2), forcings.flatten(1, 2), constants, noise], dim=1)

    def from_inputs(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = (
            self.network(inputs).to(inputs.dtype).unflatten(1, (self.spec.model.output_times, -1))
        )
        if self.persisted is not None:
            outputs = inputs[:, None, self.persisted] + self.change_scale * outputs
        # Outside its domain a network reads zeros, also of its own making.
        return outputs if self.domain is None else outputs * self.domain

    def forward(self, state: Tensor, forcings: Tensor, noise: Tensor | None = None) -> Tensor:
        return self.from_inputs(self.inputs(state, forcings, noise))


def advanced(state: Tensor, predicted: Tensor, memory_steps: Sequence[int] = ()) -> Tensor:
    """A stepper's next input: the latest times of its state and its prediction.

    In each mean of its memory, the predicted steps take the place of as many average ones.
    """
    means = [
        torch.lerp(state[:, slot], predicted[:, -steps:].mean(dim=1), min(1, predicted.shape[1] / steps))[
            :, None
        ]
        for slot, steps in enumerate(memory_steps)
    ]
    latest = state[:, len(means) :]
    input_times, output_times = latest.shape[1], predicted.shape[1]
    return torch.cat([*means, latest[:, output_times:], predicted[:, -input_times:]], dim=1)
