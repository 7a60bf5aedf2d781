"""Sizes a whole command: its stages in order, less what is done already."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from heatcast.config import chosen
from heatcast.data.preparing.analysis import Analysis
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.planning.data import calendar_for
from heatcast_pipelines.planning.fields import calendar_of, layout_of
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.planning.plan import Plan, Until
from heatcast_pipelines.planning.sizing import results
from heatcast_pipelines.planning.sizing.done import FinishedStages, done_in_inference, done_in_run, stage_name
from heatcast_pipelines.planning.sizing.estimate import RunEstimate
from heatcast_pipelines.planning.sizing.forecasting import (
    Forecasting,
    calibration_needs,
    forecast_needs,
    model_climate_needs,
    replay_needs,
)
from heatcast_pipelines.planning.sizing.machine import Machine
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.preparing import ensemble_climate_bytes, prepare_needs
from heatcast_pipelines.planning.sizing.training import classifier_needs, training_needs


def _remaining(needs: ResourceNeeds, found: FinishedStages) -> ResourceNeeds:
    return needs.done() if found.done[needs.stage] else needs.resumed(found.begun_bytes[needs.stage])


def _rounds(plan: Plan, until: Until, found: FinishedStages) -> Iterator[ResourceNeeds]:
    recipes = []
    for number, own in enumerate(plan.rounds):
        experiment, name = own.experiment, stage_name("train", number)
        if experiment.data not in recipes:
            recipes.append(experiment.data)
            yield _remaining(
                prepare_needs(stage_name("prepare", number), experiment.data, own.analysis), found
            )
        if until == "prepare" or not experiment.trains:
            continue
        if experiment.is_classifier:
            has_parent = number or plan.parents
            if has_parent and until != "train" and experiment.classifier.compare_without_transfer:
                from_scratch = classifier_needs(
                    f"{name} without transfer", own, plan.rounds[0].experiment.training
                )
                yield _remaining(from_scratch, found)
            yield _remaining(classifier_needs(name, own, experiment.training), found)
        else:
            left = experiment.training.checkpoints - found.done[name]
            needs = training_needs(name, own, left)
            yield needs.resumed(found.begun_bytes[name]) if left else needs.done()


def _from_forecast_on(own: Forecasting, *, scored: bool) -> Iterator[ResourceNeeds]:
    yield forecast_needs(own)
    if own.experiment.model_climate.enabled:
        yield model_climate_needs(own)
    if scored and own.has_truth:
        yield results.score_needs(own)
    if own.experiment.products.enabled:
        yield results.products_needs(own)
        yield results.export_needs(own)
    if scored and own.has_truth:
        yield results.report_needs(own)


def _published(
    stages: Sequence[ResourceNeeds], found: FinishedStages, out: str | None
) -> list[ResourceNeeds]:
    publishing = [results.publish_needs(stages, found, out)] if out else []
    return [*(_remaining(needs, found) for needs in stages), *publishing]


def estimate_run(plan: Plan, until: Until = "report", out: str | None = None) -> RunEstimate:
    found, final, analysis = done_in_run(plan), plan.experiment, plan.rounds[-1].analysis
    stages = list(_rounds(plan, until, found))
    later: list[ResourceNeeds] = []
    if final.is_classifier:
        if until in ("forecast", "report"):
            trained = [classifier_needs("", own, own.experiment.training) for own in plan.rounds]
            later.append(results.classifier_score_needs(trained))
    elif until != "prepare":
        layout, calendar = layout_of(final, analysis), calendar_of(final, analysis)
        own = Forecasting(
            final, layout, final.training.checkpoints, calendar, analysis.grid, final.calibration.enabled
        )
        later.append(calibration_needs(own, ensemble_climate_bytes(final.data, analysis)))
        if until != "train":
            later += _from_forecast_on(own, scored=until == "report")
    return RunEstimate(
        plan.notes, [*stages, *_published(later, found, out)], final.execution, Machine.here(), out
    )


def fitted_to_disk(plan: Plan, until: Until = "report", out: str | None = None) -> tuple[Plan, RunEstimate]:
    """The plan and its estimate. With `forecast.fit_disk`, the starts are cut by thirds until the disk holds them."""
    estimate, forecast = estimate_run(plan, until, out), plan.experiment.forecast
    if not (forecast.fit_disk and isinstance(forecast.starts, int)) or plan.experiment.is_classifier:
        return plan, estimate
    starts, fitted = forecast.starts, plan
    while starts > 1 and estimate.fills_disk:
        starts = 2 * starts // 3
        last = replace(plan.rounds[-1], experiment=plan.experiment.with_("forecast", starts=starts))
        note = f"The disk is too small for {forecast.starts} starts, so the forecast has {starts}."
        fitted = replace(plan, rounds=[*plan.rounds[:-1], last], notes=[*plan.notes, note])
        estimate = estimate_run(fitted, until, out)
    return fitted, estimate


def estimate_trial(plan: Plan) -> RunEstimate:
    """A trial of a search trains one checkpoint."""
    (own,) = plan.rounds
    one = replace(own, experiment=own.experiment.with_("training", checkpoints=1))
    plan = replace(plan, rounds=[one])
    stages = list(_rounds(plan, "train", done_in_run(plan)))
    return RunEstimate(plan.notes, stages, own.experiment.execution, Machine.here())


def _window(plan: InferencePlan) -> tuple[ResourceNeeds, Forecasting]:
    """Preparing the days that the starts need, and the forecast from them."""
    experiment, ensemble, recipe = plan.experiment, plan.model.ensemble, plan.experiment.data
    analysis = Analysis(plan.analysis.source, recipe)
    calendar = calendar_for(analysis, chosen(recipe.splits))
    own = Forecasting(
        experiment,
        plan.model.layout,
        len(ensemble.checkpoints),
        calendar,
        analysis.grid,
        bool(ensemble.corrections),
    )
    return prepare_needs("prepare", recipe, analysis, fits_climate=False), own


def estimate_inference(plan: InferencePlan, out: str | None = None, *, scored: bool = True) -> RunEstimate:
    preparing, own = _window(plan)
    stages = _published([preparing, *_from_forecast_on(own, scored=scored)], done_in_inference(plan), out)
    return RunEstimate(plan.notes, stages, plan.experiment.execution, Machine.here(), out)


def estimate_replay(plan: InferencePlan, out: str) -> RunEstimate:
    """A member is replayed in the command's own process, wherever the experiment runs."""
    preparing, own = _window(plan)
    stages = _published([preparing, replay_needs(own)], done_in_inference(plan), out)
    return RunEstimate(plan.notes, stages, ExecutionConfig(), Machine.here(has_services=False), out)
