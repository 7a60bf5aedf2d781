"""Chooses the periods of a record: for training, validation and testing, and for the climate."""

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.climate.trend import is_long_enough
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period, Splits, automatic_splits, seasons, within

_YEARS_FOR_EACH_TEST_YEAR, _YEARS_FOR_EACH_VALIDATION_YEAR = 6, 12


def with_periods(recipe: DataConfig, times: Array, window_days: int) -> DataConfig:
    """Automatic periods are each long enough for a window of so many days."""
    years = len(seasons(times)) if recipe.splits == "auto" else 0
    test_years, validation_years = (
        max(1, years // years_for_each) if count == "auto" else count
        for count, years_for_each in (
            (recipe.test_years, _YEARS_FOR_EACH_TEST_YEAR),
            (recipe.validation_years, _YEARS_FOR_EACH_VALIDATION_YEAR),
        )
    )
    splits = recipe.splits
    if splits == "auto":
        splits = automatic_splits(
            times,
            window_days,
            test_seasons=test_years,
            validation_seasons=validation_years,
            train_seasons=recipe.train_years,
        )
    splits = _with_recent_climate(chosen(splits), times, recipe.climate_years)

    harmonics, climate_times = recipe.harmonics, times[within(splits.periods("climatology"), times)]
    may_rise = recipe.long_climate_harmonics is not None and "harmonics" not in recipe.model_fields_set
    return recipe.model_copy(
        update={
            "splits": splits,
            "test_years": test_years,
            "validation_years": validation_years,
            "harmonics": recipe.long_climate_harmonics
            if may_rise and is_long_enough(climate_times)
            else harmonics,
            "climate_years": None,
            "long_climate_harmonics": None,
        }
    )


def _with_recent_climate(splits: Splits, times: Array, years: int | None) -> Splits:
    """In a warming climate, thresholds from early years would be passed too often."""
    trained_times = times[within(splits.train, times)]
    if splits.climatology or not years or not len(trained_times):
        return splits
    by_year = seasons(trained_times)
    if len(by_year) <= years:
        return splits
    first = Period.spanning(by_year[-years]).first
    recent = [
        Period(first=max(first, period.first), last=period.last)
        for period in splits.train
        if period.last >= first
    ]
    return splits.model_copy(update={"climatology": tuple(recent)})
