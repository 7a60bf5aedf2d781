"""An experiment: every setting of a run. docs/configuration.md lists the keys."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from heatcast.config import Config, added, matching
from heatcast.data.prepared.recipe import DataConfig, Names
from heatcast.heat.events import EventConfig
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.tracking import CHAMPION
from heatcast_serving.config import CalibrationConfig, ForecastConfig, ModelClimateConfig, ScoresConfig
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.notify import NotifyConfig
from heatcast_training.classifier.config import ClassifierConfig
from heatcast_training.config import ModelConfig, TrainingConfig
from heatcast_training.search import SearchConfig

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,79}$"
NAME_RULE = "Use up to 80 ASCII letters, digits, '_', '.' and '-', beginning with a letter or digit"


class Finetune(Config):
    """What changes from the round of training before."""

    data: dict[str, Any] = Field(default_factory=dict)
    training: dict[str, Any] = Field(default_factory=dict)
    event: dict[str, Any] = Field(default_factory=dict)


class OnDailyData(Config):
    """What changes where the source has one value a day."""

    model: dict[str, Any] = Field(default_factory=dict)
    training: dict[str, Any] = Field(default_factory=dict)


class Criterion(Config):
    """A score for which lower is better, averaged over the leads."""

    variable: str = "t2m"
    metric: Literal[
        "rmse",
        "rmse_fair",
        "mae",
        "crps",
        "crps_fair",
        "twcrps",
        "twcrps_fair",
        "brier",
        "brier_fair",
        "rmse_debiased_observed",
        "rmse_debiased_either",
    ] = "crps"
    region: str = "global"
    threshold: str | None = None


class PromotionConfig(Config):
    score: Criterion = Criterion(metric="twcrps", region="land", threshold="p95")
    guards: tuple[Criterion, ...] = (Criterion(metric="crps"), Criterion(metric="rmse"))


class HindcastConfig(Config):
    model: str | None = None  # NAME@champion, unless given
    # Where a registered ensemble reads its starts and its truth, if not from data.sources.
    sources: Names = ()
    hour: int = Field(0, ge=0, le=23)  # of each day's start; daily data has its own
    search_days: PositiveInt = 30  # how far back to look for the newest start, and for missed days
    rescore_days: PositiveInt = 200  # final ERA5 comes up to six months after the preliminary data
    rolling_days: PositiveInt = 14
    keep_members_days: PositiveInt | None = None  # then a day's forecast.zarr is deleted
    schedule: str = "0 6 * * *"


class LiveConfig(Config):
    """The daily forecast, from today's weather."""

    feed: Literal["ifs", "gfs"] = "ifs"
    outlooks: tuple[Literal["ifs-ens", "aifs-ens", "gefs"], ...] = ()  # to store beside it, for the hindcast
    schedule: str = "30 8 * * *"


class OutlookConfig(Config):
    """The daily outlook, from a centre's own ensemble."""

    feed: Literal["ifs-ens", "aifs-ens", "gefs"] | None = None
    pooled_with: Names = added(())  # further ensembles: feeds, or files
    schedule: str = "30 9 * * *"
    out: str | None = None  # where the results go, unless the command says


class Experiment(Config):
    name: Annotated[str, matching(NAME_PATTERN, NAME_RULE)] = "experiment"
    description: str = ""
    seed: NonNegativeInt = 0
    parent: str | None = None  # a registered version or alias to fine-tune
    pretrained: str | None = added(None)  # one to calibrate on this data and forecast with, training nothing
    imports: Names = added(())  # published packages, imported under that name if it is not registered
    data: DataConfig = DataConfig()
    model: ModelConfig = ModelConfig()
    training: TrainingConfig = TrainingConfig()
    finetunes: tuple[Finetune, ...] = ()
    on_daily_data: OnDailyData = added(OnDailyData())
    event: EventConfig = EventConfig()
    classifier: ClassifierConfig = ClassifierConfig()
    forecast: ForecastConfig = ForecastConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    model_climate: ModelClimateConfig = ModelClimateConfig()
    scores: ScoresConfig = ScoresConfig()
    products: ProductsConfig = ProductsConfig()
    search: SearchConfig = SearchConfig()
    hindcast: HindcastConfig = HindcastConfig()
    live: LiveConfig = LiveConfig()
    outlook: OutlookConfig = added(OutlookConfig())
    notify: NotifyConfig = added(NotifyConfig())
    promotion: PromotionConfig = PromotionConfig()
    execution: ExecutionConfig = ExecutionConfig()

    @model_validator(mode="after")
    def _starts_from_one_model(self) -> Self:
        if self.pretrained and not self.parent and (self.finetunes or self.is_classifier):
            raise ValueError("pretrained trains nothing, so it goes with neither finetunes nor a classifier")
        if self.imports and not (self.pretrained or self.parent):
            raise ValueError("imports needs pretrained or parent, which gives the imported model its name")
        return self

    @property
    def trains(self) -> bool:
        """A parent overrules `pretrained`, so that `heatcast finetune` works with any experiment."""
        return bool(self.parent or not self.pretrained)

    @property
    def is_classifier(self) -> bool:
        return self.model.task == "classifier"

    @property
    def champion(self) -> str:
        return self.hindcast.model or f"{self.name}@{CHAMPION}"

    @property
    def calibrating(self) -> tuple[ForecastConfig, CalibrationConfig, ProductsConfig | None]:
        """The settings that the calibrate step takes."""
        return (
            self.forecast,
            self.calibration,
            self.products.for_calibration() if self.products.enabled else None,
        )

    @property
    def jobs_at_once(self) -> int:
        """The most checkpoints to train side by side. On KubeRay each brings up its own workers from one pool."""
        training, pool = self.training, self.execution.pools.training
        if self.execution.backend != "kuberay" or not pool.gpus:
            return training.max_parallel
        return max(1, min(training.max_parallel, pool.max_workers * pool.gpus // training.workers))

    def with_(self, section: str, **values: object) -> "Experiment":
        """With some keys of one section changed, to values that are valid already."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
