"""The stages as a back end runs them: functions of config and URIs, whose arguments and results are JSON."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

from heatcast.config import Config, added
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing import stage as preparing
from heatcast.data.preparing.analysis import open_analysis
from heatcast.parallel import Mapper
from heatcast.runtime.actors import ActorPool, ActorsConfig
from heatcast.runtime.backends.config import PoolName
from heatcast.runtime.cluster import ray_map
from heatcast.sphere.regions import Region
from heatcast.verify.results import Scores
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.calibration import stage as calibration
from heatcast_serving.calibration.extremes import extremes
from heatcast_serving.config import CalibrationConfig, ForecastConfig, ModelClimateConfig, ScoresConfig
from heatcast_serving.engine import stage as engine
from heatcast_serving.engine.location import Byproduct, request_of
from heatcast_serving.engine.memory import block_memory, block_memory_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.starts import Calendar, forecast_starts
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.delivery.export import exported
from heatcast_serving.products.making import stage as product_stage
from heatcast_serving.products.making.validation import HeatEvents
from heatcast_serving.report.case.definition import Case, IssuedForecast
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
_mapper: ContextVar[Mapper | None] = ContextVar("mapper", default=None)


def _on(pool: PoolName) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        POOLS[function.__name__] = pool
        return function

    return register


@contextmanager
def mapped_by(mapper: Mapper | None) -> Iterator[None]:
    """Within this, steps hand their work to this mapper, and need no Ray."""
    token = _mapper.set(mapper or _mapper.get())
    try:
        yield
    finally:
        _mapper.reset(token)


def tasks() -> Mapper:
    return _mapper.get() or ray_map


def _actors(config: ActorsConfig | None = None, device_bytes: int = 0) -> AbstractContextManager[Mapper]:
    mapper = _mapper.get()
    return nullcontext(mapper) if mapper else ActorPool(config, device_bytes)


class Inference(Config):
    """What the engine is asked for."""

    store_uri: str
    ensemble: Ensemble
    forecast: ForecastConfig
    scores: ScoresConfig
    model_climate: ModelClimateConfig
    products: ProductsConfig
    truth_uri: str | None = None
    observed_uri: str | None = added(None)

    @classmethod
    def of(
        cls, experiment: Experiment, store_uri: str, ensemble: Ensemble, observed_uri: str | None = None
    ) -> "Inference":
        sections = {
            name: getattr(experiment, name) for name in ("forecast", "scores", "model_climate", "products")
        }
        return cls(store_uri=store_uri, ensemble=ensemble, observed_uri=observed_uri, **sections)

    @cached_property
    def request(self) -> ForecastRequest:
        layout = SavedModel(self.ensemble.checkpoints[0].uri).spec
        calendar = Calendar.of(shared_store(self.store_uri))
        starts = forecast_starts(calendar, layout, self.forecast, scoring.history_for(self.scores, layout))
        return ForecastRequest(self.store_uri, self.ensemble, self.forecast, starts)

    @property
    def byproduct(self) -> Byproduct | None:
        """A summary keeps no members, so it counts what the products need as it goes."""
        return product_stage.HeatCounts(self.products, self.observed_uri) if self.products.enabled else None


@_on("cpu")
def prepare(recipe: DataConfig, source_fingerprint: str, climate_uri: str | None = None) -> str:
    """The fingerprint keeps the job for a changed source apart from the one before."""
    return preparing.prepare(recipe, open_analysis(recipe), tasks(), climate_uri)


@_on("training")
def train(job: TrainingJob, title: str, side_by_side: int) -> tuple[Checkpoint, Progress]:
    return ray_train.train(job, title, side_by_side)


@_on("training")
def search(jobs: Sequence[TrainingJob], config: searching.SearchConfig) -> list[searching.Trial]:
    return searching.search(jobs, config)


@_on("training")
def train_classifier(job: ClassifierJob, title: str) -> tuple[Checkpoint, dict[str, dict[int, float]]]:
    with _actors() as pool:
        return fit_classifier(job, pool, title)


@_on("cpu")
def score_classifier(name: str, entries: Sequence[ClassifierSystem]) -> str:
    from heatcast_serving.report.classifier import classifier_report

    folder = score_classifiers(entries, tasks())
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
    with _actors(settings.actors, memory.device_bytes) as pool:
        return calibration.calibrate(store_uri, checkpoints, settings, config, pool, events)


@_on("inference")
def forecast(inference: Inference) -> StoredForecast:
    request = inference.request
    with _actors(inference.forecast.actors, block_memory_of(request).device_bytes) as pool:
        stored = engine.forecast(request, pool, byproduct=inference.byproduct)
        if stored.has_truth:
            scoring.make_companions(request, inference.scores, pool)
    return stored.with_(observed_uri=inference.observed_uri)


@_on("inference")
def model_climate(forecast: StoredForecast, config: ModelClimateConfig) -> str:
    request = request_of(forecast)
    with _actors(request.config.actors, block_memory_of(request).device_bytes) as pool:
        return extremes(forecast, config, pool)


@_on("cpu")
def score(forecast: StoredForecast, config: ScoresConfig, beside: StoredForecast | None = None) -> str:
    return scoring.score(forecast, config, tasks(), beside).uri


@_on("cpu")
def products(forecast: StoredForecast, config: ProductsConfig, classifier_uri: str | None = None) -> str:
    return product_stage.products(forecast, config, tasks(), classifier_uri)


@_on("cpu")
def export(products_uri: str, latest_starts: int) -> dict[str, str]:
    return exported(products_uri, latest_starts, tasks())


@_on("cpu")
def report(
    name: str,
    forecast: StoredForecast,
    scores_uri: str,
    products_uri: str | None = None,
    regions: tuple[Region, ...] = (),
) -> str:
    from heatcast_serving.report import page

    return page.report(name, forecast, Scores(scores_uri), tasks(), products_uri, regions)


@_on("cpu")
def case(event: Case, issued: Sequence[IssuedForecast]) -> tuple[str, list[str]]:
    from heatcast_serving.report.case.page import case_study

    return case_study(event, issued, tasks())


@_on("cpu")
def compare(first: StoredForecast, second: StoredForecast, config: ScoresConfig) -> str:
    return scoring.score_pair(first, second, config, tasks()).uri


@_on("cpu")
def explain(model_uri: str, store_uri: str, variable: str, lead_hours: Sequence[int], cases: int) -> str:
    from heatcast_serving.report.attribution import explained

    return explained(model_uri, store_uri, variable, lead_hours, cases, tasks())
