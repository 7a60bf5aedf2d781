from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours
from heatcast.verify.table import score_tables, select
from heatcast_serving.scoring.outside import compare
from heatcast_serving.store.outside import Comparison
from outlook_inputs import GLOBE, START, at, ensemble, outlook_files, products, record, saved, summer_times

DAILY = range(24, 97, 24)


def dates_where(layer):
    return [str(date)[:10] for date in layer["date"].values[layer.values > 0]]


def with_windows(forecast):
    bounds = np.stack([forecast["step"].values - hours(24), forecast["step"].values], axis=1)
    forecast["tasmax"].attrs["cell_methods"] = "time: maximum"
    return forecast.assign(step_bounds=(("step", "edge"), bounds))


@pytest.mark.parametrize(
    ("start_hour", "grid", "date"),
    [
        (0, GLOBE, "2021-07-02"),
        (18, GLOBE, "2021-07-03"),
        (12, LatLonGrid.at([-35, -30, -25], [140, 145, 150]), "2021-07-03"),  # 22:00 to 22:00 in Australia
    ],
)
def test_a_maximum_over_a_window_is_warned_on_the_date_of_its_afternoon(tmp_path, start_hour, grid, date):
    forecast = ensemble(DAILY, grid=grid, start=START + hours(start_hour), tasmax=295)
    forecast["tasmax"][:, :, 1] = 312
    files = outlook_files(tmp_path, with_windows(forecast))
    assert set(pd.read_csv(files["warnings.csv"])["date"]) == {date}
    (alert,) = Path(files["alerts"]).iterdir()
    assert f"on {date}" in alert.read_text()


@pytest.mark.parametrize("hour", [0, 9, 23])
def test_a_heatwave_under_way_is_seen_whatever_the_records_stamp(tmp_path, hour):
    times = np.r_[summer_times(24, hour), np.array(["2021-06-29", "2021-06-30"], "M8[ns]") + hours(hour)]
    climate = record(times, t2m=300)
    climate["t2m"][-2:] = 315
    forecast = ensemble(DAILY, start=START - hours(24), tasmax=295)
    forecast["tasmax"][:, :, 0] = 315
    assert dates_where(at(products(tmp_path, forecast, climate=climate))["heatwave"]) == ["2021-07-01"]

    without = products(tmp_path, forecast, climate=climate.isel(time=slice(-2)))
    assert dates_where(at(without)["heatwave"]) == []
    assert "--observed" in without.attrs["comment"]
    given = products(
        tmp_path, forecast, climate=climate.isel(time=slice(-2)), observed=climate.isel(time=slice(-2, None))
    )
    assert dates_where(at(given)["heatwave"]) == ["2021-07-01"]


def test_observed_days_lengthen_a_dangerous_spell_and_others_are_refused(tmp_path):
    forecast = ensemble(t2m=295)
    forecast["t2m"][:, :, :4] = 312
    observed = record(START + hours(np.arange(-72, 1, 6)), LatLonGrid.regular(9, 18), t2m=315)
    assert dates_where(at(products(tmp_path, forecast))["dangerous_spell"]) == []
    assert dates_where(at(products(tmp_path, forecast, observed=observed))["dangerous_spell"]) == [
        "2021-07-01"
    ]
    with pytest.raises(UserError, match="none of the days before the start"):
        products(tmp_path, forecast, observed=record(summer_times(24), t2m=300))


def test_a_daily_outlook_is_scored_against_its_own_climate(tmp_path):
    climate = record(summer_times(24, 9), t2m=300)
    forecast = ensemble(DAILY, start=np.datetime64("2020-07-01", "ns"), tasmax=303)
    files = outlook_files(tmp_path, with_windows(forecast), climate=climate)
    request = Comparison(
        forecast=[files["forecast.zarr"]], truth=[saved(tmp_path, "truth", climate)], variables=["t2m"]
    )
    table, _ = score_tables(compare(request)[0], "forecast")
    truth = climate["t2m"].sel(time=slice("2020-07-01", "2020-07-04")).values
    expected = [np.sqrt(np.average((day - 303) ** 2, weights=GLOBE.areas())) for day in truth]
    np.testing.assert_allclose(select(table, "forecast", "t2m", "rmse")["value"], expected, rtol=1e-4)
    np.testing.assert_array_equal(xr.load_dataset(files["products.nc"])["t2m_truth"][0], truth)


@pytest.mark.parametrize("budget_gb", ["0.5", "0.00001"])
def test_every_step_counts_where_they_are_uneven(tmp_path, monkeypatch, budget_gb):
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", budget_gb)
    forecast = ensemble([*range(0, 48, 3), *range(48, 97, 6)], t2m=300, d2m=280)
    forecast["t2m"].loc[{"step": hours(39)}] = 310
    forecast["t2m"].loc[{"step": hours(84)}] = 304
    layers = at(products(tmp_path, forecast), longitude=0)
    assert dates_where(layers["dangerous_day"]) == ["2021-07-02"]
    np.testing.assert_allclose(layers["t2m_median"], [300, 310, 300, 304], atol=0.01)


def test_a_dewpoint_at_fewer_steps_still_gives_the_heat_index(tmp_path):
    forecast = [ensemble(range(0, 49, 3), t2m=306), ensemble(range(0, 49, 6), d2m=301)]
    files = [saved(tmp_path, "part", part) for part in forecast]
    layers = at(products(tmp_path, f"{tmp_path}/part-*.nc"))
    assert (len(files), layers["heat_index_above_312.55"].values.tolist()) == (2, [1, 1])


def test_steps_too_far_apart_are_named_and_give_no_all_clear(tmp_path):
    layers = products(tmp_path, ensemble(range(12, 73, 12), t2m=300))
    assert "Steps of 12 hours" in layers.attrs["comment"]
    # The steps fall at 14:00 at 30 E, but at 08:00 and 20:00 at 120 E.
    np.testing.assert_array_equal(at(layers, longitude=[30, 120])["warning_level"][1], [0, np.nan])


def test_tasmax_on_a_no_leap_calendar_is_a_climate(tmp_path):
    times = xr.date_range("2001-01-01T12", periods=4 * 365, calendar="noleap", use_cftime=True)
    forecast = ensemble(range(0, 121, 6), start=np.datetime64("2024-02-27", "ns"), t2m=296)
    forecast["t2m"].loc[{"step": hours([36, 60, 84])}] = 310
    layers = at(products(tmp_path, forecast, climate=record(times, tasmax=300)), -45)
    assert dates_where(layers["heatwave"]) == ["2024-02-28", "2024-02-29", "2024-03-01"]
    np.testing.assert_allclose(layers["t2m_threshold"], 301.645, atol=0.4)


@pytest.mark.parametrize("is_one_file", [True, False])
def test_lagged_members_make_one_ensemble_under_their_own_numbers(tmp_path, is_one_file):
    valid, numbers = START + hours(np.arange(0, 73, 6)), [10, 11, 12, 13, 14, 15]
    lags = hours([12, 12, 6, 6, 0, 0])
    values = np.broadcast_to(
        np.array([300, 312, 300, 314, 300, 312], "f4")[:, None, None, None], (6, 13, 6, 12)
    )
    coords = {"realization": numbers, "reftime": ("realization", START - lags), "time": valid, **GLOBE.coords}
    forecast = xr.Dataset({"tas": (("realization", "time", *GLOBE.dims), values, {"units": "K"})}, coords)
    if not is_one_file:
        for number in numbers:
            saved(tmp_path, "member", forecast.sel(realization=number))
        forecast = f"{tmp_path}/member-*.nc"
    layers = at(products(tmp_path, forecast)).sel(date="2021-07-02")
    assert [float(layers[name]) for name in ("t2m_members", "dangerous_day", "t2m_worst_member")] == [
        6,
        0.5,
        13,
    ]


def test_daily_lows_and_dewpoints_are_read(tmp_path):
    layers = at(products(tmp_path, ensemble(DAILY, tasmax=310, tasmin=300)))
    assert (layers["hot_night"].min(), layers["warning_level"].min()) == (1, 3)
    humid = at(products(tmp_path, ensemble(DAILY, tasmax=306, d2m=301)))
    assert (humid["t2m_above_308.15"].max(), humid["dangerous_day"].min()) == (0, 1)
