"""Fits the `forecast` section to a model and a record."""

import math

from heatcast.config import chosen
from heatcast.errors import UserError
from heatcast.heat.variables import warned_of
from heatcast.sphere.cropping import cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import RegionSet
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.times import label
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.products import check_products, check_temperatures
from heatcast_serving.config import ForecastConfig
from heatcast_serving.engine.request import lead_hours_of
from heatcast_serving.engine.starts import Calendar, forecast_starts
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.products.definitions.layers import ProductSet, extremes_among
from heatcast_serving.scoring.stage import LAGGED_MEMBERS, history_for
from heatcast_training.spec import NetworkLayout

MAX_MEMBERS = 1_000_000
_SUMMARY_FIELDS = 8


def output_bytes(config: ForecastConfig, members: int, starts: int, grid: LatLonGrid, step_hours: int) -> int:
    """Before compression."""
    fields = (
        members
        if config.output == "members"
        else len(DISTRIBUTION_LEVELS) + len(config.quantiles) + _SUMMARY_FIELDS
    )
    cells = math.prod(cropped(grid, config.region).grid.shape)
    return 4 * fields * starts * len(lead_hours_of(config, step_hours)) * len(config.variables) * cells


def _fitted_to_direct_model(experiment: Experiment, layout: NetworkLayout) -> ForecastConfig:
    config, diagnostics = experiment.forecast, experiment.scores.diagnostics
    if config.perturbation.method == "bred":  # breeding needs a model that predicts its own inputs
        noise = config.perturbation.model_copy(update={"method": "noise"})
        config = config.model_copy(update={"perturbation": noise})
    # A lagged member starts earlier, so it uses up some of the model's leads.
    lags = config.vectors - 1 if config.perturbation.method == "lagged" else 0
    if "lagged" in diagnostics:
        lags = max(lags, LAGGED_MEMBERS - 1)
    reach_days = (layout.output_hours[-1] - lags * layout.step_hours) // 24
    if config.days > reach_days or "free_run" in diagnostics:
        raise UserError(
            f"This model forecasts {reach_days} days ahead at most, so it has no free run. "
            "Lower forecast.days, or raise model.output_times."
        )
    return config


def plan_forecast(
    experiment: Experiment,
    layout: NetworkLayout,
    checkpoints: int,
    calendar: Calendar,
    grid: LatLonGrid,
    notes: list[str],
) -> Experiment:
    """Checks the starts, the size, the regions and the warning rules, and adds the forecast's line to the notes."""
    check_temperatures(experiment)
    if experiment.forecast.perturbation.method == "learned" and not layout.model.noise_km:
        bred = experiment.forecast.perturbation.model_copy(update={"method": "bred"})
        experiment = experiment.with_("forecast", perturbation=bred)
    config = (
        _fitted_to_direct_model(experiment, layout) if layout.model.task == "direct" else experiment.forecast
    )
    starts = forecast_starts(calendar, layout, config, history_for(experiment.scores, layout))
    if "tails" in experiment.scores.diagnostics and config.output != "members":
        raise UserError("The diagnostic 'tails' needs every member. Set forecast.output to members.")
    if config.starts == "auto":
        config = config.model_copy(update={"starts": len(starts)})
    members = len(Roster(checkpoints, config.vectors, config.perturbation.method))
    size = output_bytes(config, members, len(starts), grid, layout.step_hours)
    if size > 1e9 * config.max_output_gb or members > MAX_MEMBERS:
        raise UserError(
            f"The forecast would have {members:,} members and fill {size / 1e9:,.1f} GB. "
            f"The limits are {MAX_MEMBERS:,} and forecast.max_output_gb ({config.max_output_gb:g}). "
            "Set forecast.output to summary, or ask for less."
        )
    window = cropped(grid, config.region).grid
    RegionSet.of(experiment.scores.regions, window)  # refuses a region that is unreadable or empty
    if experiment.products.enabled:
        RegionSet.of(experiment.products.regions, window)
        variables = warned_of(chosen(config.variables))
        extremes = extremes_among(chosen(config.variables), layout.step_hours == 24)
        check_products(
            ProductSet(
                experiment.products, variables, config.days, 24 // layout.step_hours, extremes=extremes
            )
        )
    notes.append(
        f"Forecast: {members} members ({config.perturbation.method}) for {config.days} days, "
        f"from {len(starts)} starts, {label(starts[0])} to {label(starts[-1])}; "
        f"stores {config.output} of {', '.join(config.variables)}"
    )
    return experiment.model_copy(update={"forecast": config})
