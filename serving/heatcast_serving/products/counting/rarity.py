"""How rare the forecast's highs are, by the return levels of the climate."""

from collections.abc import Mapping

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.gev import PERIODS_YEARS, return_periods
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.definitions.layers import RETURN_LEVEL_YEARS


def rarity_layers(local_climate: LocalClimate, layers: Mapping[str, Array]) -> dict[str, Array]:
    product_set = local_climate.product_set
    if not product_set.record_years:
        return {}
    levels = local_climate.climate_of_highs.return_levels
    assert levels is not None
    low, best, high = np.asarray(levels[int(product_set.config.return_period_trend)])
    rarity = {
        f"t2m_return_level_{period}": best[PERIODS_YEARS.tolist().index(period)]
        for period in RETURN_LEVEL_YEARS
    }
    for name in ("t2m_median", "t2m_worst_case"):
        # The higher the levels, the more often a value is passed.
        for suffix, curve in (("", best), ("_low", high), ("_high", low)):
            rarity[f"{name}_return_period{suffix}"] = return_periods(curve, layers[name])
    return rarity
