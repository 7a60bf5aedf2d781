"""A hindcast's first two jobs: find the days that are due and prepare their data, then forecast them all."""

import datetime as dt
from dataclasses import dataclass

from heatcast.config import Config
from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.runtime import leases
from heatcast.runtime.cluster import ray_map
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.holdings import Holdings, days_between
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.planning.inference import open_for, plan_inference
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import history_hours


@dataclass(frozen=True)
class Hindcast:
    """What one run was asked for. The model is resolved already, since jobs cannot reach MLflow."""

    experiment: Experiment
    model: Registered
    today: dt.date
    first: dt.date | None = None
    last: dt.date | None = None


class Due(Config):
    inferences: dict[dt.date, steps.Inference]
    lacking_data: list[dt.date]


class _Survey:
    def __init__(self, hindcast: Hindcast) -> None:
        self.hindcast, self.config = hindcast, hindcast.experiment.hindcast
        self.opened = open_for(hindcast.experiment, hindcast.model)
        self.holdings = Holdings(*self.opened, hindcast.today, ray_map)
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

    def prepared(self, day: dt.date) -> steps.Inference:
        """The day's forecast, from a store that ends on that day."""
        model = self.hindcast.model
        start = self.holdings.start_on(day, self.config.hour).astype("datetime64[s]").item()
        plan = plan_inference(self.hindcast.experiment.with_("forecast", starts=(start,)), model, self.opened)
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
            made = steps.forecast(inference)
            leases.check(strict=True)
            classifier = classifier_uri if inference.products.enabled else None
            ledger.write(day, Day(model=model, inference=inference, made=made, classifier_uri=classifier))
