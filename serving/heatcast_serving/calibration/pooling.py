"""Several ensembles as one. Products count every member alike, so a weight is met by repeating members."""

import math
from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array

_MOST_GROWTH = 3  # of the number of members


def pooled_members(sizes: Sequence[int], weights: Sequence[float] = ()) -> Array:
    """Positions among all the members, one ensemble after another, such that each has its weight. By default equal.

    No member is left out, unless its ensemble's weight is so small that the pool would grow threefold.
    """
    most = _MOST_GROWTH * sum(sizes)
    if weights and np.ptp(weights) > 0:
        shares = np.array(weights) / sum(weights)
        total = min(most, max(size / share for size, share in zip(sizes, shares, strict=True) if share))
        counts = np.rint(shares * total).astype(int).tolist()
    else:
        evenly = math.lcm(*sizes)
        counts = [evenly if evenly * len(sizes) <= most else max(sizes)] * len(sizes)
    firsts = np.cumsum([0, *sizes[:-1]])
    return np.concatenate(
        [
            first + np.arange(count) * size // max(count, 1)
            for first, size, count in zip(firsts, sizes, counts, strict=True)
        ]
    )


def pooled(ensembles: Sequence[Array], weights: Sequence[float] = ()) -> Array:
    """Each is (start, member, place)."""
    if len(ensembles) == 1:
        return ensembles[0]
    members = pooled_members([ensemble.shape[1] for ensemble in ensembles], weights)
    return np.concatenate(ensembles, axis=1)[:, members]
