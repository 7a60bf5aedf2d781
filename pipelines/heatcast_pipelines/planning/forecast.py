"""Fits the `forecast` section to a model and a record."""

import math

from heatcast.errors import UserError, suggestion
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import RegionWeights
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.times import label
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.config import ForecastConfig
from heatcast_serving.engine.request import cropped, lead_hours_of
from heatcast_serving.engine.starts import Calendar, forecast_starts
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.products.counting import HEAT_VARIABLES
from heatcast_serving.scoring.stage import LAGGED_MEMBERS, history_for
from heatcast_training.spec import Layout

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


def plan_forecast(
    experiment: Experiment,
    layout: Layout,
    checkpoints: int,
    calendar: Calendar,
    grid: LatLonGrid,
    notes: list[str],
) -> Experiment:
    config = experiment.forecast
    if layout.model.task == "direct":
        if config.perturbation.method == "bred":  # breeding needs a model that predicts its own inputs
            config = config.model_copy(
                update={"perturbation": config.perturbation.model_copy(update={"method": "noise"})}
            )
        lags = config.vectors - 1 if config.perturbation.method == "lagged" else 0
        lags = max(lags, LAGGED_MEMBERS - 1 if "lagged" in experiment.scores.diagnostics else 0)
        reach = (layout.output_hours[-1] - lags * layout.step_hours) // 24
        if config.days > reach or "free_run" in experiment.scores.diagnostics:
            raise UserError(
                f"This model forecasts {reach} days ahead at most, so it has no free run. "
                "Lower forecast.days, or raise model.output_times."
            )
    starts = forecast_starts(calendar, layout, config, history_for(experiment.scores, layout))
    members = checkpoints * Roster(1, config.vectors, config.perturbation.method).per_checkpoint
    size = output_bytes(config, members, len(starts), grid, layout.step_hours)
    if size > 1e9 * config.max_output_gb or members > MAX_MEMBERS:
        raise UserError(
            f"The forecast would have {members:,} members and fill {size / 1e9:,.1f} GB. "
            f"The limits are {MAX_MEMBERS:,} and "
            f"forecast.max_output_gb ({config.max_output_gb:g}). Set forecast.output to summary, or ask for less."
        )
    window = cropped(grid, config.region).grid
    RegionWeights(experiment.scores.regions, window)
    if experiment.products.enabled:
        products = experiment.products
        RegionWeights(products.regions, window)
        known = [
            *products.probabilities(HEAT_VARIABLES),
            *(rule.product for rule in type(products)().warnings),
        ]
        for rule in products.warnings:
            if rule.product not in known or rule.level >= len(products.level_names):
                raise UserError(
                    f"products.warnings: level {rule.level} needs a name in level_names, "
                    f"and '{rule.product}' must be a product. {suggestion(rule.product, set(known))}"
                )
    notes.append(
        f"Forecast: {members} members ({config.perturbation.method}) for {config.days} days, "
        f"from {len(starts)} starts, "
        f"{label(starts[0])} to {label(starts[-1])}; stores {config.output} of {', '.join(config.variables)}"
    )
    return experiment.model_copy(update={"forecast": config})
