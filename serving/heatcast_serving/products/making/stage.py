"""The products stage: a forecast becomes products.zarr, one task for each start and tile."""

import json
from functools import partial
from typing import Any

import numpy as np

from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast_serving.engine.location import Forecast
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.making.sources import HeatCounts, band_source, daily_frame, scope_of
from heatcast_serving.products.making.tiles import Sums, TileWriter
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.products.verifying.long_lasting import long_lasting, long_lasting_skill
from heatcast_serving.products.verifying.skill import FEWEST_STARTS_TO_VERIFY, known_skill
from heatcast_serving.products.verifying.verification import level_scores, reliability

__all__ = ["HeatCounts", "products"]


def products(
    made: Forecast,
    config: ProductsConfig,
    mapper: Mapper = serial_map,
    extremes_uri: str | None = None,
    classifier_uri: str | None = None,
) -> str:
    """Make the products of a finished forecast, or find them done. Returns their URI."""
    inputs = made.uri, made.truth_uri, made.request.ensemble.chances, extremes_uri, classifier_uri
    stage = Stage.keyed("products", FORECAST_FORMAT, config.identity(), *inputs)
    stage.run(partial(_build, stage.uri, made, config, mapper, extremes_uri, classifier_uri), "products")
    return f"{stage.uri}/products.zarr"


def _build(
    folder: str,
    made: Forecast,
    config: ProductsConfig,
    mapper: Mapper,
    extremes_uri: str | None,
    classifier_uri: str | None,
) -> None:
    request, product_set = made.request, scope_of(made, config)
    divided = division(product_set, request.grid.shape, len(request.roster))
    # Only starts that no training saw count towards the skill.
    is_test = request.store.in_split("test")[np.searchsorted(request.store.times, request.starts)]
    work = TileWriter(
        folder,
        daily_frame(request),
        product_set,
        divided,
        made.record,
        partial(band_source, made, divided),
        frozenset(np.flatnonzero(is_test).tolist()),
        request.ensemble.chances,
        extremes_uri,
    )
    described, by_start = work.write_all(mapper)

    verified = [
        sums for sums in by_start if "gaps" not in sums and np.isfinite(sums.get("brier", np.nan)).any()
    ]
    by_product = [dict(zip(product_set.chances, sums["brier"], strict=True)) for sums in verified]
    events = []
    if config.event:
        events = long_lasting(request, config.event, by_start, work.weights_uri, classifier_uri, mapper)
    described |= {
        "skill": known_skill(request, config, by_product),
        "unavailable": _unavailable(request),
        "long_lasting": events,
        "long_lasting_skill": long_lasting_skill(events, request.starts[is_test]),
        **_warning_scores(verified),
    }
    work.finish(json.dumps(described))


def _warning_scores(verified: list[Sums]) -> dict[str, Any]:
    if len(verified) < FEWEST_STARTS_TO_VERIFY:
        return {}
    return {
        "level_scores": level_scores([sums["levels"] for sums in verified]),
        "reliability": reliability([sums["reliability"] for sums in verified]),
    }


def _unavailable(request: ForecastRequest) -> dict[str, str]:
    reasons = {}
    if "heat_index" not in request.variables:
        has_dewpoint = "d2m" in request.ensemble.outputs
        cause = "it is not in forecast.variables" if has_dewpoint else "the model has no dewpoint (d2m)"
        reasons["heat_index"] = f"There is no heat index: {cause}."
    if request.store.step_hours == 24:
        reasons["hot_night"] = "There are no hot nights: the data has one value a day."
    return reasons
