"""Which times a forecast can start from."""

import math
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Auto
from heatcast.data.prepared.samples import window_index
from heatcast.data.prepared.splits import Splits, describe, within
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.times import label, month_of, spread_evenly
from heatcast_serving.config import ForecastConfig
from heatcast_training.spec import NetworkLayout

_FEWEST_AUTOMATIC_STARTS = {"test": 24, "validation": 48}
_MOST_AUTOMATIC_CELLS = 500_000  # over all starts


@dataclass(frozen=True)
class Calendar:
    """A record's times, with which of them are usable and which split each belongs to."""

    times: Array
    usable: Array
    splits: Splits
    step_hours: int

    @classmethod
    def of(cls, store: PreparedStore) -> "Calendar":
        return cls(store.times, store.usable, store.splits, store.step_hours)

    def inside(self, split: str) -> Array:
        return within(self.splits.periods(split), self.times)

    def anchors(self, allowed: Array, first_hour: int, last_hour: int) -> Array:
        """The times around which the whole span is allowed, usable and unbroken."""
        windows = window_index(self.times, allowed & self.usable, self.step_hours, [0, first_hour, last_hour])
        return np.asarray(self.times[windows[:, 0]])


def history_hours(layout: NetworkLayout, config: ForecastConfig) -> int:
    """How far before its start a forecast reads."""
    extra = {
        "bred": config.perturbation.cycles * layout.output_hours[-1],
        "lagged": (config.vectors - 1) * layout.step_hours,
    }
    return extra.get(config.perturbation.method, 0) - layout.input_hours[0]


def starts_in(
    split: str,
    count: int | Auto,
    calendar: Calendar,
    layout: NetworkLayout,
    config: ForecastConfig,
    history: int = 0,
) -> Array:
    """Spread so many starts evenly over a split. Their inputs and leads lie inside it.

    The hours before the inputs, on which vectors are bred, never cross the border of the test period.
    """
    history = max(history, history_hours(layout, config))
    is_test = calendar.inside("test")
    with_inputs_and_leads = calendar.anchors(calendar.inside(split), layout.input_hours[0], 24 * config.days)
    with_history = calendar.anchors(is_test if split == "test" else ~is_test, -history, 0)
    possible = np.intersect1d(with_inputs_and_leads, with_history)
    if not len(possible):
        raise UserError(
            f"The {split} period ({describe(calendar.splits.periods(split))}) is too short or too broken for a "
            f"forecast, which needs {history / 24:g} unbroken days before its start and {config.days} after. "
            "Lower forecast.days, or lengthen the period in data.splits."
        )
    if split == "test" and isinstance(config.months, tuple) and config.months:
        possible = possible[np.isin(month_of(possible), config.months)]
        if not len(possible):
            raise UserError(f"The test period holds no start in forecast.months, {list(config.months)}.")
    return spread_starts(possible, count, split, layout)


def spread_starts(possible: Array, count: int | Auto, split: str, layout: NetworkLayout) -> Array:
    """With `auto`, a period gets one more start for every six days beyond a year, as far as the grid's size allows."""
    if count == "auto":
        fewest, days = _FEWEST_AUTOMATIC_STARTS[split], len(possible) * layout.step_hours // 24
        affordable = _MOST_AUTOMATIC_CELLS // math.prod(layout.grid.shape)
        count = max(fewest, min(fewest + (days - 366) // 6, affordable))
    return spread_evenly(possible, count)


def forecast_starts(
    calendar: Calendar, layout: NetworkLayout, config: ForecastConfig, history: int = 0
) -> Array:
    """The starts that `forecast.starts` asks for, which must all be possible."""
    if isinstance(config.starts, int | str):
        return starts_in("test", config.starts, calendar, layout, config, history)
    if not config.starts:
        raise UserError("forecast.starts is empty. Give a count, or a list of times.")
    wanted = np.unique(np.array(config.starts, dtype="datetime64[ns]"))
    if calendar.step_hours == 24:  # a date stands for its one time, at whatever hour that is stamped
        time_of_day = calendar.times[0] - calendar.times[0].astype("datetime64[D]")
        wanted = np.unique(wanted.astype("datetime64[D]") + time_of_day)
    history = max(history, history_hours(layout, config))
    possible = calendar.anchors(np.ones(len(calendar.times), dtype=bool), -history, 0)
    impossible = np.setdiff1d(wanted, possible)
    if len(impossible):
        message = (
            f"Cannot start at {label(impossible[0])}: the data must hold it and the {history} hours before."
        )
        if len(possible):
            nearest = possible[np.abs(possible - impossible[0]).argmin()]
            message += f" The nearest that works is {label(nearest)}."
        raise UserError(message)
    return wanted
