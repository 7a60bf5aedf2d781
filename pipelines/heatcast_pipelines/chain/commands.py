"""The list of stages for each kind of plan."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from heatcast.config import chosen
from heatcast.data.preparing.analysis import Analysis
from heatcast.parallel import serial_map
from heatcast_pipelines.chain.classifier import ScoreClassifiers, TrainClassifier
from heatcast_pipelines.chain.delivery import Delivery, delivery_stages, published
from heatcast_pipelines.chain.forecasting import Forecast, ModelClimate, Replay
from heatcast_pipelines.chain.outlook import outlook_chain as outlook_chain
from heatcast_pipelines.chain.stage import AnyStage, Chain, ChainStage, Given, Launcher
from heatcast_pipelines.chain.training import (
    Calibrate,
    Prepare,
    Train,
    VersionedEnsemble,
    checkpoint_name,
    days_before,
)
from heatcast_pipelines.planning.data import calendar_for
from heatcast_pipelines.planning.fields import calendar_of, layout_of
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.planning.plan import Plan, Until
from heatcast_pipelines.planning.sizing.forecasting import Forecasting
from heatcast_pipelines.running import registry
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.stored_forecast import StoredForecast
from heatcast_training.spec import Checkpoint


def _stage_name(kind: str, round_number: int) -> str:
    """Rounds are counted from 0. Those after the first are fine-tunes."""
    if not round_number:
        return kind
    return f"fine-tune {round_number}" if kind == "train" else f"{kind} for fine-tune {round_number}"


def _rounds(plan: Plan, until: Until) -> tuple[list[AnyStage], Prepare, ChainStage[Sequence[Checkpoint]]]:
    """The stages of all rounds, and those that give the last one's store and checkpoints."""
    stages: list[AnyStage] = []
    stores: dict[str, Prepare] = {}
    parents: ChainStage[Sequence[Checkpoint]] = Given(plan.parents)
    for number, planned in enumerate(plan.rounds):
        experiment, name = planned.experiment, _stage_name("train", number)
        if (recipe := experiment.data.model_dump_json()) not in stores:
            stores[recipe] = Prepare(
                _stage_name("prepare", number),
                experiment.data,
                planned.analysis,
                is_announced=until == "prepare",
            )
            stages.append(stores[recipe])
        store, registered_as = stores[recipe], checkpoint_name(plan, number)
        if until == "prepare" or not experiment.trains:
            continue
        if not experiment.is_classifier:
            stages.append(parents := Train(name, planned, store, parents, registered_as))
            continue
        is_fine_tune = number or plan.parents
        if is_fine_tune and until != "train" and experiment.classifier.compare_without_transfer:
            first_schedule = plan.rounds[0].experiment.training
            stages.append(
                TrainClassifier(f"{name} without transfer", planned, first_schedule, store, Given(()))
            )
        registered_as, is_last = registered_as.removesuffix("-checkpoint"), planned is plan.rounds[-1]
        parents = TrainClassifier(name, planned, experiment.training, store, parents, registered_as, is_last)
        stages.append(parents)
    return stages, store, parents


def _from_forecast_on(
    forecasting: Forecasting,
    store: ChainStage[str],
    model: ChainStage[VersionedEnsemble],
    *,
    scored: bool,
    observed: Prepare | None = None,
    **delivered_as: Any,
) -> Iterator[AnyStage]:
    experiment, classifier_uri = registry.with_classifier(forecasting.experiment)
    forecasting = replace(forecasting, experiment=experiment)
    forecast: ChainStage[StoredForecast] = Forecast(forecasting, store, model, observed=observed)
    yield from filter(None, [observed, forecast])
    if experiment.model_climate.enabled:
        yield (forecast := ModelClimate(forecasting, forecast))
    scores = experiment.scores if scored and forecasting.has_truth else None
    delivery = Delivery(
        experiment.name,
        experiment.products,
        scores,
        classifier_uri,
        is_reported=True,
        notify=experiment.notify,
    )
    yield from delivery_stages(forecast, replace(delivery, **delivered_as), forecasting.size)


def run_chain(plan: Plan, until: Until = "report", out: str | None = None) -> Chain:
    final, analysis = plan.experiment, plan.rounds[-1].analysis
    stages, store, checkpoints = _rounds(plan, until)
    if final.is_classifier and until in ("forecast", "report"):
        trained = [stage for stage in stages if isinstance(stage, TrainClassifier)]
        stages.append(ScoreClassifiers(final.name, trained))
    elif not final.is_classifier and until != "prepare":
        layout, calendar = layout_of(final, analysis), calendar_of(final, analysis)
        forecasting = Forecasting(
            final, layout, final.training.checkpoints, calendar, analysis.grid, final.calibration.enabled
        )
        stages.append(model := Calibrate(forecasting, analysis, store, checkpoints))
        if until != "train":
            stages += _from_forecast_on(forecasting, store, model, scored=until == "report")
    return Chain(published(stages, out), plan.notes, final.execution, out)


def fitted_to_disk(plan: Plan, until: Until = "report", out: str | None = None) -> tuple[Plan, Chain]:
    """The plan and its chain. With `forecast.fit_disk`, the starts are cut by thirds until the disk holds them."""
    chain, forecast = run_chain(plan, until, out), plan.experiment.forecast
    if not (forecast.fit_disk and isinstance(forecast.starts, int)) or plan.experiment.is_classifier:
        return plan, chain
    starts, fitted = forecast.starts, plan
    while starts > 1 and chain.estimate.fills_disk:
        starts = 2 * starts // 3
        last = replace(plan.rounds[-1], experiment=plan.experiment.with_("forecast", starts=starts))
        note = f"The disk is too small for {forecast.starts} starts, so the forecast has {starts}."
        fitted = replace(plan, rounds=[*plan.rounds[:-1], last], notes=[*plan.notes, note])
        chain = run_chain(fitted, until, out)
    return fitted, chain


def trial_chain(plan: Plan) -> Chain:
    """A trial of a search trains one checkpoint."""
    (planned,) = plan.rounds
    single = replace(planned, experiment=planned.experiment.with_("training", checkpoints=1))
    stages, _, _ = _rounds(replace(plan, rounds=[single]), "train")
    return Chain(stages, plan.notes, planned.experiment.execution)


def window_of(plan: InferencePlan) -> Prepare:
    """Prepares the days that the plan's starts need, with the ensemble's own climate."""
    return Prepare("prepare", plan.experiment.data, plan.analysis, f"{plan.model.uri}/climate")


def _engine_inputs(plan: InferencePlan) -> tuple[Forecasting, Prepare, Given[VersionedEnsemble]]:
    ensemble, recipe = plan.model.ensemble, plan.experiment.data
    calendar = calendar_for(Analysis(plan.analysis.source, recipe), chosen(recipe.splits))
    forecasting = Forecasting(
        plan.experiment,
        plan.model.layout,
        len(ensemble.checkpoints),
        calendar,
        plan.analysis.grid,
        bool(ensemble.corrections),
    )
    return forecasting, window_of(plan), Given(VersionedEnsemble(ensemble, str(plan.model.version)))


def inference_chain(
    plan: InferencePlan, out: str | None = None, *, scored: bool = True, **delivered_as: Any
) -> Chain:
    """A forecast by a registered ensemble. `delivered_as` changes fields of its `Delivery`."""
    forecasting, store, model = _engine_inputs(plan)
    observed = days_before(plan.observed)
    stages = [
        store,
        *_from_forecast_on(forecasting, store, model, scored=scored, observed=observed, **delivered_as),
    ]
    return Chain(published(stages, out), plan.notes, plan.experiment.execution, out)


def replay_chain(plan: InferencePlan, member: int, out: str) -> Chain:
    """A member is replayed in the command's own process, wherever the experiment runs."""
    forecasting, store, model = _engine_inputs(plan)
    stages = [store, Replay(forecasting, store, model, member)]
    return Chain(published(stages, out), plan.notes, out=out, has_services=False)


def request_for(plan: InferencePlan) -> ForecastRequest:
    """Prepares the plan's days in this process, for a caller that runs the engine itself."""
    store_uri = window_of(plan).run(Launcher(serial_map))
    return Inference.of(plan.experiment, store_uri, plan.model.ensemble).request
