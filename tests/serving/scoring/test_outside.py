import json

import numpy as np
import pytest
import xarray as xr

from builders import heatcast, weather
from heatcast.data import open_source
from heatcast.errors import UserError
from heatcast.times import hours
from heatcast.verify.table import score_tables, select
from heatcast_serving.scoring.outside import compare
from heatcast_serving.store.outside import Comparison


def test_the_reference_values_on_era5s_members(outside_data, tmp_path):
    members = open_source(outside_data("formats/era5-levels-members.grib"))[["z500"]].load()
    members.isel(realization=slice(1, None)).to_netcdf(tmp_path / "forecast.nc")
    members.isel(realization=0, drop=True).to_netcdf(tmp_path / "truth.nc")
    done = heatcast(
        "score",
        tmp_path / "forecast.nc",
        "--truth",
        tmp_path / "truth.nc",
        "--variable",
        "z500",
        "--threshold",
        57000,
        "--json",
    )
    scores = {row["metric"]: row["value"] for row in json.loads(done.stdout) if row["system"] == "forecast"}
    expected = {
        "crps": 6.05198,
        "crps_fair": 5.15673,
        "twcrps": 3.06770,
        "rmse": 10.40046,
        "spread": 14.77991,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected, abs=2e-5)


def test_persistence_scores_the_reference_values_on_era_interim(outside_data, tmp_path):
    path = outside_data("reanalysis/t2mmax_daily_2015*")
    open_source(path).load().expand_dims(prediction_timedelta=hours([24, 72, 168])).to_netcdf(
        tmp_path / "forecast.nc"
    )
    table = scored(forecast=tmp_path / "forecast.nc", truth=path)[0]
    for system in ("forecast", "persistence"):
        assert select(table, system, "t2m", "rmse")["value"].tolist() == pytest.approx(
            [2.043, 3.073, 3.532], abs=2e-3
        )


def scored(**files):
    return score_tables(
        compare(Comparison(variables=("t2m",), **{name: (str(path),) for name, path in files.items()}))[0],
        "forecast",
    )


def ifs_like(path, year, error, members=(-1.0, 1.0)):
    """In the WeatherBench 2 form, on a grid twice as fine. The error grows with the lead."""
    starts = xr.DataArray(np.datetime64(f"{year}-07-01") + hours(48 * np.arange(6)), dims="start")
    leads = xr.DataArray(hours([24, 48]), dims="prediction_timedelta")
    truth = (
        weather()["t2m"]
        .sel(time=starts + leads)
        .drop_vars("time")
        .assign_coords(start=starts, prediction_timedelta=leads)
    )
    fine = truth.isel(latitude=np.repeat(range(12), 2), longitude=np.repeat(range(24), 2))
    fine = fine.assign_coords(latitude=np.arange(24) * 7.5 - 86.25, longitude=np.arange(48) * 7.5 - 3.75)
    values = (
        fine
        + error * xr.DataArray([1, 2], dims="prediction_timedelta")
        + xr.DataArray(list(members), dims="number")
    )
    values.rename(start="time").assign_attrs(units="K").to_dataset(name="2m_temperature").to_zarr(path)
    return path


def test_anyones_forecast_is_remapped_compared_and_rid_of_its_drift(source, tmp_path):
    first, second = ifs_like(tmp_path / "a.zarr", 2003, 0.5), ifs_like(tmp_path / "b.zarr", 2003, 1.5)
    table, paired = scored(forecast=first, against=second, truth=source)
    assert set(table["system"]) == {
        "forecast",
        "other",
        "persistence",
        "climatology",
        "climatology_probabilistic",
    }
    assert select(table, "forecast", "t2m", "bias")["value"].tolist() == pytest.approx([0.5, 1], abs=1e-3)
    assert select(paired, "forecast - other", "t2m", "rmse")["ci_high"].tolist() == pytest.approx(
        [-1, -2], abs=1e-3
    )
    corrected = scored(forecast=first, truth=source, reforecasts=ifs_like(tmp_path / "r.zarr", 2002, 0.5))[0]
    assert select(corrected, "forecast", "t2m", "rmse")["value"].max() < 1e-3


def test_a_regional_truth_and_a_member_that_is_nan(tmp_path):
    weather().sel(latitude=slice(20, 60), longitude=slice(30, 90)).to_netcdf(tmp_path / "region.nc")
    table = scored(
        forecast=ifs_like(tmp_path / "a.zarr", 2003, 0.5, (-1, 1, np.nan)), truth=tmp_path / "region.nc"
    )[0]
    assert select(table, "forecast", "t2m", "bias")["value"].tolist() == pytest.approx([0.5, 1], abs=1e-3)


def test_no_common_time_and_wrong_units_are_errors(source, tmp_path):
    weather().sel(time="2001").to_netcdf(tmp_path / "early.nc")
    with pytest.raises(UserError, match=r"no time in common.*2003-07-02.*2001-05-01"):
        scored(forecast=ifs_like(tmp_path / "a.zarr", 2003, 0), truth=tmp_path / "early.nc")
    with pytest.raises(UserError, match="different units"):
        scored(forecast=ifs_like(tmp_path / "b.zarr", 2003, 0, (-273.15, -273.15)), truth=source)
