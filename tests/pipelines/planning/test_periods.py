"""What `quick` chooses for a long record, and for daily data."""

import numpy as np
import pytest
import xarray as xr

from heatcast.data.prepared.splits import describe
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import year_fraction
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.planning.plan import plan


@pytest.fixture(scope="module")
def sixty_years(tmp_path_factory):
    """Daily highs in the south, which peak in the middle of January."""
    times = np.arange("1951-01-01", "2011-01-01", dtype="M8[D]").astype("M8[ns]")
    grid = LatLonGrid.at(np.arange(-30.0, -22), np.arange(130.0, 138))
    highs = np.broadcast_to(
        30 + 8 * np.cos(2 * np.pi * (year_fraction(times) - 0.04)), (*grid.shape, len(times))
    )
    record = xr.Dataset({"tmax": ((*grid.dims, "time"), highs.astype("f4"), {"units": "degC"})}, grid.coords)
    record.assign_coords(time=times).to_netcdf(path := tmp_path_factory.mktemp("long") / "record.nc")
    return str(path)


def planned(name, source, *overrides):
    return plan(load(name, [str(source)], overrides)).experiment


def test_a_long_record_is_tested_on_a_sixth_of_its_years_every_six_days(sixty_years):
    experiment = planned("quick", sixty_years)
    splits = experiment.data.splits
    assert [describe(splits.periods(split)) for split in ("train", "climatology", "validation", "test")] == [
        "1951-01-01 to 1995-12-31",
        "1966-01-01 to 1995-12-31",
        "1996-01-01 to 2000-12-31",
        "2001-01-01 to 2010-12-31",
    ]
    assert (experiment.forecast.starts, experiment.data.harmonics) == (570, 6)


def test_five_years_have_a_plain_climate_of_their_own(sixty_years):
    data = planned("five-years-regional", sixty_years).data
    assert (describe(data.splits.periods("climatology")), data.harmonics) == ("1991-01-01 to 1995-12-31", 3)


def test_the_hottest_months_may_span_the_new_year(sixty_years):
    assert planned("huge-regional", sixty_years).forecast.months == (12, 1, 2)
    assert planned("classifier-regional", sixty_years).event.months == (12, 1, 2)
    assert planned("classifier-regional", sixty_years, "event.months=3").event.months == (3,)


def test_the_settings_for_daily_data_hold_there_alone(sixty_years, source):
    daily, finer = planned("quick", sixty_years), planned("quick", source)
    assert (daily.model.output_times, daily.model.memory_days, daily.training.learning_rate) == (
        7,
        (5, 15, 60, 365),
        3e-3,
    )
    assert (finer.model.output_times, finer.model.memory_days, finer.training.learning_rate) == (2, (), 1e-2)


def test_a_later_setting_holds_on_daily_data_too(sixty_years, tmp_path):
    (file := tmp_path / "mine.yaml").write_text("extends: quick\nmodel: {options: {blocks: 3}}")
    experiment = planned(str(file), sixty_years, "training.learning_rate=1e-2", "training.batch_size=4")
    assert (experiment.training.learning_rate, experiment.training.batch_size) == (1e-2, 4)
    assert experiment.model.options == {"widths": [16, 32, 48], "blocks": 3, "linear_path": True}
    assert planned("quick", sixty_years, "model.name=heatnet").model.memory_days == ()


def test_a_mistake_for_daily_data_names_its_section(sixty_years):
    with pytest.raises(UserError, match=r"In on_daily_data: Unknown key 'training.epoch'"):
        planned("quick", sixty_years, "on_daily_data.training.epoch=3")
