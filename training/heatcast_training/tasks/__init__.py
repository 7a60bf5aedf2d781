"""A task is what differs between the papers: the samples, the loss and the validation figure."""

from typing import Protocol, TypeAlias

import numpy as np
from torch import Tensor, nn

from heatcast.arrays import Array

Batch: TypeAlias = dict[str, Tensor]


class Task(Protocol):
    def epoch(self, rng: np.random.Generator) -> Array:
        """Training samples, one a row, in the order in which to read them."""

    def validation(self) -> Array:
        """Validation samples."""

    def load(self, samples: Array, seed: int, share_done: float = 1.0) -> Batch:
        """Any randomness depends on the seed and the sample alone, not on the rest of the batch.

        `share_done` is how far the training has come, for a task that starts with cheaper batches.
        """

    def objective(self, network: nn.Module) -> nn.Module:
        """A module around the network that maps a batch to one loss a sample."""
