"""The stages that any stored forecast goes through: scores, products, exports, the bulletin and the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from heatcast import progress
from heatcast.verify.results import Scores
from heatcast_pipelines.chain.records import attach_report, headline, log_scores
from heatcast_pipelines.chain.stage import AnyStage, Chain, ChainStage, Given, Launcher, Outcome
from heatcast_pipelines.chain.stations import Correct, ScoreAtStations
from heatcast_pipelines.planning.sizing import results
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import ForecastSize
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.publish import RESULT_NAMES, has_results, publish
from heatcast_serving.api import catalogue
from heatcast_serving.config import ScoresConfig
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.notify import NotifyConfig
from heatcast_serving.products.delivery.issue import Issue, issue
from heatcast_serving.products.delivery.notify import notify
from heatcast_serving.products.making.shortcomings import GAP_KEYS
from heatcast_serving.products.stored import reading
from heatcast_serving.report.sizes import CURVES_FILE, MAPS_FILE
from heatcast_serving.stored_forecast import Role, StoredForecast


@dataclass(frozen=True)
class Delivery:
    """What is to become of a forecast. Planning has resolved and checked the settings."""

    name: str
    products: ProductsConfig
    scores: ScoresConfig | None = None  # without them it is not scored
    classifier_uri: str | None = None
    beside: StoredForecast | None = None  # to score on the same cases
    is_exported: bool = True
    is_reported: bool = False
    notify: NotifyConfig | None = None
    # Its id in the API, if that is not to come from its products.
    forecast_id: Callable[[StoredForecast], str | None] = lambda _: None


@dataclass
class _Delivering:
    delivery: Delivery
    forecast: ChainStage[StoredForecast]
    size: ForecastSize


@dataclass
class Score(_Delivering, ChainStage[str | None]):
    """Gives the folder of the scores, or None if the record holds none of the truth."""

    config: ScoresConfig

    @cached_property
    def needs(self) -> ResourceNeeds:
        return results.score_needs(self.size, self.config)

    def run(self, launcher: Launcher) -> str | None:
        if not self.forecast.result.has_truth:
            return None
        return launcher.step(steps.score, self.forecast.result, self.config, self.delivery.beside)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        if self.result is None:
            return
        outcome.scores_uri = self.result
        for name in ("scores.csv", "comparisons.csv", "diagnostics.zarr"):
            outcome.outputs[name] = f"{self.result}/{name}"
        if run := launcher.tracked:
            table = Scores(self.result).table()
            launcher.task("log scores", partial(log_scores, run, table, "ensemble"))
            for name in ("scores.csv", "comparisons.csv"):
                run.attach(outcome.outputs[name])
            outcome.lines[:0] = headline(table, self.forecast.result.data_kind)


@dataclass
class Products(_Delivering, ChainStage[str]):
    """Makes the products, and offers them in the API."""

    @cached_property
    def needs(self) -> ResourceNeeds:
        return results.products_needs(self.size)

    def run(self, launcher: Launcher) -> str:
        delivery = self.delivery
        return launcher.step(steps.products, self.forecast.result, delivery.products, delivery.classifier_uri)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        name, forecast = self.delivery.name, self.forecast.result
        forecast_id = self.delivery.forecast_id(forecast)
        entry = catalogue.add(name, forecast.model, self.result, outcome.scores_uri, forecast_id)
        outcome.forecast_id = entry.id
        lacking = reading.Products(self.result).metadata.unavailable
        for key in (key for key in GAP_KEYS if key in lacking):
            progress.say(lacking[key])


@dataclass
class Export(_Delivering, ChainStage[dict[str, str]]):
    products: ChainStage[str]

    @cached_property
    def needs(self) -> ResourceNeeds:
        return results.export_needs(self.size)

    def run(self, launcher: Launcher) -> dict[str, str]:
        return launcher.step(steps.export, self.products.result, self.delivery.products.exported_starts)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs |= self.result


@dataclass
class IssueWarnings(ChainStage[Issue]):
    """Writes the bulletin and the alerts, and sends what changed. It runs in the process that holds the secrets."""

    delivery: Delivery
    products: ChainStage[str]

    def run(self, launcher: Launcher) -> Issue:
        arguments = self.delivery.name, self.products.result, self.delivery.products.exported_starts
        return launcher.task("issue", partial(issue, *arguments))

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outcome.outputs |= self.result.outputs
        catalogue.note_issue(str(outcome.forecast_id), self.result.folder)
        for line in notify(self.result, self.delivery.notify) if self.delivery.notify else ():
            progress.say(line)


@dataclass
class Report(_Delivering, ChainStage[str | None]):
    scores: ChainStage[str | None]
    products: ChainStage[str] | None

    @cached_property
    def needs(self) -> ResourceNeeds:
        return results.report_needs(self.size)

    def run(self, launcher: Launcher) -> str | None:
        if (scores_uri := self.scores.result) is None:
            return None
        products_uri = self.products.result if self.products else None
        name, forecast, scores = self.delivery.name, self.forecast.result, self.delivery.scores
        regions = *self.delivery.products.regions, *(scores.regions if scores else ())
        return launcher.step(steps.report, name, forecast, scores_uri, products_uri, regions)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        if self.result:
            folder = self.result.rsplit("/", 1)[0]
            outcome.outputs |= {name: f"{folder}/{name}" for name in (CURVES_FILE, MAPS_FILE, "report.html")}
            attach_report(launcher.run, self.result)


@dataclass
class Publish(ChainStage[None]):
    """Copies the results of the earlier stages to the user's folder."""

    earlier: Sequence[AnyStage]
    out: str

    def remaining(self) -> ResourceNeeds:
        is_filled = has_results(self.out)
        copied = [stage.needs for stage in self.earlier if stage.needs and not (stage.is_done and is_filled)]
        return results.publish_needs(copied, self.out)

    def run(self, launcher: Launcher) -> None:
        """It has no result of its own."""

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outdated = RESULT_NAMES if "forecast.zarr" in outcome.outputs else ()
        launcher.task("publish", partial(publish, self.out, outcome.outputs, outdated))
        outcome.outputs = {name: f"{self.out}/{name}" for name in outcome.outputs}


def delivery_stages(
    forecast: ChainStage[StoredForecast], delivery: Delivery, size: ForecastSize, role: Role = "public"
) -> list[AnyStage]:
    """What is stored for comparison is only scored: it has no products, so nothing can publish it."""
    shared = delivery, forecast, size
    scores = Score(*shared, delivery.scores) if delivery.scores else None
    stations = delivery.scores and delivery.scores.stations
    at_stations = ScoreAtStations(forecast, stations, delivery.products) if stations else None
    has_products, corrected = delivery.products.enabled and role == "public", None
    if has_products and delivery.products.correction:
        corrected = Correct.of(forecast, delivery.products, size)
    of_products = (replace(delivery, products=corrected.products), corrected, size) if corrected else shared
    products = Products(*of_products) if has_products else None
    export = Export(*shared, products) if products and delivery.is_exported else None
    issued = IssueWarnings(delivery, products) if products and export else None
    report = Report(*shared, scores, products) if scores and delivery.is_reported else None
    return [stage for stage in (scores, at_stations, corrected, products, export, issued, report) if stage]


def deliver(forecast: StoredForecast, delivery: Delivery) -> Outcome:
    """Takes a forecast that is stored already through its stages, in this process."""
    size = ForecastSize.of(forecast, delivery.products)
    return Chain(delivery_stages(Given(forecast), delivery, size, forecast.role)).run(Launcher())


def published(stages: Sequence[AnyStage], out: str | None) -> list[AnyStage]:
    return [*stages, Publish(stages, out)] if out else list(stages)
