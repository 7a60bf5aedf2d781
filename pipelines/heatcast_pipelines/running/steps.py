"""The stages as a back end runs them: functions of config and URIs, whose arguments and results are JSON."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from heatcast.config import Config
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing import stage as preparing
from heatcast.data.preparing.analysis import open_analysis
from heatcast.runtime.actors import ActorPool
from heatcast.runtime.backends.config import PoolName
from heatcast.runtime.cluster import ray_map
from heatcast.verify.results import Scores
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.calibration import stage as calibration
from heatcast_serving.calibration.extremes import extremes
from heatcast_serving.config import CalibrationConfig, ForecastConfig, ModelClimateConfig, ScoresConfig
from heatcast_serving.engine import stage as engine
from heatcast_serving.engine.location import Byproduct, stored_forecast
from heatcast_serving.engine.memory import block_memory, block_memory_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.starts import Calendar, forecast_starts
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.delivery.export import exported
from heatcast_serving.products.making import stage as product_stage
from heatcast_serving.products.making.validation import HeatEvents
from heatcast_serving.scoring import stage as scoring
from heatcast_serving.scoring.classifier import ClassifierSystem, score_classifiers
from heatcast_serving.stored_forecast import StoredForecast
from heatcast_training import ray_train
from heatcast_training import search as searching
from heatcast_training.classifier.fit import ClassifierJob, fit_classifier
from heatcast_training.job import TrainingJob
from heatcast_training.saved import SavedModel
from heatcast_training.snapshot import Progress
from heatcast_training.spec import Checkpoint

Function = TypeVar("Function", bound=Callable[..., Any])

POOLS: dict[str, PoolName] = {}


def _on(pool: PoolName) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        POOLS[function.__name__] = pool
        return function

    return register


class Inference(Config):
    store_uri: str
    ensemble: Ensemble
    forecast: ForecastConfig
    scores: ScoresConfig
    model_climate: ModelClimateConfig
    products: ProductsConfig
    truth_uri: str | None = None

    @classmethod
    def of(cls, experiment: Experiment, store_uri: str, ensemble: Ensemble) -> "Inference":
        sections = {
            name: getattr(experiment, name) for name in ("forecast", "scores", "model_climate", "products")
        }
        return cls(store_uri=store_uri, ensemble=ensemble, **sections)

    @cached_property
    def request(self) -> ForecastRequest:
        layout = SavedModel(self.ensemble.checkpoints[0].uri).spec
        calendar = Calendar.of(shared_store(self.store_uri))
        starts = forecast_starts(calendar, layout, self.forecast, scoring.history_for(self.scores, layout))
        return ForecastRequest(self.store_uri, self.ensemble, self.forecast, starts)

    @property
    def byproduct(self) -> Byproduct | None:
        """A summary keeps no members, so it counts what the products need as it goes."""
        return product_stage.HeatCounts(self.products) if self.products.enabled else None

    @property
    def has_truth(self) -> bool:
        store = shared_store(self.truth_uri or self.store_uri)
        valid = self.request.starts[:, None] + np.array(self.request.lead_hours, dtype="timedelta64[h]")
        return bool(store.verifiable and np.isin(valid, store.times[store.usable]).any())


class ForecastFiles(Config):
    uri: str
    non_finite: dict[str, int]
    extremes_uri: str | None = None

    def of(self, inference: Inference) -> StoredForecast:
        forecast = stored_forecast(inference.request, self.uri, self.non_finite)
        return forecast.with_(truth_uri=inference.truth_uri, extremes_uri=self.extremes_uri)


@_on("cpu")
def prepare(recipe: DataConfig, source_fingerprint: str, climate_uri: str | None = None) -> str:
    """The fingerprint keeps the job for a changed source apart from the one before."""
    return preparing.prepare(recipe, open_analysis(recipe), ray_map, climate_uri)


@_on("training")
def train(job: TrainingJob, title: str, side_by_side: int) -> tuple[Checkpoint, Progress]:
    return ray_train.train(job, title, side_by_side)


@_on("training")
def search(jobs: Sequence[TrainingJob], config: searching.SearchConfig) -> list[searching.Trial]:
    return searching.search(jobs, config)


@_on("training")
def train_classifier(job: ClassifierJob, title: str) -> tuple[Checkpoint, dict[str, dict[int, float]]]:
    with ActorPool() as pool:
        return fit_classifier(job, pool, title)


@_on("cpu")
def score_classifier(name: str, entries: Sequence[ClassifierSystem]) -> str:
    from heatcast_serving.report.classifier import classifier_report

    folder = score_classifiers(entries, ray_map)
    classifier_report(name, entries[-1].job, folder)
    return folder


@_on("inference")
def calibrate(
    store_uri: str,
    checkpoints: Sequence[Checkpoint],
    settings: ForecastConfig,
    config: CalibrationConfig,
    products: ProductsConfig | None = None,
) -> str:
    events = HeatEvents(products) if products else None
    store, validation = shared_store(store_uri), calibration.validation_settings(settings, config)
    block = Roster(1, validation.vectors, settings.perturbation.method).block_size(settings.batch_size)
    layout, cells = SavedModel(checkpoints[0].uri).spec, math.prod(store.source_grid.shape)
    memory = block_memory(layout, settings.perturbation, block, len(store.targets), cells)
    with ActorPool(settings.actors, memory.device_bytes) as pool:
        return calibration.calibrate(store_uri, checkpoints, settings, config, pool, events)


@_on("inference")
def forecast(inference: Inference) -> ForecastFiles:
    with ActorPool(inference.forecast.actors, block_memory_of(inference.request).device_bytes) as pool:
        made = engine.forecast(inference.request, pool, byproduct=inference.byproduct)
        if inference.has_truth:
            scoring.make_companions(inference.request, inference.scores, pool)
        extremes_uri = (
            extremes(made, inference.model_climate, pool) if inference.model_climate.enabled else None
        )
    return ForecastFiles(uri=made.uri, non_finite=made.non_finite, extremes_uri=extremes_uri)


@_on("cpu")
def score(inference: Inference, made: ForecastFiles) -> str:
    return scoring.score(made.of(inference), inference.scores, ray_map).uri


@_on("cpu")
def products(inference: Inference, made: ForecastFiles, classifier_uri: str | None) -> str:
    return product_stage.products(made.of(inference), inference.products, ray_map, classifier_uri)


@_on("cpu")
def export(products_uri: str, latest_starts: int) -> dict[str, str]:
    return exported(products_uri, latest_starts, ray_map)


@_on("cpu")
def report(
    name: str, inference: Inference, made: ForecastFiles, scores_uri: str, products_uri: str | None = None
) -> str:
    from heatcast_serving.report import page

    return page.report(name, made.of(inference), Scores(scores_uri), ray_map, products_uri)


@_on("cpu")
def compare(first: tuple[Inference, ForecastFiles], second: tuple[Inference, ForecastFiles]) -> str:
    return scoring.score_pair(first[1].of(first[0]), second[1].of(second[0]), first[0].scores, ray_map).uri


@_on("cpu")
def explain(model_uri: str, store_uri: str, variable: str, lead_hours: Sequence[int], cases: int) -> str:
    from heatcast_serving.report.attribution import explained

    return explained(model_uri, store_uri, variable, lead_hours, cases, ray_map)
