"""From the shares of the members to the published chances and the warning level."""

from collections.abc import Mapping

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.products.counting.kernels import chance_above
from heatcast_serving.products.counting.local_climate import LOWS, MEANS, LocalClimate
from heatcast_serving.products.definitions.layers import RAW_SUFFIX, ProductSet

# Each of these can only happen where the other does, so its chance is never the higher.
_PART_OF = {"heatwave": "hot_day", "severe_heat": "hot_day", "extreme_heat": "severe_heat"}


def climate_chances(local_climate: LocalClimate) -> dict[str, Array]:
    """(day, row, column) for each product. For one of several days it gives only the pattern, not the size."""
    product_set = local_climate.product_set
    highs = {
        name: local_climate.distribution(product_set.high_of(name), with_trend=True)
        for name in product_set.variables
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
    if product_set.has_nights:
        lows = local_climate.distribution(LOWS, with_trend=True)
        chances["hot_night"] = chance_above(lows, product_set.config.hot_night_kelvin)
    return chances


def _fit_for(product: str, fits: Mapping[str, ChanceFit]) -> ChanceFit:
    """A limit that was not fitted borrows the fit of another limit of its kind, and failing that of a hot day."""
    variable, _, limit = product.partition("_above_")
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
    for part, whole in _PART_OF.items():
        np.minimum(chances[part], chances[whole], out=chances[part])
    return chances | {name + RAW_SUFFIX: share for name, share in shares.items()}


def warning_levels(product_set: ProductSet, chances: Mapping[str, Array]) -> Array:
    """(day, row, column): the highest level whose rule holds."""
    level = np.where(np.isnan(chances[product_set.main_chance]), np.nan, 0).astype(np.float32)
    for rule in product_set.rules:
        # In the chances' own precision, where 7 members of 10 make 0.7.
        holds = chances[rule.product] >= np.float32(rule.probability)
        np.maximum(level, rule.level, out=level, where=holds)
    return level
