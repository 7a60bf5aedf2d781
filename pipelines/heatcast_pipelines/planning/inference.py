"""Plans a forecast by a registered ensemble, from a stretch of any source that has its variables."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from heatcast.config import chosen
from heatcast.data.canonical.derived import ingredients
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError
from heatcast.times import DAY, hours
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.channels import usual_targets
from heatcast_pipelines.planning.data import calendar_for, open_data, present_static, present_variables
from heatcast_pipelines.planning.forecast import plan_forecast
from heatcast_pipelines.planning.hot_season import with_start_months
from heatcast_pipelines.planning.lineage import weights_rest_on
from heatcast_pipelines.planning.plan import check_reachable
from heatcast_pipelines.planning.products import fitted_products
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import Calendar, forecast_starts, history_hours
from heatcast_serving.products.counting.local_climate import LEAD_UP_DAYS
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import daily_climates
from heatcast_serving.scoring.stage import history_for
from heatcast_training.spec import NetworkLayout

Opened: TypeAlias = tuple[DataConfig, Analysis]


@dataclass(frozen=True)
class InferencePlan:
    experiment: Experiment  # its `data` covers only the days that the starts need
    analysis: Analysis
    model: Registered
    notes: list[str]
    observed: Opened | None = None  # the days before the start, where `analysis` is too short to hold them


def _with_source(recipe: DataConfig, experiment: Experiment) -> DataConfig:
    data = experiment.data
    sources = experiment.hindcast.sources or data.sources
    if not sources:
        return recipe
    return recipe.model_copy(
        update={"sources": sources, "names": data.names, "units": data.units, "label": data.label}
    )


def _kind(is_daily: bool) -> str:
    return "daily" if is_daily else "instantaneous"


def open_for(experiment: Experiment, model: Registered) -> Opened:
    """Opens the experiment's source, or else the ensemble's own, by the recipe that the ensemble was trained with."""
    trained = model.ensemble.trained_on
    recipe = _with_source(trained.recipe, experiment).model_copy(
        update={"period": None, "skip_absent": False}
    )
    if not (recipe.sources or recipe.planet):
        raise UserError(f"{model.version} needs a state to start from. Give --source, or --feed.")
    check_reachable(experiment, *recipe.sources)
    recipe, analysis = open_data(recipe)
    if not analysis.grid.matches(trained.source_grid) or analysis.is_daily != trained.is_daily:
        raise UserError(
            f"{model.version} was trained on {_kind(trained.is_daily)} values on a {trained.source_grid}, "
            f"but the source has {_kind(analysis.is_daily)} values on a {analysis.grid}. "
            "Give a source like the first, or fine-tune the model on this one."
        )
    present_variables(recipe, analysis, [], check_values=False)
    static = present_static(recipe.model_copy(update={"skip_absent": True}), analysis)
    return recipe.model_copy(update={"static": static}), analysis


def _variables(experiment: Experiment, model: Registered, targets: tuple[str, ...]) -> tuple[str, ...]:
    outputs = model.ensemble.outputs
    usual = targets or usual_targets(outputs)
    variables = usual if experiment.forecast.variables == "auto" else experiment.forecast.variables
    for name in variables:
        base, is_daily, _ = name.partition("_daily_")
        if not ingredients(name, outputs) or (is_daily and base not in targets):
            raise UserError(f"{model.version} cannot forecast {name}. It predicts {', '.join(outputs)}.")
    return variables


def _has_products(experiment: Experiment, model: Registered, recipe: DataConfig) -> bool:
    """Heat products need t2m at every step, and the climates that were fitted for them."""
    products, forecast = experiment.products, experiment.forecast
    has_climates = any(
        set(daily_climates(chosen(recipe.targets), config, chosen(recipe.step_hours))) <= set(recipe.daily)
        for config in (ProductsConfig(), ProductsConfig(estimate_highs=False))
    )
    has_every_step = forecast.every_hours in ("auto", recipe.step_hours)
    if not (
        products.enabled
        and "t2m" in forecast.variables
        and model.ensemble.has_climate
        and has_climates
        and has_every_step
    ):
        return False
    if not products.climate_percentiles <= set(recipe.percentiles):
        raise UserError(
            f"{model.version} holds only the percentiles {recipe.percentiles}. Choose from those in `products`."
        )
    return True


def _needed_period(experiment: Experiment, layout: NetworkLayout, calendar: Calendar) -> Period:
    """From the earliest time that a start looks back to, up to the last lead."""
    history = max(history_for(experiment.scores, layout), history_hours(layout, experiment.forecast))
    starts = forecast_starts(calendar, layout, experiment.forecast, history)
    lead_up_days = LEAD_UP_DAYS if experiment.products.enabled else 1
    first = starts[0] - hours(max(history, 24 * lead_up_days) + 24 * max(layout.model.memory_days, default=0))
    if experiment.model_climate.enabled:  # its reforecasts start in earlier years
        first = calendar.times[0]
    days = 365 if "free_run" in experiment.scores.diagnostics else experiment.forecast.days
    return Period.spanning(np.array([first, starts[-1] + days * DAY]))


def with_asked_perturbation(experiment: Experiment, model: Registered) -> Registered:
    """A calibrated ensemble keeps the perturbation that it was fitted with. A published one takes the experiment's."""
    if model.ensemble.has_climate:
        return model
    asked = experiment.forecast.perturbation
    method = "bred" if asked.method == "learned" else asked.method
    if method in ("bred", "noise") and not model.ensemble.errors_48h:
        raise UserError(
            f"{model.version} came without the amplitudes of its perturbations. Import it with their file, estimate "
            f"them from your data with `heatcast run EXPERIMENT --set pretrained={model.version}`, "
            "or set forecast.perturbation.method to none."
        )
    return replace(model, ensemble=model.ensemble.perturbed(**asked.model_dump() | {"method": method}))


def learnt_from(model: Registered) -> list[str]:
    """The kinds of data that its climate and its weights rest on."""
    return [model.ensemble.trained_on.data_kind, *weights_rest_on(model.ensemble.checkpoints)]


def plan_inference(experiment: Experiment, model: Registered, opened: Opened | None = None) -> InferencePlan:
    """Fits the experiment to the ensemble. `opened` saves opening the source again."""
    recipe, analysis = opened or open_for(experiment, model)
    model = with_asked_perturbation(experiment, model)
    ensemble, layout = model.ensemble, model.layout
    variables = _variables(experiment, model, chosen(recipe.targets))
    experiment = experiment.with_("forecast", variables=variables, perturbation=ensemble.perturbation)
    has_products = _has_products(experiment, model, recipe)
    if experiment.products.enabled and experiment.products.warnings != "auto" and not has_products:
        raise UserError(
            f"products.warnings cannot be issued: they need t2m at every step, and a climate of it in {model.version}. "
            "Check forecast.variables and forecast.every_hours, or set products.enabled to false."
        )
    experiment = experiment.with_("products", enabled=has_products)

    notes = [f"Data: {recipe.label or analysis.source.data_kind}; model: {model.version}"]
    if not ensemble.has_climate:
        notes.append(
            f"{model.without_climate} So this forecast is uncalibrated, with no scores or heat products."
        )
        experiment = experiment.with_("scores", diagnostics=()).with_("model_climate", enabled=False)
    experiment = with_start_months(experiment, analysis, notes)
    experiment = fitted_products(experiment, recipe, analysis, notes, *learnt_from(model))
    calendar = calendar_for(analysis, chosen(recipe.splits))
    experiment = plan_forecast(experiment, layout, len(ensemble.checkpoints), calendar, analysis.grid, notes)
    recipe = recipe.model_copy(update={"period": _needed_period(experiment, layout, calendar)})
    return InferencePlan(experiment.model_copy(update={"data": recipe}), analysis, model, notes)
