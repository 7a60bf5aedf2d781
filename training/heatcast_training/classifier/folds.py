"""Splits by whole years, and the samples and labels within them."""

import math
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.samples import window_index
from heatcast.data.prepared.splits import Period, Splits, within
from heatcast.errors import UserError
from heatcast.heat.events import EventConfig, forward_means
from heatcast.times import DAY, month_of, year_of


def season_years(times: Array, months: tuple[int, ...]) -> Array:
    """Years that change half a year from the season's middle, so that a southern summer stays in one."""
    middle = np.angle(np.exp(2j * np.pi * (np.array(months) - 1) / 12).sum()) * 12 / (2 * np.pi)
    return year_of(times.astype("datetime64[M]") - (round(middle) + 6) % 12)


def year_folds(times: Array, months: tuple[int, ...], count: int) -> list[Splits]:
    """Each year is tested once. One more year of each fold is held out to watch the training."""
    labels = season_years(times, months)
    years = np.unique(labels[np.isin(month_of(times), months)])
    most_test_years = math.ceil(len(years) / count)
    if len(years) < max(count, 3) or len(years) - most_test_years < 2:
        raise UserError(
            f"The record holds the event's season in {len(years)} years, too few for {count} folds. "
            "Add years, or lower classifier.folds."
        )

    def periods(chosen: Array) -> tuple[Period, ...]:
        return tuple(Period.spanning(times[labels == year]) for year in chosen)

    folds = []
    for test in np.array_split(years, count):
        others = np.roll(np.setdiff1d(years, test), -int(np.searchsorted(years, test[0])))
        folds.append(
            Splits(train=periods(np.sort(others[1:])), validation=periods(others[:1]), test=periods(test))
        )
    return folds


@dataclass(frozen=True)
class Labelling:
    days: Array
    usable: Array
    anomalies: Array  # the regions' mean anomalies: (day, region)
    splits: Splits
    event: EventConfig

    def _starts(self, split: str, delay_days: int) -> Array:
        is_known = self.usable & np.isfinite(self.anomalies).all(axis=1)
        allowed = is_known & within(self.splits.periods(split), self.days)
        starts = window_index(self.days, allowed, 24, [0, 24 * (delay_days + self.event.duration_days - 1)])[
            :, 0
        ]
        return np.asarray(starts[np.isin(month_of(self.days[starts] + delay_days * DAY), self.event.months)])

    def _means(self) -> Array:
        return forward_means(self.anomalies, self.days, self.event.duration_days)

    def thresholds(self) -> Array:
        """For each region, from the training years alone."""
        starts = self._starts("train", 0)
        if not len(starts):
            raise UserError(
                "The training years do not hold the event's months for its whole duration. Change event.months."
            )
        return np.asarray(np.quantile(self._means()[starts], 1 - self.event.level, axis=0))

    def samples(self, split: str, region: int, delay_days: int) -> Array:
        """Rows of (position of the start, whether an event begins after the delay)."""
        starts = self._starts(split, delay_days)
        return np.column_stack(
            [starts, self._means()[starts + delay_days, region] > self.thresholds()[region]]
        ).astype(np.int64)
