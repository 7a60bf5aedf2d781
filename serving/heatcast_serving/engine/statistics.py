"""The exact statistics of a tile's members, as a summary stores them."""

from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.summary import DISTRIBUTION_LEVELS


def _ranks(levels: Sequence[float] | Array, count: int) -> Array:
    """For each level, the position of the lowest sorted value that so large a share of all is at or below."""
    return np.asarray(np.maximum(np.ceil(np.array(levels) * count - 1e-9) - 1, 0), dtype=np.int64)


def statistics(
    members: Array, numbers: Array, thresholds: Array, quantiles: Sequence[float]
) -> dict[str, Array]:
    """Reduce (member, row, column) to a field for each statistic, with quantiles and thresholds as a first axis.

    `numbers` are the members' realization numbers, and `thresholds` is (threshold, row, column).
    """
    if not len(members):  # one member of NaN gives every statistic its missing value
        members, numbers = np.full((1, *members.shape[1:]), np.nan, dtype=np.float32), np.array([-1])
    count = len(members)
    by_cell = np.moveaxis(members, 0, -1).copy()  # (row, column, member)
    highest_member = numbers[by_cell.argmax(axis=-1)]
    by_cell.sort(axis=-1)

    def at_levels(levels: Sequence[float] | Array) -> Array:
        return np.moveaxis(by_cell, -1, 0)[_ranks(levels, count)]

    mean = members.mean(axis=0, dtype=np.float64)
    by_name = {
        "mean": mean,
        "min": by_cell[..., 0].copy(),
        "max": by_cell[..., -1].copy(),
        "max_member": np.where(np.isnan(mean), -1, highest_member),
        "quantile": at_levels(quantiles),
        "distribution": at_levels(DISTRIBUTION_LEVELS),
        "exceedances": np.array([np.count_nonzero(members > limit, axis=0) for limit in thresholds]),
    }
    # In place, since a large ensemble's tile leaves no room for another copy.
    by_cell -= mean[..., None].astype(np.float32)
    squares = np.square(by_cell, out=by_cell).sum(axis=-1, dtype=np.float64)
    by_name["spread"] = np.sqrt(squares / (count - 1)) if count > 1 else np.full(mean.shape, np.nan)
    return by_name
