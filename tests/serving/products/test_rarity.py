"""Records and return periods, against SciPy and against the record itself."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genextreme

from heatcast.data.climate.gev import PERIODS_YEARS, return_levels, return_periods
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing.stage import prepare
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.planning.data import open_data
from outlook_inputs import ensemble, products, record, saved

CHANCES = 1 - 1 / PERIODS_YEARS
GRID = LatLonGrid.at(np.array([40.0, 41]), np.array([10.0, 11, 12]))


def maxima(years, cells):
    return genextreme.rvs(0.2, 310, 1.5, size=(years, cells), random_state=0)


def scipy_levels(values):
    return genextreme.ppf(CHANCES, *genextreme.fit(values, 0.1, loc=values.mean(), scale=values.std()))


def test_levels_are_scipys_with_missing_years_left_out():
    values = maxima(50, 12)
    values[:15, ::2] = np.nan
    expected = np.transpose([scipy_levels(cell[np.isfinite(cell)]) for cell in values.T])
    np.testing.assert_allclose(return_levels(values)[1], expected, atol=0.01)


def test_with_a_trend_they_are_the_last_years():
    years = np.arange(1960, 2020)
    values = maxima(60, 1) + 0.05 * (years - 2019)[:, None]

    def misfit(guess):
        return genextreme.nnlf(guess[:3], values[:, 0] - guess[3] * (years - 2019))

    fit = minimize(misfit, [0.1, 310, 1.5, 0.05], method="Nelder-Mead", tol=1e-7).x
    np.testing.assert_allclose(
        return_levels(values, years)[1, :, 0], genextreme.ppf(CHANCES, *fit[:3]), atol=0.01
    )


@pytest.mark.parametrize("years", [None, np.arange(40)])
def test_the_interval_covers_the_true_level(years):
    low, _, high = return_levels(maxima(40, 1000), years)
    truth = genextreme.ppf(CHANCES, 0.2, 310, 1.5)[:, None]
    covered = ((low <= truth) & (truth <= high)).mean(axis=1)[np.isin(PERIODS_YEARS, (2, 10, 50))]
    assert covered == pytest.approx(0.87, abs=0.07)


def test_a_return_period_inverts_the_distribution():
    levels = genextreme.ppf(CHANCES, 0.2, 310, 1.5)
    periods = return_periods(
        levels, np.array([280, *genextreme.isf([1 / 7, 1 / 70], 0.2, 310, 1.5), 330, np.nan])
    )
    np.testing.assert_allclose(periods, [1, 7, 70, 1000, np.nan], rtol=0.02)


def seasons(step_hours):
    times = np.arange("1995-01-01", "2020-01-01", step_hours, dtype="M8[h]").astype("M8[ns]")
    data = record(times, GRID, t2m=300)
    data["t2m"].values += 8 * np.cos((data["time"].dt.dayofyear.values - 196) / 58.1)[:, None, None]
    return data


def test_an_outlook_counts_records_and_knows_none_where_years_are_few(tmp_path):
    climate = seasons(24).rename(t2m="tasmax")
    highs, time = climate["tasmax"], climate["time"].dt
    highs[(time.year < 2002) & (time.month == 7), 0, 0] = np.nan
    highs[time.month == 1, 0, 1] = np.nan  # winter holds no maximum, so these years count
    forecast = ensemble((24, 48), range(20), GRID, tasmax=0)
    forecast["tasmax"] += np.linspace(308, 313, 20)[:, None, None, None]
    layers = products(
        tmp_path,
        forecast,
        "products.warnings=[{level: 1, product: record_for_year, probability: 0.01}]",
        climate=climate,
    )

    members, is_known = forecast["tasmax"].values[0], np.array([[np.nan, 1, 1], [1, 1, 1]])
    on_date = highs[(time.month == 7) & (time.day == 3)].max("time").values
    np.testing.assert_allclose(layers["record_for_date"][1], (members[:, 1] > on_date).mean(axis=0))
    by_year = highs.groupby("time.year").max().values
    expected = (members > by_year.max(axis=0)).mean(axis=0) * is_known
    np.testing.assert_allclose(layers["record_for_year"], expected)
    np.testing.assert_array_equal(layers["warning_level"][0], is_known)
    fit = genextreme.fit(by_year[:, 1, 1].astype(float), 0.1, loc=310, scale=0.5)
    cell = layers.isel(latitude=1, longitude=1, date=0)
    assert cell["t2m_return_level_10"] == pytest.approx(genextreme.isf(0.1, *fit), abs=0.01)
    period = cell["t2m_median_return_period"]
    assert period == pytest.approx(1 / genextreme.sf(cell["t2m_median"], *fit), rel=0.03)
    assert cell["t2m_median_return_period_low"] < period < cell["t2m_median_return_period_high"]
    assert np.isnan(layers["t2m_worst_case_return_period"][:, 0, 0]).all()


def prepared_climate(source, splits, **recipe):
    fixed = {"variables": "t2m", "targets": "t2m", "daily": "t2m_daily_max", "static": (), "grid": "source"}
    store = PreparedStore(prepare(*open_data(DataConfig(sources=source, splits=splits, **fixed, **recipe))))
    return store.climate("t2m_daily_max", "source")


def test_records_go_by_local_date_and_never_see_the_test_period(tmp_path):
    data = seasons(12).assign_coords(longitude=[90.0, 120, 150])
    data["t2m"].loc["2016-07-01T12"] = 325  # past midnight nowhere, so it is 1 July's
    data["t2m"].loc["2017-01-01T00"] = 330
    splits = {"train": [1995, 2012], "validation": [2013, 2016], "test": [2017, 2019]}
    climate = prepared_climate(saved(tmp_path, "record", data), splits)
    assert climate.record_years.tolist() == [1995, 2016]
    assert np.argwhere(np.asarray(climate.date_records) >= 325)[:, 0].tolist() == [181] * 6
    assert (climate.year_record[0] == 325).all()


def test_ahmedabads_return_levels(outside_data):
    highs = xr.open_dataset(outside_data("india/imd_1951-2010.nc"))["tmax"].sel(time=slice("1951", "2000"))
    cell = highs.sel(dict(zip(highs.dims[1:], (23.5, 72.5), strict=True))).groupby("time.year").max()
    levels = return_levels(cell.values[:, None])[1, np.isin(PERIODS_YEARS, (2, 10, 50)), 0]
    np.testing.assert_allclose(levels, [42.24, 43.59, 44.25], atol=0.006)
