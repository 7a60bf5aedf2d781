"""The daily forecast: the chain from a feed's analyses, its entry in a ledger, and the outlooks beside it."""

from dataclasses import dataclass, replace
from functools import partial

from heatcast.data.feeds.providers import ENSEMBLES, feed_named
from heatcast.errors import UserError
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.chain.delivery import published
from heatcast_pipelines.chain.forecasting import Forecast
from heatcast_pipelines.chain.stage import ChainStage, Launcher, Outcome
from heatcast_pipelines.experiments.schema import Experiment, LiveConfig
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_pipelines.operations.planned import PlannedCommand, inference_run, results_folder
from heatcast_pipelines.planning.live import plan_live
from heatcast_pipelines.running.dispatch import live_step
from heatcast_pipelines.running.registry import registered_ensemble, with_classifier
from heatcast_serving.stored_forecast import StoredForecast


def _ledger_of(experiment: Experiment, forecast: StoredForecast) -> Ledger:
    return Ledger.of_live(experiment.name, experiment.live.feed, forecast.start_times[0].hour)


def _id_in_ledger(experiment: Experiment, forecast: StoredForecast) -> str | None:
    """Of several forecasts from one start, the ledger keeps the first."""
    ledger, day = _ledger_of(experiment, forecast), forecast.start_times[0].date()
    is_first = day not in ledger.days() or ledger.read(day).files.uri == forecast.uri
    return ledger.forecast_id(day) if is_first else None


@dataclass
class _EnterInLedger(ChainStage[None]):
    """So that the hindcast scores the forecast when its truth arrives."""

    experiment: Experiment
    forecast: Forecast

    def run(self, launcher: Launcher) -> None:
        """It has no result of its own."""

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        forecast = self.forecast.result
        if _id_in_ledger(self.experiment, forecast) is None:
            return
        ledger, day = _ledger_of(self.experiment, forecast), forecast.start_times[0].date()
        ledger.fill_folder(day, outcome.outputs)
        if day not in ledger.days():
            record = Day.of(forecast, self.forecast.inference(), with_classifier(self.experiment)[1])
            ledger.write(day, record.model_copy(update={"is_published": True}))


@dataclass
class _StoreOutlooks(ChainStage[list[str]]):
    experiment: Experiment

    def run(self, launcher: Launcher) -> list[str]:
        return launcher.step(store_outlooks, self.experiment.live, self.experiment.forecast.days)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.lines += self.result


@live_step("cpu")
def store_outlooks(live: LiveConfig, days: int) -> list[str]:
    """A line for each. A feed that is late or away does not undo the forecast."""
    lines = []
    for name in live.outlooks:
        reach_days = feed_named(name, ENSEMBLES).reach_hours // 24
        try:
            make_outlook(Experiment(), name, days=min(days, reach_days), role="comparison")
            lines.append(f"Outlook of {name}: stored.")
        except UserError as error:
            lines.append(f"Outlook of {name}: not made. {error}")
    return lines


def planned_live(settings: Experiment, model: str, start: str, out: str | None) -> PlannedCommand:
    folder, planned = results_folder(out), plan_live(settings, registered_ensemble(model), start)
    experiment = planned.experiment
    chain = inference_chain(planned, scored=False, forecast_id=partial(_id_in_ledger, experiment))
    forecast = next(stage for stage in chain.stages if isinstance(stage, Forecast))
    stages = published([*chain.stages, _EnterInLedger(experiment, forecast)], folder)
    if experiment.live.outlooks:
        stages.append(_StoreOutlooks(experiment))
    return PlannedCommand(
        replace(chain, stages=stages, out=folder), partial(inference_run, planned, "daily-forecast")
    )
