"""The stages of one event's case: its forecasts, their products, and the page."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing.stage import NO_CLIMATE
from heatcast.errors import UserError
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.chain.delivery import Delivery, Products, Publish
from heatcast_pipelines.chain.forecasting import Forecast
from heatcast_pipelines.chain.records import attach_report
from heatcast_pipelines.chain.stage import AnyStage, Chain, ChainStage, Given, Launcher, Outcome
from heatcast_pipelines.chain.training import Prepare
from heatcast_pipelines.planning.case import OutlookCasePlan
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import ForecastSize
from heatcast_pipelines.running import steps
from heatcast_serving.engine.starts import Calendar, history_hours
from heatcast_serving.report.case.definition import CASE_FILES, PAGE_FILE, Case, IssuedForecast
from heatcast_serving.report.sizes import case_memory_bytes

_CASE_BYTES = 600_000


class CaseForecast(Forecast):
    """It leaves out a start that falls on a gap, which only the prepared store shows. It is not published."""

    def inference(self) -> steps.Inference:
        inference = super().inference()
        config, calendar = inference.forecast, Calendar.of(shared_store(inference.store_uri))
        usable = calendar.anchors(calendar.usable, -history_hours(self.forecasting.layout, config), 0)
        assert isinstance(config.starts, tuple)
        if not (starts := sorted({*config.starts} & {*usable.astype("datetime64[s]").tolist()})):
            raise UserError(
                "The source has a gap at every start before the event, so there is no forecast of it."
            )
        return inference.model_copy(update={"forecast": config.model_copy(update={"starts": tuple(starts)})})

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        """A run's results in the same folder stay."""


class CaseProducts(Products):
    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        """The API is not told, or its page would open on a past event."""


@dataclass
class CaseStudy(ChainStage[tuple[str, list[str]]]):
    """Gives the folder of the page and the tables, and the verdict."""

    case: Case
    products: Sequence[Products]
    truth: ChainStage[str] | None = None

    @cached_property
    def needs(self) -> ResourceNeeds:
        sizes = [stage.size for stage in self.products]
        return ResourceNeeds(
            "case",
            host_bytes=max(case_memory_bytes(size.product_set, size.shape, size.members) for size in sizes),
            workers=1,
            read_bytes=sum(4 * size.values(size.members) for size in sizes),
            written_bytes=2 * _CASE_BYTES,  # MLflow keeps a copy
            result_file_bytes=_CASE_BYTES,
        )

    def run(self, launcher: Launcher) -> tuple[str, list[str]]:
        issued = [
            IssuedForecast(
                forecast=stage.forecast.result, config=stage.delivery.products, products_uri=stage.result
            )
            for stage in self.products
        ]
        case = self.case.model_copy(update={"truth_uri": self.truth.result if self.truth else None})
        return launcher.step(steps.case, case, issued)

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        folder, lines = self.result
        outcome.lines += lines
        outcome.outputs |= {name: f"{folder}/{name}" for name in reversed(CASE_FILES)}
        if run := launcher.tracked:
            attach_report(run, outcome.outputs[PAGE_FILE])


def _with_study(stages: Sequence[AnyStage], study: CaseStudy, out: str | None) -> list[AnyStage]:
    return [*stages, *study.products, study, *([Publish([study], out)] if out else [])]


def case_chain(plan: InferencePlan, case: Case, out: str | None) -> Chain:
    experiment = plan.experiment
    chain = inference_chain(
        replace(plan, experiment=experiment.with_("products", enabled=False)), scored=False
    )
    *earlier, usual = chain.stages
    assert isinstance(usual, Forecast)
    forecasting = replace(usual.forecasting, experiment=experiment)
    forecast = CaseForecast(forecasting, usual.store, usual.model)
    products = CaseProducts(Delivery(experiment.name, experiment.products), forecast, forecasting.size)
    return replace(chain, stages=_with_study([*earlier, forecast], CaseStudy(case, [products]), out), out=out)


def outlook_case_chain(plan: OutlookCasePlan, out: str | None) -> Chain:
    """The products are found done, unless they were cleaned away."""
    truth = Prepare("truth", *plan.truth, NO_CLIMATE) if plan.truth else None
    products = [
        CaseProducts(Delivery(forecast.model, config), Given(forecast), ForecastSize.of(forecast, config))
        for forecast, config in plan.outlooks
    ]
    stages = _with_study([truth] if truth else [], CaseStudy(plan.case, products, truth), out)
    return Chain(stages, out=out, has_services=False)
