"""Which times a forecast can start from."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.samples import window_index
from heatcast.data.splits import Splits, describe, within
from heatcast.data.store import PreparedStore
from heatcast.errors import UserError
from heatcast.times import label, spread_evenly
from heatcast_serving.config import ForecastConfig
from heatcast_training.spec import Layout


@dataclass(frozen=True)
class Calendar:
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
        return np.asarray(
            self.times[
                window_index(self.times, allowed & self.usable, self.step_hours, [0, first_hour, last_hour])[
                    :, 0
                ]
            ]
        )


def history_hours(layout: Layout, config: ForecastConfig) -> int:
    """How far before its start a forecast reads."""
    extra = {
        "bred": config.perturbation.cycles * layout.output_hours[-1],
        "lagged": (config.vectors - 1) * layout.step_hours,
    }
    return extra.get(config.perturbation.method, 0) - layout.input_hours[0]


def starts_in(
    split: str, count: int, calendar: Calendar, layout: Layout, config: ForecastConfig, history: int = 0
) -> Array:
    """Evenly spread. Inputs and leads lie inside the split; only a validation start may breed on training days."""
    history = max(history, history_hours(layout, config))
    inside, test = calendar.inside(split), calendar.inside("test")
    possible = np.intersect1d(
        calendar.anchors(inside, layout.input_hours[0], 24 * config.days),
        calendar.anchors(test if split == "test" else ~test, -history, 0),
    )
    if not len(possible):
        raise UserError(
            f"The {split} period ({describe(calendar.splits.periods(split))}) is too short or too broken for a "
            f"forecast, which needs {history / 24:g} unbroken days before its start and {config.days} after. "
            "Lower forecast.days, or lengthen the period in data.splits."
        )
    return spread_evenly(possible, count)


def forecast_starts(calendar: Calendar, layout: Layout, config: ForecastConfig, history: int = 0) -> Array:
    if isinstance(config.starts, int):
        return starts_in("test", config.starts, calendar, layout, config, history)
    history = max(history, history_hours(layout, config))
    possible = calendar.anchors(np.ones(len(calendar.times), dtype=bool), -history, 0)
    wanted = np.unique(np.array(config.starts, dtype="datetime64[ns]"))
    if calendar.step_hours == 24:  # a date stands for its one time, at whatever hour that is stamped
        wanted = np.unique(
            wanted.astype("datetime64[D]") + (calendar.times[0] - calendar.times[0].astype("datetime64[D]"))
        )
    for start in np.setdiff1d(wanted, possible)[:1]:
        nearest = (
            f" The nearest that works is {label(possible[np.abs(possible - start).argmin()])}."
            if len(possible)
            else ""
        )
        raise UserError(
            f"Cannot start at {label(start)}: the data must hold it and the {history} hours before.{nearest}"
        )
    if not len(wanted):
        raise UserError("forecast.starts is empty. Give a count, or a list of times.")
    return wanted
