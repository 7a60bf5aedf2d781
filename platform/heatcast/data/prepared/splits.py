"""The periods for training, validation and testing."""

import re
from datetime import date, datetime
from itertools import combinations
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.errors import UserError
from heatcast.times import DAY, year_of

_VALIDATION_BLOCKS = 3
_SHORTEST_SEASON_DAYS = 45
_GAP_BETWEEN_SEASONS = 45 * DAY
_WHOLE_SHARE = 0.85


def _day(value: object, *, last: bool) -> object:
    """A year or a month stands for its first day, or for its last."""
    if isinstance(value, datetime):
        return value.date()
    if isinstance(value, int | str) and re.fullmatch(r"[0-9]{4}(-[0-9]{2})?", str(value)):
        return ((np.datetime64(str(value)) + last).astype("datetime64[D]") - last * DAY).item()
    return value


class Period(Config):
    """Whole days, both ends included. Written as `[first, last]` or as one year, month or day."""

    first: date
    last: date

    @model_validator(mode="before")
    @classmethod
    def _from_shorthand(cls, value: Any) -> Any:
        if isinstance(value, int | str | date):
            value = [value, value]
        if isinstance(value, list | tuple) and len(value) == 2:
            value = {"first": value[0], "last": value[1]}
        if isinstance(value, dict):
            return {key: _day(day, last=key == "last") for key, day in value.items()}
        return value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.last < self.first:
            raise ValueError(f"the period {self} ends before it starts")
        return self

    @classmethod
    def spanning(cls, times: Array) -> "Period":
        return cls(
            first=times[0].astype("datetime64[D]").item(), last=times[-1].astype("datetime64[D]").item()
        )

    def contains(self, times: Array) -> Array:
        days = times.astype("datetime64[D]")
        return np.asarray((days >= np.datetime64(self.first)) & (days <= np.datetime64(self.last)))

    def overlaps(self, other: "Period") -> bool:
        return self.first <= other.last and other.first <= self.last

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"


def _one_or_many(value: Any) -> Any:
    many = isinstance(value, list | tuple) and all(
        isinstance(item, list | tuple | dict | Period) for item in value
    )
    return value if many else [value]


Periods = Annotated[tuple[Period, ...], BeforeValidator(_one_or_many)]


def within(periods: tuple[Period, ...], times: Array) -> Array:
    inside = np.zeros(len(times), dtype=bool)
    for period in periods:
        inside |= period.contains(times)
    return inside


def describe(periods: tuple[Period, ...]) -> str:
    return ", ".join(map(str, periods))


class Splits(Config):
    train: Periods
    validation: Periods
    test: Periods
    climatology: Periods | None = None  # the training periods, unless given

    @model_validator(mode="before")
    @classmethod
    def _without_training(cls, value: Any) -> Any:
        """A pretrained model needs only a climate, whose period then stands in for the training's."""
        if isinstance(value, dict) and value.get("train") is None and value.get("climatology"):
            return {**value, "train": value["climatology"]}
        return value

    @model_validator(mode="after")
    def _apart(self) -> Self:
        for first, second in [*combinations(("train", "validation", "test"), 2), ("climatology", "test")]:
            for one in getattr(self, first) or ():
                for other in getattr(self, second):
                    if one.overlaps(other):
                        raise ValueError(
                            f"{first} ({one}) overlaps {second} ({other}). Move one so that they share no day"
                        )
        return self

    def periods(self, split: str) -> tuple[Period, ...]:
        periods: tuple[Period, ...] | None = getattr(self, split)
        return self.train if periods is None else periods


def seasons(times: Array) -> list[Array]:
    """The record cut into its years, or into its seasons where it holds only part of each year."""
    stretches = np.split(times, np.flatnonzero(np.diff(times) > _GAP_BETWEEN_SEASONS) + 1)
    result = []
    for stretch in stretches:
        if stretch[-1] - stretch[0] < 366 * DAY:
            result.append(stretch)
            continue
        years = np.split(stretch, np.flatnonzero(np.diff(year_of(stretch))) + 1)
        if sum(_days(year) >= _WHOLE_SHARE * 365 for year in years) < 2:  # such as July to June, twice
            years = np.split(stretch, np.flatnonzero(np.diff((stretch[-1] - stretch) // (365 * DAY))) + 1)
        result += years
    return result


def _days(times: Array) -> int:
    return len(np.unique(times.astype("datetime64[D]")))


def automatic_splits(
    times: Array,
    window_days: int,
    *,
    test_seasons: int = 1,
    validation_seasons: int = 1,
    train_seasons: int | None = None,
) -> Splits:
    """The last whole years or seasons are the test, and those before them the validation.

    With only two, validation is a few blocks spread through the first, each long enough for a sample of
    `window_days`, and the climatology uses all of the first.
    """
    parts = seasons(times)
    enough = max(_WHOLE_SHARE * max(map(_days, parts)), _SHORTEST_SEASON_DAYS)
    whole = [index for index, part in enumerate(parts) if _days(part) >= enough]
    if len(whole) < 2:  # seasons of unequal length
        whole = [index for index, part in enumerate(parts) if _days(part) >= _SHORTEST_SEASON_DAYS]
        whole = (
            whole
            if len(whole) > 1 and parts[whole[1]][0] - parts[whole[0]][-1] > _GAP_BETWEEN_SEASONS
            else []
        )
    if len(whole) < 2:
        raise UserError(
            f"The record is too short: it holds {_days(times)} days, {Period.spanning(times)}. Two years, or the "
            f"same season (of {_SHORTEST_SEASON_DAYS} days or more) in two years, are needed: one to train on and "
            "one to test. Add another --source, or set data.splits yourself."
        )
    if len(whole) < 2 * (test_seasons + validation_seasons):
        test_seasons = validation_seasons = 1

    def span(first: int, last: int) -> tuple[Period, ...]:
        return (Period.spanning(np.concatenate(parts[first : last + 1])),)

    test_start = whole[-test_seasons]
    test = span(test_start, whole[-1])
    if len(whole) > 2:
        validation_start = whole[-test_seasons - validation_seasons]
        train_start = max(0, validation_start - train_seasons) if train_seasons else 0
        return Splits(
            train=span(train_start, validation_start - 1),
            validation=span(validation_start, test_start - 1),
            test=test,
        )
    days = np.unique(np.concatenate(parts[:test_start]).astype("datetime64[D]"))
    length = max(window_days + 2, len(days) // 18)
    count = min(_VALIDATION_BLOCKS, len(days) // (3 * length))
    if count == 0:
        raise UserError(
            f"The record is too short: its first season has {len(days)} days, and validation alone needs {length} "
            "for one forecast. Add another --source, or lower forecast.days."
        )
    starts = [round((block + 0.5) * len(days) / count - length / 2) for block in range(count)]
    blocks = np.split(days, [edge for start in starts for edge in (start, start + length)])
    train, validation = (tuple(map(Period.spanning, blocks[parity::2])) for parity in (0, 1))
    return Splits(train=train, validation=validation, test=test, climatology=(Period.spanning(days),))
