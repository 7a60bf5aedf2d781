"""Plans the stores that give a forecast from elsewhere its climate, and the days before its start."""

import datetime as dt

import numpy as np

from heatcast import progress
from heatcast.data.feeds.initial_state import recent_analyses
from heatcast.data.feeds.reader import Reader
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period, Splits
from heatcast.data.preparing.analysis import Analysis, open_analysis
from heatcast.errors import UserError
from heatcast.heat.variables import DANGER_KELVIN
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.resampling import resampler
from heatcast.times import YEAR_DAYS, year_fraction
from heatcast_pipelines.planning.data import open_data, present_static, present_variables
from heatcast_pipelines.planning.products import holds_daily_means
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import daily_climates
from heatcast_serving.stored_forecast import StoredForecast

_FEWEST_DAYS = 45
_STEP_HOURS = 6
_FARTHEST_SEASON_DAYS = 30


def _splits_of(days: list[dt.date]) -> Splits:
    """A store must have a validation and a test period. They get two days each, and nothing reads them."""

    def span(dates: list[dt.date]) -> tuple[Period]:
        return (Period(first=dates[0], last=dates[-1]),)

    return Splits(train=span(days[:-4]), validation=span(days[-4:-2]), test=span(days[-2:]))


def _all_for_the_climate(analysis: Analysis) -> Splits:
    days = sorted(set(analysis.times.astype("datetime64[D]").tolist()))
    if len(days) < _FEWEST_DAYS:
        raise UserError(
            f"The climate holds {len(days)} days, and {_FEWEST_DAYS} are the least. Give a longer record."
        )
    return _splits_of(days)


def _open_temperatures(
    data: DataConfig, is_means: bool, notes: list[str], role: str
) -> tuple[DataConfig, Analysis]:
    """A recipe of the heat variables on the source's own grid, with any gaps. `tasmax` serves for a daily t2m."""
    given = data.model_dump(include={"sources", "names", "units", "label", "period", "harmonics"})
    recipe = DataConfig(
        **given, variables=tuple(DANGER_KELVIN), static=("lsm",), skip_absent=True, has_gaps=True
    )
    recipe, analysis = open_data(recipe)
    if (
        "tasmax" in analysis.variables
        and not is_means
        and (analysis.is_daily or "t2m" not in analysis.variables)
    ):
        changes: dict[str, object] = {"t2m_is_tasmax": True, "step_hours": 24}
    elif is_means and not analysis.is_daily:
        changes = {"daily_mean": True}
    else:
        changes = {"step_hours": _STEP_HOURS} if _STEP_HOURS % analysis.step_hours == 0 else {}
    if changes:
        recipe, analysis = open_data(recipe.model_copy(update=changes))
    if "t2m" not in analysis.variables:
        raise UserError(f"{role} has neither t2m nor tasmax. It holds: {', '.join(analysis.variables[:20])}.")
    if holds_daily_means(recipe, analysis) and not is_means:
        raise UserError(
            f"{role} holds daily means, but the forecast is of daily highs. Give highs, or finer steps."
        )
    if is_means and analysis.source.fields["t2m"].pieces[0].statistic == "maximum":
        raise UserError(
            f"{role} holds daily highs, but the forecast is of daily means. Give means, or finer steps."
        )
    if analysis.is_daily:  # a day's highest heat index does not follow from daily values
        recipe = recipe.model_copy(update={"variables": ("t2m",)})
    held = present_variables(recipe, analysis, notes)
    return recipe.model_copy(update={"variables": held, "targets": held, "grid": "source"}), analysis


def _require_reach(analysis: Analysis, grid: LatLonGrid, role: str) -> None:
    if not resampler(analysis.grid, grid).reaches_any_cell:
        raise UserError(f"{role} is on a {analysis.grid}, which holds no cell of the forecast's {grid}.")


def _require_season(analysis: Analysis, start: dt.datetime) -> None:
    years_apart = np.abs(
        year_fraction(analysis.times) - year_fraction(np.array([start], dtype="datetime64[ns]"))
    )
    if YEAR_DAYS * np.minimum(years_apart, 1 - years_apart).min() > _FARTHEST_SEASON_DAYS:
        raise UserError("The climate does not hold the season of this forecast. Give one that does.")


def plan_climate(
    data: DataConfig, products: ProductsConfig, forecast: StoredForecast, notes: list[str]
) -> tuple[DataConfig, Analysis]:
    is_means = forecast.days_to_first_date is not None and products.daily_values == "means"
    recipe, analysis = _open_temperatures(data, is_means, notes, "The climate")
    splits = _all_for_the_climate(analysis)
    _require_reach(analysis, forecast.grid, "The climate")
    _require_season(analysis, forecast.start_times[0])
    is_of_highs = analysis.is_daily and not is_means
    chosen = {
        "daily": ("t2m_daily_max",)
        if is_of_highs
        else daily_climates(recipe.variables, products, analysis.step_hours),
        "static": present_static(recipe, analysis),
        "splits": splits,
        "percentiles": tuple(sorted({*products.percentiles, products.heatwave_percentile})),
    }
    recipe = recipe.model_copy(update=chosen)
    notes.append(f"Climate: {recipe.label or analysis.source.data_kind}, {Period.spanning(analysis.times)}")
    return recipe, open_analysis(recipe)


def plan_observed(
    data: DataConfig,
    products: ProductsConfig,
    grid: LatLonGrid,
    start: dt.datetime,
    *,
    is_means: bool = False,
) -> tuple[DataConfig, Analysis]:
    """The days of `data.sources` that a spell under way at the start can have begun on."""
    period = Period(first=start.date() - dt.timedelta(products.heatwave_days + 2), last=start.date())
    recipe, analysis = _open_temperatures(
        data.model_copy(update={"period": None}), is_means, [], "--observed"
    )
    _require_reach(analysis, grid, "--observed")
    if not period.contains(analysis.times).any():
        raise UserError(
            f"--observed holds {Period.spanning(analysis.times)}, and none of the days before the start ({period})."
        )
    recipe = recipe.model_copy(
        update={
            "period": period,
            "static": (),
            "splits": _splits_of([period.first + dt.timedelta(day) for day in range(6)]),
        }
    )
    return recipe, open_analysis(recipe)


def plan_observed_in_feed(
    reader: Reader, grid: LatLonGrid, start: dt.datetime, products: ProductsConfig
) -> tuple[DataConfig, Analysis] | None:
    """From the feed's earlier cycles, as far as its host still has them. The forecast does not depend on it."""
    try:
        uri = recent_analyses(reader, grid, start, products.heatwave_days)
    except UserError as error:
        progress.say(f"The days before the start could not be fetched. {error}")
        return None
    return plan_observed(DataConfig(sources=(uri,)), products, grid, start) if uri else None
