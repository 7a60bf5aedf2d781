"""From what was counted in the members to the published layers, for cells and for districts alike."""

from collections.abc import Mapping

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.products.counting.chances import calibrated, make_consistent, warning_levels
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.rarity import rarity_layers
from heatcast_serving.products.counting.reduction import Reduced


def judged(
    local_climate: LocalClimate,
    reduced: Reduced,
    climate: Mapping[str, Array],
    fits: Mapping[str, ChanceFit],
    members: int,
) -> dict[str, Array]:
    """With the chances, the warning level and the return periods. `climate` gives its chances, if there are fits."""
    product_set, layers = local_climate.product_set, reduced.layers
    if fits:
        shares = {name: layers[name] for name in product_set.chances if product_set.is_calibrated(name)}
        layers |= calibrated(shares, climate, fits, members)
    make_consistent(local_climate, layers)
    level = layers["warning_level"] = warning_levels(product_set, layers, reduced.least_shares)
    level[local_climate.hidden_afternoons & (level == 0)] = np.nan
    return layers | rarity_layers(local_climate, layers)
