"""The products stage: a forecast becomes products.zarr, one task for each start and tile."""

from functools import partial

from heatcast.data.source import FORECAST_FORMAT
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import RegionSet
from heatcast.tensors import save_arrays
from heatcast_serving.engine.location import request_of
from heatcast_serving.products.counting.chances import with_own_fits
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.definitions.config import ProductsConfig, is_simulated
from heatcast_serving.products.definitions.metadata import ProductsMetadata
from heatcast_serving.products.making.earlier_releases import as_counted
from heatcast_serving.products.making.shortcomings import gaps_found, site_gaps, unavailable
from heatcast_serving.products.making.sites import SiteMaker, store_territory
from heatcast_serving.products.making.sources import HeatCounts, WithDerived, product_set_of
from heatcast_serving.products.making.tiles import TileWriter
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.products.stored.territory import StoredTerritory
from heatcast_serving.products.verifying.long_lasting import long_lasting, long_lasting_skill
from heatcast_serving.products.verifying.skill import FEWEST_STARTS_TO_VERIFY, known_skill
from heatcast_serving.products.verifying.verification import level_scores, reliability
from heatcast_serving.stored_forecast import StoredForecast

__all__ = ["HeatCounts", "products"]


def products_stage(
    forecast: StoredForecast, config: ProductsConfig, classifier_uri: str | None = None
) -> Stage:
    inputs = forecast.uri, forecast.climate_uri, forecast.truth_uri, forecast.chances, forecast.extremes_uri
    return Stage.keyed(
        "products",
        FORECAST_FORMAT,
        config.identity(),
        *inputs,
        classifier_uri,
        forecast.observed_uri,
        *filter(None, [forecast.corrected_uri]),
    )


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
    territory = Territory.of(config, forecast.grid)
    store_territory(config, forecast.grid, territory.in_area, folder)
    forecast = forecast.with_(chances=with_own_fits(forecast.chances, config))
    writer = TileWriter(folder, forecast, product_set, divided, territory)
    regions, by_start = writer.write_all(mapper)
    sites = SiteMaker.of(forecast, product_set, divided)
    site_levels = []
    for position in sites.positions if len(territory.longitude) else ():
        members = (
            None if forecast.is_summary else WithDerived(forecast.members_from(position), forecast.variables)
        )
        layers = sites.layers(territory, position, members, mapper)
        save_arrays(StoredTerritory(folder).layers_uri(position), layers)
        site_levels.append(layers["warning_level"])

    verified = [sums for sums in by_start if "true_cells" in sums and sums["true_cells"].all()]
    by_product = [dict(zip(product_set.chances, sums["brier"], strict=True)) for sums in verified]
    is_verified = len(verified) >= FEWEST_STARTS_TO_VERIFY
    events = []
    # The event's threshold comes from the record that the ensemble learnt from.
    if config.event and forecast.engine_run:
        events = long_lasting(
            request_of(forecast), config.event, by_start, writer.weights_uri, classifier_uri, mapper
        )
    is_test = is_simulated(forecast.data_kind)
    metadata = ProductsMetadata(
        layers=list(writer.layers()),
        variables=product_set.variables,
        level_names=config.level_names,
        regions=regions,
        skill=known_skill(forecast, config, by_product),
        unavailable=unavailable(forecast, product_set)
        | territory.notes
        | gaps_found(product_set, by_start)
        | site_gaps(site_levels),
        long_lasting=events,
        days=product_set.day_kind,
        rules=product_set.rules,
        alerts=config.alerts.model_copy(update={"status": "Test"}) if is_test else config.alerts,
        long_lasting_skill=long_lasting_skill(events, forecast.starts[list(forecast.held_out)]),
        level_scores=level_scores([sums["levels"] for sums in verified]) if is_verified else None,
        reliability=reliability([sums["reliability"] for sums in verified]) if is_verified else None,
        temperatures=config.temperatures,
        has_territory=True,
    )
    writer.finish(metadata)
