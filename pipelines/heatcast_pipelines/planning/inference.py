"""Plans a forecast by a registered ensemble, from a stretch of any source that has its variables."""

from dataclasses import dataclass

import numpy as np

from heatcast.config import chosen
from heatcast.data.analysis import Analysis
from heatcast.data.derived import ingredients
from heatcast.data.recipe import DataConfig
from heatcast.data.splits import Period
from heatcast.errors import UserError
from heatcast.times import DAY, hours
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.data import open_data, present_static, present_variables
from heatcast_pipelines.planning.forecast import plan_forecast
from heatcast_pipelines.planning.plan import check_reachable
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import Calendar, forecast_starts, history_hours
from heatcast_serving.products.counting import LEAD_UP_DAYS, daily_climates
from heatcast_serving.scoring.stage import history_for
from heatcast_training.saved import SavedModel


@dataclass(frozen=True)
class InferencePlan:
    experiment: Experiment  # its `data` covers only the days that the starts need
    analysis: Analysis
    model: Registered
    notes: list[str]


def open_for(experiment: Experiment, model: Registered) -> tuple[DataConfig, Analysis]:
    """The experiment's source, or else the ensemble's own, read by the recipe that the ensemble was trained with."""
    trained, own = model.ensemble.trained_on, experiment.data
    changes = (
        {"sources": own.sources, "names": own.names, "units": own.units, "label": own.label}
        if own.sources
        else {}
    )
    recipe = trained.recipe.model_copy(update={**changes, "period": None, "skip_absent": False})
    check_reachable(experiment, *recipe.sources)
    recipe, analysis = open_data(recipe)
    if not analysis.grid.matches(trained.source_grid) or analysis.is_daily != trained.is_daily:
        kinds = ["daily" if daily else "instantaneous" for daily in (trained.is_daily, analysis.is_daily)]
        raise UserError(
            f"{model.version} was trained on {kinds[0]} values on a {trained.source_grid}, "
            f"but the source has {kinds[1]} values "
            f"on a {analysis.grid}. Give a source like the first, or fine-tune the model on this one."
        )
    present_variables(recipe, analysis, [], check_values=False)
    return recipe.model_copy(
        update={"static": present_static(recipe.model_copy(update={"skip_absent": True}), analysis)}
    ), analysis


def plan_inference(
    experiment: Experiment, model: Registered, opened: tuple[DataConfig, Analysis] | None = None
) -> InferencePlan:
    ensemble, (recipe, analysis) = model.ensemble, opened or open_for(experiment, model)
    layout, targets = SavedModel(ensemble.checkpoints[0].uri).spec, chosen(recipe.targets)
    variables = targets if experiment.forecast.variables == "auto" else experiment.forecast.variables
    for name in variables:
        if not ingredients(name, ensemble.outputs) or (
            "_daily_" in name and name.split("_daily_")[0] not in targets
        ):
            raise UserError(
                f"{model.version} cannot forecast {name}. It predicts {', '.join(ensemble.outputs)}."
            )
    products = experiment.products
    has_products = (
        products.enabled and "t2m" in variables and set(daily_climates(targets)) <= set(recipe.daily)
    )
    has_products = has_products and experiment.forecast.every_hours in ("auto", analysis.step_hours)
    if has_products and not {*products.percentiles, products.heatwave_percentile} <= set(recipe.percentiles):
        raise UserError(
            f"{model.version} holds only the percentiles {recipe.percentiles}. Choose from those in `products`."
        )
    experiment = experiment.with_("forecast", variables=variables, perturbation=ensemble.perturbation).with_(
        "products", enabled=has_products
    )
    notes = [f"Data: {recipe.label or analysis.source.data_kind}; model: {model.version}"]
    calendar = Calendar(
        analysis.times, np.ones(len(analysis.times), dtype=bool), chosen(recipe.splits), analysis.step_hours
    )
    experiment = plan_forecast(experiment, layout, len(ensemble.checkpoints), calendar, analysis.grid, notes)
    history = max(history_for(experiment.scores, layout), history_hours(layout, experiment.forecast))
    starts = forecast_starts(calendar, layout, experiment.forecast, history)
    first = starts[0] - hours(max(history, 24 * (LEAD_UP_DAYS if has_products else 1)))
    if experiment.model_climate.enabled:  # its reforecasts start in earlier years
        first = analysis.times[0]
    last = starts[-1] + DAY * (
        365 if "free_run" in experiment.scores.diagnostics else experiment.forecast.days
    )
    recipe = recipe.model_copy(update={"period": Period.spanning(np.array([first, last]))})
    return InferencePlan(experiment.model_copy(update={"data": recipe}), analysis, model, notes)
