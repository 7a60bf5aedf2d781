"""Plans the stores that give a forecast from elsewhere its climate, and the days before its start."""

import datetime as dt
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.data.feeds.initial_state import recent_analyses
from heatcast.data.feeds.reader import Reader
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.saved_climate import SUFFIX, load_climate
from heatcast.data.prepared.splits import Period, Splits
from heatcast.data.prepared.store import shared_store
from heatcast.data.preparing.analysis import Analysis, open_analysis
from heatcast.errors import UserError
from heatcast.heat.variables import DANGER_KELVIN
from heatcast.runtime import storage
from heatcast.runtime.result_versions import raised
from heatcast.runtime.settings import Settings, without_password
from heatcast.sphere.area import area_shape, box_around, cell_degrees
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region
from heatcast.sphere.resampling import resampler
from heatcast.times import YEAR_DAYS, year_fraction
from heatcast_pipelines.experiments.loading import ERA5
from heatcast_pipelines.planning.data import open_data, present_static, present_variables
from heatcast_pipelines.planning.products import holds_daily_means
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import DAILY_LOWS, MEANS, daily_climates
from heatcast_serving.stored_forecast import StoredForecast

_ERA5_DAILY = "gs://weatherbench2/datasets/era5_daily/1959-2023_01_10-full_37-1h-0p25deg-chunk-1-s2s.zarr"
_ERA5_NAMES = {"2m_temperature_max": "tasmax", "2m_temperature_min": "tasmin"}
_ERA5_PERIOD = Period(first=dt.date(1991, 1, 1), last=dt.date(2020, 12, 31))
_ERA5_PERCENTILES = (
    75.0,
    90.0,
    95.0,
    97.5,
    98.0,
    99.0,
)  # so that a new criterion seldom means reading it again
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
    given = data.model_dump(include={"sources", "names", "units", "label", "period", "harmonics", "region"})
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
        has_lows = recipe.t2m_is_tasmax and DAILY_LOWS in analysis.variables
        recipe = recipe.model_copy(update={"variables": ("t2m", DAILY_LOWS) if has_lows else ("t2m",)})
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


def is_of_daily_means(forecast: StoredForecast, products: ProductsConfig) -> bool:
    return forecast.days_to_first_date is not None and products.daily_values == "means"


def _around_area(area: Region | None, grid: LatLonGrid, source_cell_degrees: float) -> Region | None:
    """What is read of a record. It is the same for every forecast that is no coarser than a degree."""
    if area is None:
        return None
    margin = max(1, math.ceil(cell_degrees(grid) - 1e-3)) + source_cell_degrees
    return Region(name="region", box=box_around(area_shape(area), margin))


def _cut_to_area(recipe: DataConfig, analysis: Analysis, area: Region | None, grid: LatLonGrid) -> DataConfig:
    region = recipe.region or _around_area(area, grid, cell_degrees(analysis.grid))
    return recipe.model_copy(update={"region": region})


def plan_climate(
    data: DataConfig,
    products: ProductsConfig,
    forecast: StoredForecast,
    notes: list[str],
    more_percentiles: Sequence[float] = (),
) -> tuple[DataConfig, Analysis]:
    is_means = is_of_daily_means(forecast, products)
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
        "percentiles": tuple(sorted(products.climate_percentiles | set(more_percentiles))),
    }
    recipe = _cut_to_area(recipe, analysis, products.area, forecast.grid).model_copy(update=chosen)
    notes.append(f"Climate: {recipe.label or analysis.source.data_kind}, {Period.spanning(analysis.times)}")
    return recipe, open_analysis(recipe)


@dataclass(frozen=True)
class PlannedClimate:
    """An outlook's climate: a record to prepare, or else a store that is there."""

    recipe: DataConfig
    analysis: Analysis | None = None
    store_uri: str | None = None
    kept_as: str | None = None  # the file that is to spare later runs the preparing


def _saved(uri: str, products: ProductsConfig, forecast: StoredForecast, notes: list[str]) -> PlannedClimate:
    store = shared_store(load_climate(uri))
    recipe, start = store.recipe, forecast.starts[:1]
    if not resampler(store.source_grid, forecast.grid).reaches_any_cell:
        raise UserError(
            f"{uri} is on a {store.source_grid}, which holds no cell of the forecast's {forecast.grid}."
        )
    if store.climate("t2m", "source").days_outside(start)[0] > _FARTHEST_SEASON_DAYS:
        raise UserError("The climate does not hold the season of this forecast. Give one that does.")
    if is_of_daily_means(forecast, products) != (store.spec.is_daily and MEANS in recipe.daily):
        raise UserError(
            f"Only one of {uri} and the forecast is of daily means. Give the record that it was made from."
        )
    if lacking := products.climate_percentiles - set(recipe.percentiles):
        held = ", ".join(f"{percentile:g}" for percentile in recipe.percentiles)
        raise UserError(
            f"{uri} lacks the percentile {min(lacking):g}. Choose from {held}, "
            "or give the record that it was made from."
        )
    period = Period(first=store.splits.train[0].first, last=store.splits.test[-1].last)
    notes.append(f"Climate: {recipe.label}, {period}, as saved in {uri}")
    return PlannedClimate(recipe, store_uri=store.uri)


def _era5(
    data: DataConfig, products: ProductsConfig, forecast: StoredForecast, notes: list[str]
) -> PlannedClimate:
    """It is read once for an area. From then on no run needs the network for it."""
    uri, period = os.environ.get("HEATCAST_ERA5_DAILY") or _ERA5_DAILY, data.period or _ERA5_PERIOD
    region, percentiles = (
        _around_area(products.area, forecast.grid, 0.25),
        sorted({*products.climate_percentiles, *_ERA5_PERCENTILES}),
    )
    key = fingerprint(
        uri,
        period,
        region,
        percentiles,
        data.harmonics,
        is_of_daily_means(forecast, products),
        raised("prepared"),
    )
    if storage.exists(kept_as := f"{Settings().storage_root}/climates/era5-{key}{SUFFIX}"):
        return _saved(kept_as, products, forecast, notes)
    progress.say(f"Climate: opening {without_password(uri)}")
    given = {
        "sources": (storage.absolute(uri),),
        "names": _ERA5_NAMES,
        "units": {},
        "period": period,
        "label": "ERA5's daily highs and lows",
    }
    recipe, analysis = plan_climate(
        data.model_copy(update=given), products, forecast, notes, _ERA5_PERCENTILES
    )
    decoded_bytes = 4 * len(recipe.variables) * len(analysis.times) * math.prod(analysis.source.grid.shape)
    notes.append(
        f"It will read {len(analysis.times):,} days of the whole map, which are {decoded_bytes / 1e9:.3g} GB "
        f"decoded, and keep those of the {analysis.grid}. That is done once."
        + ("" if region else " Set products.area to keep far less.")
    )
    return PlannedClimate(recipe, analysis, kept_as=kept_as)


def plan_outlook_climate(
    data: DataConfig, products: ProductsConfig, forecast: StoredForecast, notes: list[str]
) -> PlannedClimate:
    if data.sources == (ERA5,):
        return _era5(data, products, forecast, notes)
    if not any(source.endswith(SUFFIX) for source in data.sources):
        return PlannedClimate(*plan_climate(data, products, forecast, notes))
    if len(data.sources) > 1:
        raise UserError("A saved climate is whole, so it goes with no other --climate.")
    return _saved(data.sources[0], products, forecast, notes)


def plan_observed(
    data: DataConfig,
    products: ProductsConfig,
    grid: LatLonGrid,
    start: dt.datetime,
    *,
    is_means: bool = False,
) -> tuple[DataConfig, Analysis]:
    """The days of `data.sources` that a spell under way at the start can have begun on."""
    period = Period(first=start.date() - dt.timedelta(products.days_before + 2), last=start.date())
    return plan_record(
        data, grid, period, "--observed", "before the start", is_means=is_means, area=products.area
    )


def plan_record(
    data: DataConfig,
    grid: LatLonGrid,
    period: Period,
    role: str,
    which_days: str,
    *,
    is_means: bool,
    area: Region | None = None,
) -> tuple[DataConfig, Analysis]:
    """Some days of `data.sources`, to be stored with no climate. The two texts are for its errors."""
    recipe, analysis = _open_temperatures(data.model_copy(update={"period": None}), is_means, [], role)
    _require_reach(analysis, grid, role)
    if not period.contains(analysis.times).any():
        raise UserError(
            f"{role} holds {Period.spanning(analysis.times)}, and none of the days {which_days} ({period})."
        )
    recipe = _cut_to_area(recipe, analysis, area, grid).model_copy(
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
        uri = recent_analyses(reader, grid, start, products.days_before)
    except UserError as error:
        progress.say(f"The days before the start could not be fetched. {error}")
        return None
    return plan_observed(DataConfig(sources=(uri,)), products, grid, start) if uri else None
