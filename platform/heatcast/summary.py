"""An ensemble reduced as its members are made, in memory that does not grow with their number."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.histogram import CellHistogram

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


@dataclass
class RunningSummary:
    """Counts and extremes merge exactly, the mean and variance to rounding."""

    count: Array  # a scalar
    mean: Array
    squares: Array  # the sum of squared distances from the mean
    exceedances: Array
    highest_member: Array
    histogram: CellHistogram

    @classmethod
    def empty(cls, shape: tuple[int, ...], thresholds: int, bins: int) -> "RunningSummary":
        return cls(
            count=np.zeros((), dtype=np.int64),
            mean=np.zeros(shape),
            squares=np.zeros(shape),
            exceedances=np.zeros((thresholds, *shape), dtype=np.int32),
            highest_member=np.full(shape, -1, dtype=np.int32),
            histogram=CellHistogram.empty(shape, bins),
        )

    def add(self, members: Array, numbers: Array, thresholds: Array) -> None:
        """Take in finite (member, *grid), with their ascending realization numbers."""
        if not len(members):
            return
        mean = members.mean(axis=0, dtype=np.float64)
        self._pool(len(members), mean, np.square(members - mean).sum(axis=0))
        self._keep_highest(members.max(axis=0), numbers[members.argmax(axis=0)])
        self.exceedances += (members[:, None] > thresholds).sum(axis=0, dtype=np.int32)
        self.histogram.add(members)

    def merge(self, other: "RunningSummary") -> None:
        if other.count:
            self._pool(int(other.count), other.mean, other.squares)
            self._keep_highest(other.histogram.highest, other.highest_member)
            self.exceedances += other.exceedances
            self.histogram.merge(other.histogram)

    def _pool(self, count: int, mean: Array, squares: Array) -> None:
        shift, share = mean - self.mean, count / (self.count + count)
        self.squares += squares + shift**2 * self.count * share
        self.mean += shift * share
        self.count += count

    def _keep_highest(self, values: Array, members: Array) -> None:
        """A tie goes to the lower number, so that the order of merging does not matter."""
        held = self.histogram.highest
        wins = (values > held) | ((values == held) & (members < self.highest_member))
        self.highest_member[wins] = members[wins]

    def summary(self) -> Summary:
        count, undefined = int(self.count), np.full(self.mean.shape, np.nan)
        return Summary(
            members=count,
            mean=self.mean if count else undefined,
            variance=self.squares / (count - 1) if count > 1 else undefined,
            distribution=self.histogram.quantiles(DISTRIBUTION_LEVELS),
            exceedances=self.exceedances,
        )

    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if name != "histogram"} | vars(
            self.histogram
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "RunningSummary":
        own = dict(arrays)
        histogram = CellHistogram(own.pop("lowest"), own.pop("highest"), own.pop("counts"))
        return cls(**own, histogram=histogram)
