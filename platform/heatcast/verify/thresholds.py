"""What counts as an event: passing a local percentile, or an absolute value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate


class Threshold(NamedTuple):
    value: float
    is_percentile: bool

    @property
    def label(self) -> str:
        """`p95`, or the value in the variable's units."""
        return f"p{self.value:g}" if self.is_percentile else f"{self.value:.10g}"


def thresholds_of(percentiles: Sequence[float], values: Sequence[float]) -> tuple[Threshold, ...]:
    listed = (*(Threshold(p, True) for p in percentiles), *(Threshold(value, False) for value in values))
    return tuple(dict.fromkeys(listed))


def rounded_down(limits: Array, precision: Any) -> Array:
    """The limits in another precision, such that the same values of that precision pass them."""
    if limits.dtype == precision:
        return limits
    nearest = limits.astype(precision)
    return np.asarray(np.nextafter(nearest, -np.inf, out=nearest, where=nearest > limits))


def threshold_fields(
    thresholds: Sequence[Threshold],
    climate: Climate | None,
    time: np.datetime64,
    shape: tuple[int, ...],
    precision: Any = np.float64,
) -> Array:
    """The value that each threshold stands for in each cell at this time: (threshold, *grid)."""
    fields = np.empty((len(thresholds), *shape), precision)
    for number, (value, is_percentile) in enumerate(thresholds):
        if is_percentile:
            assert climate is not None
            fields[number] = climate.threshold(np.array([time]), value)[0]
        else:
            fields[number] = rounded_down(np.array([value], np.float64), precision)
    return fields
