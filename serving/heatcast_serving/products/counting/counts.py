"""Turns members into days, and counts what happens on them. The counts of blocks of members add up."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.heat.peaks import FEWEST_SAMPLES
from heatcast.heat.spells import excess_heat_factor, heatwaves
from heatcast_serving.products.counting.local_climate import LEAD_UP_DAYS, LOWS, MEANS, LocalClimate
from heatcast_serving.products.definitions.config import HEAT_VARIABLES, ProductsConfig
from heatcast_serving.products.definitions.days import Series
from heatcast_serving.products.definitions.layers import OWN_HIGHS, OWN_LOWS, ProductSet

__all__ = ["HEAT_VARIABLES", "LEAD_UP_DAYS", "Days", "counted", "daily_climates", "layers_from_counts"]


def daily_climates(targets: tuple[str, ...], config: ProductsConfig, step_hours: int) -> tuple[str, ...]:
    """The daily statistics whose climate the products need from the prepare stage."""
    if "t2m" not in targets:
        return ()
    high = "peak" if config.estimate_highs and 24 // step_hours >= FEWEST_SAMPLES else "max"
    return *(f"{name}_daily_{high}" for name in HEAT_VARIABLES if name in targets), MEANS, LOWS


def highs_of(variable: str, series: Mapping[str, Series], product_set: ProductSet, days: range) -> Array:
    if variable != "t2m" or OWN_HIGHS not in series:
        return series[variable].highs(days, estimated=product_set.estimates_highs)
    # A step's maximum counts for the date on which that step began, so a warm evening never enters the next day.
    return series[OWN_HIGHS].highs(days, later_steps=int(product_set.day_kind == "local"))


class Days(NamedTuple):
    """A block of members by day, each (day, member, row, column)."""

    highs: dict[str, Array]  # for each heat variable
    lows: Array  # of t2m, in the night before
    means: Array  # of t2m

    @classmethod
    def of(cls, by_lead: Mapping[str, Array], local_climate: LocalClimate) -> "Days":
        """From each variable's (lead, member, row, column)."""
        product_set, days = local_climate.product_set, range(local_climate.product_set.days)
        if not product_set.has_nights:
            by_day = {name: by_lead[name][-len(days) :] for name in product_set.variables}
            return cls(by_day, by_day["t2m"], by_day["t2m"])
        series = {name: local_climate.series(name, values) for name, values in by_lead.items()}
        highs = {name: highs_of(name, series, product_set, days) for name in product_set.variables}
        return cls(highs, series.get(OWN_LOWS, series["t2m"]).lows(days), series["t2m"].means(days))

    @classmethod
    def observed(cls, local_climate: LocalClimate) -> "Days":
        """What happened, as one member. A day is NaN until the record holds all of it."""
        product_set = local_climate.product_set
        times = local_climate.step_times(np.array(product_set.leads) + 1 - product_set.holds_start)
        return cls.of(
            {name: local_climate.observed(name, times)[:, None] for name in product_set.variables},
            local_climate,
        )

    def finite_members(self) -> Array:
        """For each member, whether it has values on every day."""
        by_variable = [np.isfinite(values).all(axis=(0, 2, 3)) for values in self.highs.values()]
        return np.asarray(np.all(by_variable, axis=0))

    def only(self, is_kept: Array) -> "Days":
        if is_kept.all():
            return self
        highs = {name: values[:, is_kept] for name, values in self.highs.items()}
        return Days(highs, self.lows[:, is_kept], self.means[:, is_kept])

    def event_anomalies(self, local_climate: LocalClimate, weights: Array) -> Array:
        """(member, region): these rows' part of the mean anomaly over the long-lasting heatwave."""
        means = self.means[: local_climate.product_set.event_days].mean(axis=0, dtype=np.float64)
        return np.tensordot(means - local_climate.event_normal, weights, axes=((1, 2), (1, 2)))


def _beside_hot_night(is_hot_night: Array) -> Array:
    """For each day, whether the night before it or the one after it is hot."""
    beside = is_hot_night.copy()
    beside[:-1] |= is_hot_night[1:]
    return beside


def _is_dangerous(product_set: ProductSet, days: Days) -> Array:
    is_dangerous = np.zeros(days.lows.shape, dtype=bool)
    for name, limit in product_set.dangers.items():
        is_dangerous |= days.highs[name] > np.float64(limit)
    return is_dangerous


def _by_absolute_limits(local_climate: LocalClimate, days: Days) -> dict[str, Array]:
    product_set, config = local_climate.product_set, local_climate.product_set.config
    is_dangerous = _is_dangerous(product_set, days)
    spell = heatwaves(
        days.highs["t2m"], is_dangerous, local_climate.hot_before[:, None], config.heatwave_days
    )
    happens = {"dangerous_day": is_dangerous, "dangerous_spell": spell.inside}
    if product_set.has_nights:
        happens["dangerous_nights"] = spell.inside & _beside_hot_night(
            days.lows > config.dangerous_night_kelvin
        )
    return happens


def _worse_than_hot(
    local_climate: LocalClimate, days: Days, is_hot: Array, in_heatwave: Array
) -> dict[str, Array]:
    is_dangerous = _is_dangerous(local_climate.product_set, days)
    is_severe = is_hot & (days.highs["t2m"] > local_climate.hottest_of_year) & (in_heatwave | is_dangerous)
    if local_climate.product_set.has_nights:
        limit = local_climate.unusual_night
        is_worse = _beside_hot_night(days.lows > (limit[:, None] if isinstance(limit, np.ndarray) else limit))
    else:
        is_worse = is_dangerous
    return {"severe_heat": is_severe, "extreme_heat": is_severe & in_heatwave & is_worse}


def counted(local_climate: LocalClimate, days: Days) -> dict[str, Array]:
    """Sums over these members. Each is (day, row, column), but `length` and `peak` have no day."""
    product_set, config, sums = (
        local_climate.product_set,
        local_climate.product_set.config,
        dict[str, Array](),
    )
    happens = {
        product: days.highs[name] > limit[:, None] for product, (name, limit) in local_climate.limits.items()
    }
    if product_set.has_climate:
        is_hot = happens["hot_day"]
        spells = heatwaves(days.highs["t2m"], is_hot, local_climate.hot_before[:, None], config.heatwave_days)
        happens |= {"heatwave": spells.inside, "onset": spells.onset}
        happens |= _worse_than_hot(local_climate, days, is_hot, spells.inside)
        sums |= {"length": spells.length.sum(axis=0), "peak": spells.peak.sum(axis=0, dtype=np.float64)}
    else:
        happens |= _by_absolute_limits(local_climate, days)
    if product_set.knows_whole_days:
        factor = excess_heat_factor(days.means, local_climate.means_before[:, None], local_climate.annual_p95)
        happens["excess_heat"] = factor > 0
        sums["factor"] = np.maximum(factor, 0, out=factor).sum(axis=1)
    if product_set.has_nights:
        hot_nights = (days.lows > config.hot_night_kelvin).sum(axis=1, dtype=np.float32)
        sums["hot_night"] = np.where(np.isnan(days.lows).any(axis=1), np.float32(np.nan), hot_nights)
    return sums | {name: values.sum(axis=1, dtype=np.int32) for name, values in happens.items()}


@np.errstate(divide="ignore", invalid="ignore")
def layers_from_counts(
    product_set: ProductSet, counts: Mapping[str, Array], members: int
) -> dict[str, Array]:
    """The shares of so many members, and the heatwave's layers."""
    layers = {product: (counts[product] / members).astype(np.float32) for product in product_set.chances}
    if product_set.has_climate:
        spells = counts["onset"].sum(axis=0)
        layers |= {
            "heatwave_any": spells / members,
            "heatwave_onset": np.where(spells, counts["onset"].argmax(axis=0) + 1, np.nan),
            "heatwave_length": counts["length"] / spells,
            "heatwave_peak": counts["peak"] / spells,
        }
    if product_set.knows_whole_days:
        layers["excess_heat_factor"] = (counts["factor"] / members).astype(np.float32)
    return layers
