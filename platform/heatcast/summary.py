"""An ensemble's statistics at one lead, which a summary stores in place of the members."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array

DISTRIBUTION_LEVELS = (np.arange(100) + 0.5) / 100


@dataclass(frozen=True)
class Summary:
    """One field of an ensemble, as the scores need it."""

    members: int
    mean: Array
    variance: Array
    distribution: Array  # equally likely values: (sample, *grid)
    exceedances: Array | None = None  # exact counts: (threshold, *grid)

    def affine(self, offset: Array, scale: Array) -> "Summary":
        """The summary of offset + scale x member, for a positive scale."""
        return Summary(
            self.members,
            offset + scale * self.mean,
            scale**2 * self.variance,
            offset + scale * self.distribution,
        )
