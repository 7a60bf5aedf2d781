"""Random fields on the device. Their numbers come from the host, so that they are the same on every device."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from heatcast.sphere.noise import noise_on
from heatcast.sphere.remap import Grid
from heatcast_serving.forecasters.remapping import device_remap
from heatcast_training.device import to_device
from heatcast_training.spec import NetworkLayout


class DeviceNoise:
    def __init__(self, grid: Grid, length_scale_km: float, device: torch.device) -> None:
        self._noise, self._device = noise_on(grid, length_scale_km), device
        self._noise.basis.to(device)
        self._remap = device_remap(self._noise.drawn_on, grid, device, sharp=False)

    def draw(self, rngs: Sequence[np.random.Generator]) -> Tensor:
        """(field, *grid): one from each generator."""
        coefficients = to_device(np.stack([self._noise.coefficients(rng) for rng in rngs]), self._device)
        return self._remap(self._noise.basis.synthesise(coefficients))


device_noise = lru_cache(maxsize=8)(DeviceNoise)


def read_noise(
    layout: NetworkLayout, rngs: Sequence[np.random.Generator], device: torch.device
) -> Iterator[Tensor]:
    """(member, channel, *grid) for one call of the network after another. Each member has a generator of its own."""
    noises = [device_noise(layout.grid, km, device) for km in layout.model.noise_km]
    while noises:
        yield torch.stack([noise.draw(rngs) for noise in noises], dim=1)
