"""The products stage: a forecast becomes products.zarr, one task for each start and tile."""

import json
from functools import partial
from typing import Any

import numpy as np

from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import RegionSet
from heatcast_serving.engine.location import request_of
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.making.sources import HeatCounts, as_counted, product_set_of
from heatcast_serving.products.making.tiles import Sums, TileWriter
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.products.verifying.long_lasting import long_lasting, long_lasting_skill
from heatcast_serving.products.verifying.skill import FEWEST_STARTS_TO_VERIFY, known_skill
from heatcast_serving.products.verifying.verification import level_scores, reliability
from heatcast_serving.stored_forecast import StoredForecast

__all__ = ["HeatCounts", "products"]


_NO_CLIMATE = (
    "There is no climate, so nothing says how unusual the heat is: no percentiles, hot days, heatwaves, excess heat "
    "or extreme forecast index. The levels follow absolute limits. --climate adds the rest."
)


def products_stage(
    forecast: StoredForecast, config: ProductsConfig, classifier_uri: str | None = None
) -> Stage:
    inputs = forecast.uri, forecast.climate_uri, forecast.truth_uri, forecast.chances, forecast.extremes_uri
    return Stage.keyed("products", FORECAST_FORMAT, config.identity(), *inputs, classifier_uri)


def products(
    forecast: StoredForecast,
    config: ProductsConfig,
    mapper: Mapper = serial_map,
    classifier_uri: str | None = None,
) -> str:
    """Make the products of any stored forecast, or find them done. Returns their URI."""
    stage = products_stage(forecast, config, classifier_uri)
    stage.run(partial(_build, stage.uri, forecast, config, mapper, classifier_uri), "products")
    return f"{stage.uri}/products.zarr"


def _build(
    folder: str, forecast: StoredForecast, config: ProductsConfig, mapper: Mapper, classifier_uri: str | None
) -> None:
    RegionSet.of(config.regions, forecast.grid)  # refuses a region that is unreadable or empty
    product_set = product_set_of(forecast, as_counted(forecast, config))
    divided = division(product_set, forecast.grid.shape, len(forecast.members))
    writer = TileWriter(folder, forecast, product_set, divided)
    described, by_start = writer.write_all(mapper)

    verified = [
        sums for sums in by_start if "gaps" not in sums and np.isfinite(sums.get("brier", np.nan)).any()
    ]
    by_product = [dict(zip(product_set.chances, sums["brier"], strict=True)) for sums in verified]
    events = []
    if (
        config.event and forecast.engine_run
    ):  # its threshold comes from the record that the ensemble learnt from
        events = long_lasting(
            request_of(forecast), config.event, by_start, writer.weights_uri, classifier_uri, mapper
        )
    described |= {
        "skill": known_skill(forecast, config, by_product),
        "unavailable": unavailable(forecast, product_set),
        "long_lasting": events,
        "long_lasting_skill": long_lasting_skill(events, forecast.starts[list(forecast.held_out)]),
        **_warning_scores(verified),
    }
    writer.finish(json.dumps(described))


def _warning_scores(verified: list[Sums]) -> dict[str, Any]:
    if len(verified) < FEWEST_STARTS_TO_VERIFY:
        return {}
    return {
        "level_scores": level_scores([sums["levels"] for sums in verified]),
        "reliability": reliability([sums["reliability"] for sums in verified]),
    }


def unavailable(forecast: StoredForecast, product_set: ProductSet) -> dict[str, str]:
    """Why each thing that the products lack cannot be made."""
    reasons = dict(forecast.unavailable)
    if not product_set.has_climate:
        reasons["climate"] = _NO_CLIMATE
    if not product_set.has_nights:
        reasons["hot_night"] = "There are no hot nights: the forecast has one value a day."
    rules = product_set.config.rules(has_climate=product_set.has_climate)
    if unmade := [rule.product for rule in rules if rule not in product_set.rules]:
        reasons["rules"] = f"No level is issued for {', '.join(unmade)}, which this forecast does not have."
    return reasons
