"""The stages that bring stations and archives into a chain: scores at stations, and a correction."""

import math
from dataclasses import dataclass
from functools import cached_property

from heatcast import progress
from heatcast_pipelines.chain.stage import ChainStage, Launcher, Outcome
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import MEMBER_VALUE_BYTES, ForecastSize
from heatcast_pipelines.running import station_steps
from heatcast_pipelines.running.corrections import registered_correction
from heatcast_serving.archive.stage import SKILL_FILE, stations_as_places
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.config import StationsConfig
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.stations.stage import SCORES_FILE, checked_stations
from heatcast_serving.stored_forecast import StoredForecast

_HOST_BYTES = 1e9  # both read the members in parts of a fixed size


@dataclass
class ScoreAtStations(ChainStage[str | None]):
    forecast: ChainStage[StoredForecast]
    config: StationsConfig
    products: ProductsConfig

    def __post_init__(self) -> None:
        checked_stations(self.config)  # before anything is trained

    @cached_property
    def needs(self) -> ResourceNeeds:
        return ResourceNeeds("score at stations", host_bytes=_HOST_BYTES, workers=1)

    def run(self, launcher: Launcher) -> str | None:
        return launcher.step(
            station_steps.score_at_stations, self.forecast.result, self.config, self.products
        )

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        if self.result:
            outcome.outputs[SCORES_FILE] = self.result
            if launcher.tracked:
                launcher.tracked.attach(self.result)


@dataclass
class Correct(ChainStage[StoredForecast]):
    forecast: ChainStage[StoredForecast]
    correction: ArchiveCorrection
    products: ProductsConfig
    store_bytes: float

    @classmethod
    def of(
        cls, forecast: ChainStage[StoredForecast], products: ProductsConfig, size: ForecastSize
    ) -> "Correct":
        """Its `products` name the very version, and have its stations as their places if they had none."""
        correction = registered_correction(str(products.correction))
        places = products.places or (None if correction.spec.grid else stations_as_places(correction))
        resolved = products.model_copy(update={"correction": correction.version, "places": places})
        values = size.leads * size.members * size.variables * math.prod(size.shape)
        return cls(forecast, correction, resolved, MEMBER_VALUE_BYTES * values if correction.spec.grid else 0)

    @cached_property
    def needs(self) -> ResourceNeeds:
        return ResourceNeeds("correct", host_bytes=_HOST_BYTES, workers=1, written_bytes=self.store_bytes)

    def run(self, launcher: Launcher) -> StoredForecast:
        correction = self.correction
        return launcher.step(
            station_steps.correct, self.forecast.result, correction.uri, correction.version, self.products
        )

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs |= {
            "forecast.zarr": self.result.uri,
            SKILL_FILE: f"{self.result.corrected_uri}/{SKILL_FILE}",
        }
        progress.say(self.result.unavailable["correction"])
