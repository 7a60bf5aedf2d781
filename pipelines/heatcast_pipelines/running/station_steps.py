"""The steps that read stations and corrections. Their files change from day to day under the same names."""

from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step
from heatcast_serving.archive.stage import corrected
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.config import StationsConfig
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.stations.stage import score_stored
from heatcast_serving.stored_forecast import StoredForecast


@live_step("cpu")
def score_at_stations(
    forecast: StoredForecast, config: StationsConfig, products: ProductsConfig
) -> str | None:
    return score_stored(forecast, config, products)


@live_step("cpu")
def correct(
    forecast: StoredForecast, correction_uri: str, version: str, products: ProductsConfig
) -> StoredForecast:
    return corrected(forecast, ArchiveCorrection(correction_uri, version), products, steps.tasks())
