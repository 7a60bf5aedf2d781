"""The stages that give a stored forecast: our engine's, or someone's ensemble from a feed or from files."""

from dataclasses import dataclass, field
from functools import cached_property

from heatcast_pipelines.chain.stage import ChainStage, Launcher, Outcome
from heatcast_pipelines.chain.training import VersionedEnsemble
from heatcast_pipelines.planning.sizing.forecasting import (
    Forecasting,
    forecast_needs,
    model_climate_needs,
    replay_needs,
)
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import members_needs
from heatcast_pipelines.running import steps
from heatcast_serving.engine.replay import replay
from heatcast_serving.outlook.members import ExternalEnsemble, store_members
from heatcast_serving.stored_forecast import Role, StoredForecast


@dataclass
class _EngineStage:
    forecasting: Forecasting
    store: ChainStage[str]
    model: ChainStage[VersionedEnsemble]
    observed: ChainStage[str] | None = field(
        default=None, kw_only=True
    )  # the store of the days before the start

    def inference(self) -> steps.Inference:
        experiment, observed_uri = (
            self.forecasting.experiment,
            self.observed.result if self.observed else None,
        )
        return steps.Inference.of(experiment, self.store.result, self.model.result.ensemble, observed_uri)


@dataclass
class Forecast(_EngineStage, ChainStage[StoredForecast]):
    @cached_property
    def needs(self) -> ResourceNeeds:
        return forecast_needs(self.forecasting)

    def run(self, launcher: Launcher) -> StoredForecast:
        return launcher.step(steps.forecast, self.inference()).with_(model=self.model.result.version)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs["forecast.zarr"] = self.result.uri


@dataclass
class ModelClimate(ChainStage[StoredForecast]):
    """Gives the forecast with its indices against the model's own climate."""

    forecasting: Forecasting
    forecast: ChainStage[StoredForecast]

    @cached_property
    def needs(self) -> ResourceNeeds:
        return model_climate_needs(self.forecasting)

    def run(self, launcher: Launcher) -> StoredForecast:
        forecast, config = self.forecast.result, self.forecasting.experiment.model_climate
        return forecast.with_(extremes_uri=launcher.step(steps.model_climate, forecast, config))

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs["extremes.zarr"] = str(self.result.extremes_uri)


@dataclass
class Replay(_EngineStage, ChainStage[str]):
    """One member alone, with all its variables."""

    member: int

    @cached_property
    def needs(self) -> ResourceNeeds:
        return replay_needs(self.forecasting)

    def run(self, launcher: Launcher) -> str:
        return replay(self.inference().request, self.member)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs[f"member-{self.member}.zarr"] = self.result


@dataclass
class StoreMembers(ChainStage[StoredForecast]):
    """Fetches someone's ensemble. It runs in the process that planned it, which holds its files or its connection."""

    ensemble: ExternalEnsemble
    climate: ChainStage[str] | None
    role: Role
    observed: ChainStage[str] | None = None

    @cached_property
    def needs(self) -> ResourceNeeds:
        return members_needs(self.ensemble)

    def run(self, launcher: Launcher) -> StoredForecast:
        climate_uri, observed_uri = (store and store.result for store in (self.climate, self.observed))
        return store_members(self.ensemble).with_(
            role=self.role, climate_uri=climate_uri, observed_uri=observed_uri
        )

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs["forecast.zarr"] = self.result.uri
