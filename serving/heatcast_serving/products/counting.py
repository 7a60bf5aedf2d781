"""Turns members into days, and counts what happens on them. The counts of blocks of members add up."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.heat.spells import excess_heat_factor, heatwaves
from heatcast_serving.products.background import LEAD_UP_DAYS, Background
from heatcast_serving.products.config import HEAT_VARIABLES
from heatcast_serving.products.layers import Scope

__all__ = ["HEAT_VARIABLES", "LEAD_UP_DAYS", "Days", "counted", "daily_climates", "layers_from_counts"]


def daily_climates(targets: tuple[str, ...]) -> tuple[str, ...]:
    """The daily statistics whose climate the products need from the prepare stage."""
    if "t2m" not in targets:
        return ()
    highs = [f"{name}_daily_max" for name in HEAT_VARIABLES if name in targets]
    return *highs, "t2m_daily_mean", "t2m_daily_min"


class Days(NamedTuple):
    """A block of members by day, each (day, member, row, column). Day n is the 24 hours up to lead 24 n."""

    highs: dict[str, Array]  # for each heat variable
    lows: Array  # of t2m
    means: Array  # of t2m

    @classmethod
    def of(cls, by_lead: Mapping[str, Array], days: int) -> "Days":
        """From each variable's (lead, member, row, column)."""
        if len(by_lead["t2m"]) == days:
            return cls(dict(by_lead), by_lead["t2m"], by_lead["t2m"])
        by_step = {name: values.reshape(days, -1, *values.shape[1:]) for name, values in by_lead.items()}
        highs = {name: values.max(axis=1) for name, values in by_step.items()}
        return cls(highs, by_step["t2m"].min(axis=1), by_step["t2m"].mean(axis=1))

    def finite_members(self) -> Array:
        """For each member, whether it has values on every day."""
        by_variable = [np.isfinite(values).all(axis=(0, 2, 3)) for values in self.highs.values()]
        return np.asarray(np.all(by_variable, axis=0))

    def only(self, is_kept: Array) -> "Days":
        if is_kept.all():
            return self
        highs = {name: values[:, is_kept] for name, values in self.highs.items()}
        return Days(highs, self.lows[:, is_kept], self.means[:, is_kept])


def counted(background: Background, days: Days) -> dict[str, Array]:
    """Sums over these members. Each is (day, row, column), but `length` and `peak` have no day."""
    config = background.scope.config
    happens = {
        product: days.highs[name] > limit[:, None] for product, (name, limit) in background.limits.items()
    }
    hot_before, means_before = background.hot_before[:, None], background.means_before[:, None]
    spells = heatwaves(days.highs["t2m"], happens["hot_day"], hot_before, config.heatwave_days)
    factor = excess_heat_factor(days.means, means_before, background.annual_p95)
    happens |= {"heatwave": spells.inside, "onset": spells.onset, "excess_heat": factor > 0}
    if background.scope.has_nights:
        happens["hot_night"] = days.lows > config.hot_night_kelvin
    counts = {name: values.sum(axis=1, dtype=np.int32) for name, values in happens.items()}
    return counts | {
        "factor": np.maximum(factor, 0, out=factor).sum(axis=1),
        "length": spells.length.sum(axis=0),
        "peak": spells.peak.sum(axis=0, dtype=np.float64),
    }


@np.errstate(divide="ignore", invalid="ignore")
def layers_from_counts(scope: Scope, counts: Mapping[str, Array], members: int) -> dict[str, Array]:
    """The chances, the warning level and the heatwave's layers, from the counts of so many members."""
    found = {}
    level = np.full(counts["hot_day"].shape, 0 if members else np.nan, dtype=np.float32)
    for product in scope.chances:
        chance = counts[product] / members  # rules are applied in double precision, where 7 / 10 is 0.7
        for rule in scope.config.warnings:
            if rule.product == product:
                np.maximum(level, rule.level, out=level, where=chance >= rule.probability)
        found[product] = chance.astype(np.float32)
    spells = counts["onset"].sum(axis=0)
    return found | {
        "warning_level": level,
        "heatwave_any": spells / members,
        "heatwave_onset": np.where(spells, counts["onset"].argmax(axis=0) + 1, np.nan),
        "heatwave_length": counts["length"] / spells,
        "heatwave_peak": counts["peak"] / spells,
        "excess_heat_factor": (counts["factor"] / members).astype(np.float32),
    }
