"""Verifies the warning levels, and the reliability of the chance behind the first level."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.verify.intervals import IntervalEstimate, estimates
from heatcast_serving.products.counting.chances import warning_levels
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.definitions.metadata import IntervalScores

_RELIABILITY_BINS = 10


def level_sums(
    product_set: ProductSet, layers: Mapping[str, Array], outcomes: Mapping[str, Array], weights: Array
) -> Array:
    """(level, sum, day), from level 1 on: the whole area, and where the level was reached, came true, and both.

    The last two sums are where just that level was issued, and where a hot day came with it. The level that came
    true is the one that the rules give to what happened.
    """
    issued, came_true = layers["warning_level"], warning_levels(product_set, outcomes)
    is_known, sums = np.isfinite(issued + came_true), []
    for level in range(1, len(product_set.config.level_names)):
        is_warned, is_due, is_just = issued >= level, came_true >= level, issued == level
        is_hot = outcomes[product_set.main_chance] > 0
        masks = is_known, is_warned, is_due, is_warned & is_due, is_just, is_just & is_hot
        sums.append([(mask & is_known).reshape(product_set.days, -1) @ weights.ravel() for mask in masks])
    return np.array(sums).reshape(-1, 6, product_set.days)


def reliability_sums(chances: Array, outcomes: Array, weights: Array) -> Array:
    """(sum, bin), over all days: the area, and its sums of the chance and of the outcome."""
    is_known = np.isfinite(chances + outcomes)
    chances, areas = chances[is_known], np.broadcast_to(weights, is_known.shape)[is_known]
    bins = np.minimum(chances * _RELIABILITY_BINS, _RELIABILITY_BINS - 1).astype(np.int64)
    return np.array(
        [np.bincount(bins, areas * values, _RELIABILITY_BINS) for values in (1, chances, outcomes[is_known])]
    )


def listed(values: Array) -> Any:
    """Nested lists to four decimals, with None for what is undefined."""
    rounded = np.round(values, 4).astype(object)
    return np.where(np.isfinite(values), rounded, None).tolist()  # type: ignore[call-overload]


def _as_lists(by_name: Mapping[str, IntervalEstimate]) -> IntervalScores:
    return {
        name: {
            "value": listed(estimate.value),
            "ci_low": listed(estimate.low.clip(0, 1)),
            "ci_high": listed(estimate.high.clip(0, 1)),
        }
        for name, estimate in by_name.items()
    }


def level_scores(by_start: Sequence[Array]) -> IntervalScores:
    """Each score is (level, day). One more day at the end stands for all the days together."""
    stacked = np.stack(by_start)
    stacked = np.concatenate([stacked, stacked.sum(axis=-1, keepdims=True)], axis=-1)

    @np.errstate(divide="ignore", invalid="ignore")
    def scores(counts: Array) -> dict[str, Array]:
        area, warned, due, hits, just, just_and_hot = np.moveaxis(np.tensordot(counts, stacked, axes=1), 2, 0)
        return {
            "issued": warned / area,
            "due": due / area,
            "hit_rate": hits / due,
            "false_alarm_ratio": 1 - hits / warned,
            "hot_day_followed": just_and_hot / just,
        }

    return _as_lists(estimates(scores, len(stacked)))


def reliability(by_start: Sequence[Array]) -> IntervalScores:
    """Each is by tenth of the chance."""
    stacked = np.stack(by_start)

    @np.errstate(divide="ignore", invalid="ignore")
    def scores(counts: Array) -> dict[str, Array]:
        area, chance, events = np.moveaxis(np.tensordot(counts, stacked, axes=1), 1, 0)
        return {
            "share": area / area.sum(axis=1, keepdims=True),
            "chance": chance / area,
            "frequency": events / area,
        }

    return _as_lists(estimates(scores, len(stacked)))
