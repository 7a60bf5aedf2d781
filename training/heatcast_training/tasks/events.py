"""Learning to tell rare events from ordinary days, on a sample with most of the ordinary days left out."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast_training.tasks import Batch


class EventTask:
    """A sample is a row of `features`, with its label. Each pass takes every event and a fresh draw of other days."""

    def __init__(
        self,
        features: Array,
        train: Array,
        validation: Array,
        ordinary_per_event: float,
        log_odds: Array | None = None,
    ) -> None:
        """`log_odds` are those of a baseline for each row, which the network then only corrects."""
        self._features, self._validation, self._log_odds = features, validation, log_odds
        self._events, self._ordinary = train[train[:, 1] == 1], train[train[:, 1] == 0]
        if not len(self._events) or not len(self._ordinary):
            raise UserError(
                "The training years hold no event at this level and delay. Raise event.level, or add years."
            )
        self._kept = max(1, min(len(self._ordinary), round(ordinary_per_event * len(self._events))))
        # Undersampling inflates the odds by the inverse of this. Adding its logarithm to a logit undoes that.
        self.kept_fraction = self._kept / len(self._ordinary)

    def epoch(self, rng: np.random.Generator) -> Array:
        return rng.permutation(
            np.concatenate([self._events, rng.choice(self._ordinary, self._kept, replace=False)])
        )

    def validation(self) -> Array:
        return self._validation

    def load(self, samples: Array, seed: int, share_done: float = 1.0) -> Batch:
        batch = {
            "spectra": torch.from_numpy(self._features[samples[:, 0]]),
            "label": torch.from_numpy(samples[:, 1]).float(),
        }
        if self._log_odds is not None:
            undersampled = self._log_odds[samples[:, 0]] - np.log(self.kept_fraction)
            batch["baseline"] = torch.from_numpy(undersampled).float()
        return batch

    def objective(self, network: nn.Module) -> nn.Module:
        return _Objective(network, float(np.log(self.kept_fraction)))


class _Objective(nn.Module):
    def __init__(self, network: nn.Module, log_kept: float) -> None:
        super().__init__()
        self.network, self.log_kept = network, log_kept

    def forward(self, batch: Batch) -> Tensor:
        """Validation keeps every day, so there the corrected odds are judged."""
        logits = self.network(batch["spectra"]).float() + (0.0 if self.training else self.log_kept)
        logits = logits + batch.get("baseline", 0.0)
        return functional.binary_cross_entropy_with_logits(logits, batch["label"], reduction="none")
