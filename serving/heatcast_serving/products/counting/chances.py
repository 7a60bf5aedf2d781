"""From the shares of the members to the published chances and the warning level."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.products.counting.counts import AT_MOST
from heatcast_serving.products.counting.criteria import climate_chance
from heatcast_serving.products.counting.kernels import chance_above
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.events import EVENTS, implied_by
from heatcast_serving.products.definitions.layers import MEANS, RAW_SUFFIX, ProductSet


def climate_chances(local_climate: LocalClimate) -> dict[str, Array]:
    """(day, row, column) for each product. For one of several days it gives only the pattern, not the size."""
    product_set = local_climate.product_set
    highs = {
        name: local_climate.distribution(product_set.high_of(name), with_trend=True)
        for name in product_set.variables_with_climate
    }
    chances = {
        product: chance_above(highs[name], limit) for product, (name, limit) in local_climate.limits.items()
    }
    chances["heatwave"] = chances["hot_day"]
    severe_limit = np.maximum(local_climate.limits["hot_day"][1], local_climate.hottest_of_year)
    chances["severe_heat"] = chances["extreme_heat"] = chance_above(highs["t2m"], severe_limit)
    chances["excess_heat"] = chance_above(
        local_climate.distribution(MEANS, with_trend=True), local_climate.annual_p95
    )
    dangers = [chance_above(highs[name], limit) for name, limit in product_set.dangers.items()]
    for event in (event for event in product_set.events if "dangerous" in event.conditions):
        chances[event.name] = np.max([np.zeros_like(chances["hot_day"]), *dangers], axis=0)
    if product_set.record_years:
        chances["record_for_date"] = chance_above(highs["t2m"], local_climate.date_record)
        chances["record_for_year"] = chance_above(highs["t2m"], local_climate.year_record)
    if product_set.has_nights:
        lows = local_climate.distribution(product_set.low, with_trend=True)
        chances["hot_night"] = chance_above(lows, product_set.config.hot_night_kelvin)
    return chances | {
        name: climate_chance(local_climate, clause) for name, clause in product_set.criteria.items()
    }


def fit_name(config: ProductsConfig, product: str) -> str:
    """A service may change what its event means, so such a fit is saved under the meaning too."""
    return f"{product}@{config.definition_of(product)}" if product in config.events else product


def with_own_fits(fits: Mapping[str, ChanceFit], config: ProductsConfig) -> dict[str, ChanceFit]:
    """With one under the name of each of the service's events. One that was not fitted borrows that of its kind."""
    return dict(fits) | {
        name: fits.get(fit_name(config, name)) or fits["heatwave" if criterion.reach_days else "hot_day"]
        for name, criterion in (config.criteria if fits else {}).items()
    }


def _fit_for(product: str, fits: Mapping[str, ChanceFit]) -> ChanceFit:
    """A limit that was not fitted borrows the fit of another limit of its kind, and failing that of a hot day."""
    is_by_danger = product in EVENTS and "dangerous" in EVENTS[product].conditions
    variable, _, limit = ("t2m_above_" if is_by_danger else product).partition("_above_")
    alike = (name for name in fits if name.startswith(f"{variable}_above_"))
    of_its_kind = (
        name for name in alike if name.partition("_above_")[2].startswith("p") == limit.startswith("p")
    )
    return fits.get(product) or fits[next(of_its_kind, "hot_day")]


def calibrated(
    shares: Mapping[str, Array], climate: Mapping[str, Array], fits: Mapping[str, ChanceFit], members: int
) -> dict[str, Array]:
    """The chances under the products' names, and the shares that they come from beside them."""
    chances = {
        name: _fit_for(name, fits).chances(share, climate[name], members) for name, share in shares.items()
    }
    return chances | {name + RAW_SUFFIX: share for name, share in shares.items()}


def _where_implied(local_climate: LocalClimate, part: str, whole: str) -> Array | bool:
    """Where one event cannot happen without the other: by the table, or because its limit is no lower."""

    def limits_of(product: str) -> dict[str, Array | float]:
        """The event happens if any of these variables passes its limit."""
        if product == "dangerous_day":
            return dict(local_climate.product_set.dangers)
        return dict([local_climate.limits[product]]) if product in local_climate.limits else {}

    if whole in implied_by(part):
        return True
    of_part, of_whole = limits_of(part), limits_of(whole)
    if not of_part or not set(of_part) <= set(of_whole):
        return False
    return np.asarray(reduce(np.logical_and, (limit >= of_whole[name] for name, limit in of_part.items())))


def make_consistent(local_climate: LocalClimate, layers: dict[str, Array]) -> None:
    """Leaves no event likelier than one that it implies. Each is calibrated alone, and counts its own members.

    The events behind the first level stay as they are, and each later one yields to those before it.
    """
    product_set = local_climate.product_set
    leading = [name for name in ("hot_day", "dangerous_day") if name in product_set.chances]
    ordered = list(dict.fromkeys([*leading, *product_set.chances]))
    for position, name in enumerate(ordered):
        chance = layers[name] = np.array(layers[name])
        for earlier in ordered[:position]:
            other = layers[earlier]
            if np.any(is_part := _where_implied(local_climate, name, earlier)):
                np.copyto(chance, other, where=is_part & (chance > other))
            if np.any(is_whole := _where_implied(local_climate, earlier, name)):
                np.copyto(chance, other, where=is_whole & (chance < other))
    if "heatwave_any" in layers:
        likeliest_day = np.fmax.reduce(layers["heatwave"], axis=0)
        layers["heatwave_any"] = np.where(
            layers["heatwave_any"] < likeliest_day, likeliest_day, layers["heatwave_any"]
        )


def warning_levels(
    product_set: ProductSet, chances: Mapping[str, Array], least_shares: Mapping[str, Array] | None = None
) -> Array:
    """(day, row, column): the highest level whose rule holds. It is 0 only where every rule is known not to hold."""
    level = np.zeros(chances[product_set.main_chance].shape, dtype=np.float32)
    is_in_doubt = (
        np.zeros(level.shape, dtype=bool) if product_set.rules else np.isnan(chances[product_set.main_chance])
    )
    for rule in product_set.rules:
        # In the chances' own precision, where 7 members of 10 make 0.7.
        chance, probability = chances[rule.product], np.float32(rule.probability)
        holds, is_open = chance >= probability, np.isnan(chance)
        if least_shares and rule.product in least_shares:
            holds |= is_open & (least_shares[rule.product] >= probability)
        if least_shares and rule.product + AT_MOST in least_shares:
            is_open &= least_shares[rule.product + AT_MOST] >= probability
        for wider in implied_by(rule.product):
            is_open &= ~(chances[wider] < probability)
        np.maximum(level, rule.level, out=level, where=holds)
        is_in_doubt |= is_open
    level[is_in_doubt & (level == 0)] = np.nan
    return level
