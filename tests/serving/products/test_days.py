import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from heatcast.data import open_source
from heatcast.heat.peaks import estimated_peak
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.days import Series, first_date, local_zones, on_dates

LONGITUDES = np.arange(0, 360, 7.5) + 1.25


@given(hour=st.integers(0, 23), step=st.sampled_from([1, 3, 6, 12]), seed=st.integers(0, 99))
def test_days_and_nights_are_those_of_each_longitudes_own_calendar(hour, step, seed):
    start, steps, days = np.datetime64("2026-12-30T00", "ns") + np.timedelta64(hour, "h"), 24 // step, 3
    values = np.random.default_rng(seed).normal(size=(steps * (days + 2), 1, 1, len(LONGITUDES))).astype("f4")
    zones = local_zones(start, LONGITUDES, step)
    series = Series(values[2 * steps :], np.arange(1, steps * days + 1), steps, zones, values[: 2 * steps])
    highs, lows = (on_dates(by_day(range(days)), zones)[:, 0, 0] for by_day in (series.highs, series.lows))

    times = pd.Timestamp(start) + pd.to_timedelta(step * np.arange(1 - 2 * steps, steps * days + 1), "h")
    for column, longitude in enumerate(LONGITUDES):
        offset = pd.Timedelta(hours=(longitude if longitude < 180 else longitude - 360) / 15)
        local_series = pd.Series(values[:, 0, 0, column], times + offset)
        for day in range(days):
            midnight = pd.Timestamp(first_date(start) + day)
            afternoon = midnight + pd.Timedelta(hours=15) - offset
            if not pd.Timestamp(start) < afternoon <= times[-1]:
                assert np.isnan(highs[day, column])
                continue
            assert highs[day, column] == local_series[local_series.index.normalize() == midnight].max()
            assert (
                lows[day, column]
                == local_series[midnight - pd.Timedelta(hours=12) : midnight + pd.Timedelta(hours=12)].min()
            )


def test_a_night_that_is_past_and_unknown_is_not_claimed():
    start = np.datetime64("2026-06-18T00", "ns")
    sydney_and_seville = np.array([151.0, 354.0])
    lows = Series(
        np.ones((8, 1, 1, 2), "f4"), np.arange(1, 9), 4, local_zones(start, sydney_and_seville, 6)
    ).lows(range(2))
    np.testing.assert_array_equal(lows[:, 0, 0], [[np.nan, 1], [1, 1]])


@pytest.mark.parametrize("samples", [4, 8])
def test_the_peak_of_the_assumed_daily_curve_is_found_from_any_phase(samples):
    angles = 2 * np.pi * np.arange(samples)[:, None] / samples + np.linspace(0, 2 * np.pi, 50)
    np.testing.assert_allclose(estimated_peak(300 + 5 * np.cos(angles) + np.cos(2 * angles)), 306, atol=1e-9)
    np.testing.assert_array_equal(estimated_peak(np.full((samples, 2), 300, "f4")), 300)


def test_on_hourly_era5_the_estimate_misses_less_than_six_hourly_samples_do(outside_data):
    hourly = open_source(outside_data("formats/ERA5_2026_04.nc"))["t2m"].values
    by_day = hourly[16 : 16 + 24 * 7].reshape(7, 24, *hourly.shape[1:]).swapaxes(0, 1)  # from local midnight
    # Each first hour stands for another longitude, at which the same weather is sampled at other local times.
    sampled, estimated = (
        np.array([np.nanmean(highest(by_day[first::6]) - by_day.max(axis=0)) for first in range(6)])
        for highest in (lambda samples: samples.max(axis=0), estimated_peak)
    )
    print("bias of the samples", sampled.round(2), "and of the estimate", estimated.round(2))
    assert (np.abs(estimated) < np.abs(sampled)).all()
    assert [np.abs(sampled).mean(), np.abs(estimated).mean()] == pytest.approx([0.38, 0.19], abs=0.005)


def test_daily_means_get_limits_that_each_era5_region_reaches(outside_data):
    highest = xr.open_dataset(outside_data("reanalysis/t2m_daily_1959-2021_*.nc"))["t2m"].max("time")
    assert (highest < ProductsConfig().heatwave_floor_kelvin).sum() == 2
    assert (highest > ProductsConfig().for_daily_means().heatwave_floor_kelvin).all()


def test_limits_that_were_set_stay_for_daily_means():
    config = ProductsConfig(heatwave_floor_kelvin=300).for_daily_means()
    assert (config.heatwave_floor_kelvin, config.thresholds["t2m"]) == (300, (301.15, 308.15))
