"""A hindcast's first two jobs: find the days that are due and prepare their data, then forecast them all."""

import datetime as dt
from dataclasses import dataclass, replace

from heatcast.config import Config
from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.runtime import leases
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.holdings import Holdings, days_between
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.planning.inference import InferencePlan, learnt_from, open_for, plan_inference
from heatcast_pipelines.planning.products import fitted_products
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step
from heatcast_pipelines.running.registry import Registered, with_classifier
from heatcast_serving.engine.starts import history_hours
from heatcast_serving.stations.stage import checked_stations


@dataclass(frozen=True)
class Hindcast:
    """What one run was asked for. The model is resolved already, since jobs cannot reach MLflow."""

    experiment: Experiment
    model: Registered
    today: dt.date
    first: dt.date | None = None
    last: dt.date | None = None


def plan_hindcast(
    settings: Experiment, model: Registered, today: dt.date, first: dt.date | None, last: dt.date | None
) -> tuple[Hindcast, str | None]:
    """Resolves and checks the settings before any job starts. The second value is the classifier's URI."""
    if (last and not first) or (first and first > (last or today)):
        raise UserError("A backfill needs a first day that is not after its last.")
    if settings.scores.stations:
        checked_stations(settings.scores.stations)
    settings = fitted_products(settings, *open_for(settings, model), [], *learnt_from(model))
    settings, classifier_uri = with_classifier(settings.with_("scores", diagnostics=()))
    return Hindcast(settings, model, today, first, last), classifier_uri


class Due(Config):
    inferences: dict[dt.date, steps.Inference]
    lacking_data: list[dt.date]


class _Survey:
    def __init__(self, hindcast: Hindcast) -> None:
        self.hindcast, self.config = hindcast, hindcast.experiment.hindcast
        self.opened = open_for(hindcast.experiment, hindcast.model)
        self.holdings = Holdings(*self.opened, hindcast.today, steps.tasks())
        self.done = Ledger(hindcast.experiment.name).days()

    def possible(self, days: list[dt.date]) -> list[dt.date]:
        """Those of the days for which the source holds a whole start."""
        model = self.hindcast.model
        settings = self.hindcast.experiment.with_("forecast", perturbation=model.ensemble.perturbation)
        starts = [self.holdings.start_on(day, self.config.hour) for day in days]
        is_whole = self.holdings.can_start(starts, history_hours(model.layout, settings.forecast))
        return [day for day, whole in zip(days, is_whole, strict=True) if whole]

    def wanted(self) -> list[dt.date]:
        """A range, or else the newest day and those missed since the first hindcast."""
        today = self.hindcast.today
        if self.hindcast.first:
            return days_between(self.hindcast.first, self.hindcast.last or today)
        window = days_between(today - dt.timedelta(self.config.search_days), today)
        newest = next((day for day in reversed(window) if day in self.done or self.possible([day])), None)
        if newest is None:
            raise UserError(
                f"The source holds no whole start in the {len(window)} days up to {today}. Check it, "
                "or raise hindcast.search_days."
            )
        return [day for day in window if min([*self.done, newest]) <= day <= newest]

    def _plan(self, days: list[dt.date]) -> InferencePlan:
        experiment = self.hindcast.experiment
        starts = tuple(
            self.holdings.start_on(day, self.config.hour).astype("datetime64[s]").item() for day in days
        )
        most_gb = len(days) * experiment.forecast.max_output_gb  # the limit is for one day's forecast
        experiment = experiment.with_("forecast", starts=starts, max_output_gb=most_gb)
        return plan_inference(experiment, self.hindcast.model, self.opened)

    def require_fit(self, days: list[dt.date]) -> None:
        """All the days are forecast before any members are deleted, so they are sized as one run."""
        plan = self._plan(days)
        # Its event is resolved already, and a job cannot ask MLflow for the classifier.
        plan = replace(plan, experiment=plan.experiment.with_("products", classifier=None))
        inference_chain(plan, is_reported=False).estimate.require_fit()

    def prepared(self, day: dt.date) -> steps.Inference:
        """The day's forecast, from a store that ends on that day."""
        model, plan = self.hindcast.model, self._plan([day])
        period = plan.experiment.data.period
        assert period is not None
        experiment = plan.experiment.with_(
            "data", period=Period(first=period.first, last=min(period.last, day))
        )
        store_uri = steps.prepare(experiment.data, plan.analysis.fingerprint, f"{model.uri}/climate")
        return steps.Inference.of(experiment, store_uri, model.ensemble)


@live_step("cpu")
def prepare_days(hindcast: Hindcast) -> Due:
    survey = _Survey(hindcast)
    missing = [day for day in survey.wanted() if day not in survey.done]
    possible = survey.possible(missing)
    if possible:
        survey.require_fit(possible)
    return Due(
        inferences={day: survey.prepared(day) for day in possible},
        lacking_data=[day for day in missing if day not in possible],
    )


@live_step("inference")
def forecast_days(name: str, model: str, due: Due, classifier_uri: str | None) -> None:
    """Each day enters the ledger as soon as it is made, and the first forecast of a day stays."""
    ledger = Ledger(name)
    for day, inference in due.inferences.items():
        if day not in ledger.days():
            forecast = steps.forecast(inference).with_(model=model)
            if inference.model_climate.enabled:
                forecast = forecast.with_(extremes_uri=steps.model_climate(forecast, inference.model_climate))
            leases.check(strict=True)
            ledger.write(day, Day.of(forecast, inference, classifier_uri))
