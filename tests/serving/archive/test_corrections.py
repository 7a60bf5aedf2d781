"""A correction is fitted on one period, and judged on another."""

import numpy as np
import pytest
import scoringrules
import xarray as xr
from scipy import optimize

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.verify.table import score_tables
from heatcast_serving.archive import pairs
from heatcast_serving.archive.fitting import fit_correction
from heatcast_serving.archive.verdicts import summary
from heatcast_serving.calibration.emos import Cases, Pool, coupled, shape_of
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.calibration.pooling import pooled_members
from heatcast_serving.scoring.outside import compare
from heatcast_serving.scoring.treatment import Treatment
from heatcast_serving.stations.scoring import score_at_stations
from heatcast_serving.store.outside import Comparison
from station_inputs import archive, saved, value

PERFECT_CRPS = np.pi**-0.5  # where the errors are normal, with a deviation of 1


def fitted(folder, forecast, truth, fit="2015", test="2016", **others):
    files, observed, *pooled_with = saved(folder, forecast=forecast, truth=truth, **others)
    asked = {"forecast": files, "truth": observed, "variables": ("t2m",), "pooled_with": pooled_with}
    fit_correction(Comparison(**asked, period=fit), str(folder / "fit"))
    return Comparison(**asked, period=test), Treatment(ArchiveCorrection(str(folder / "fit"), "mine/1"))


def test_the_fit_has_the_least_crps_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    mean, spread = rng.normal(290, 5, (3000, 1)), rng.uniform(0.2, 2, (3000, 1))
    truth = 30 + 0.9 * mean + np.hypot(0.8, 1.5 * spread) * rng.standard_t(8, mean.shape)
    cases = Cases(rng.random(3000), mean, spread, truth)

    def crps(mu, sigma):
        return scoringrules.crps_normal(truth, mu, sigma, backend="numpy").mean()

    least = optimize.minimize(
        lambda p: crps(290 + p[0] + p[1] * (mean - 290), np.hypot(p[2], p[3] * spread)), [0, 1, 1, 1]
    )
    assert crps(*Pool.of(cases, "by place").fit(cases).distribution(*cases[:3])) == pytest.approx(
        least.fun, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_members_keep_their_ranks_and_their_gaps(seed):
    rng = np.random.default_rng(seed)
    members = rng.normal(size=(4, 6 + 9 * seed, 5)).astype("f4")
    members[:, :3][rng.random((4, 3, 5)) < 0.3] = np.nan
    mean, sigma = rng.normal(size=(4, 5)), rng.uniform(1, 2, (4, 5))
    result = coupled(members, mean, sigma, shape_of(np.empty(0)))
    np.testing.assert_array_equal(np.isnan(result), np.isnan(members))
    np.testing.assert_array_equal(
        result.argsort(axis=1, kind="stable"), members.argsort(axis=1, kind="stable")
    )
    np.testing.assert_allclose(np.nanmean(result, axis=1), mean, atol=1e-5)


def test_a_biased_and_overconfident_ensemble_is_put_right_on_later_days(tmp_path):
    forecast, truth = archive(days=730, members=30, bias=np.array([2, -3, 0.5]))
    request, treatment = fitted(tmp_path, forecast, truth)
    table, _ = score_at_stations(request, treatment).tables()
    assert value(table, "crps", "forecast_raw") > 1.5
    assert value(table, "crps") == pytest.approx(PERFECT_CRPS, rel=0.06)
    assert value(table, "spread_error_ratio") == pytest.approx(1, abs=0.07)
    assert treatment.correction.spec.variables["t2m"].leads[0].crps == pytest.approx(PERFECT_CRPS, rel=0.06)
    with pytest.raises(
        UserError, match=r"mine/1 was fitted on the period 2015-01-01 to 2015-12-30.*--period 2016-01-01"
    ):
        score_at_stations(request.model_copy(update={"period": None}), treatment)


def test_a_bias_that_follows_the_season_is_fitted_by_season(tmp_path):
    bias = 2 * np.cos(2 * np.pi * np.arange(1400) / 365.25)[:, None, None, None]
    request, treatment = fitted(
        tmp_path, *archive(1400, 1, 30, bias, leads=(24,)), fit=[2015, 2017], test="2018"
    )
    assert treatment.correction.spec.variables["t2m"].leads[0].design == "by place and season"
    assert value(score_at_stations(request, treatment).tables()[0], "crps") == pytest.approx(
        PERFECT_CRPS, rel=0.1
    )


def test_three_weeks_suffice_where_there_are_many_stations(tmp_path):
    forecast, truth = archive(days=60, stations=40, members=30, leads=(24,))
    request, treatment = fitted(tmp_path, forecast, truth, fit=["2015-01-01", "2015-01-21"], test="2015-02")
    assert value(score_at_stations(request, treatment).tables()[0], "crps") == pytest.approx(
        PERFECT_CRPS, rel=0.07
    )


def test_a_perfect_ensemble_gains_nothing_and_is_left_alone(tmp_path):
    request, treatment = fitted(tmp_path, *archive(days=400, bias=0, spread=1))
    assert "gains nothing" in summary(treatment.correction)
    table, _ = score_at_stations(request, treatment).tables()
    assert value(table, "crps") == value(table, "crps", "forecast_raw")


def on_a_grid(dataset):
    grid = LatLonGrid.at(np.arange(40.0, 43), np.arange(4.0))
    data = dataset["t2m"]
    values = data.values.reshape(*data.shape[:-1], *grid.shape)
    coords = {dim: data[dim].values for dim in data.dims[:-1]} | grid.coords
    return xr.Dataset({"t2m": ((*data.dims[:-1], *grid.dims), values, data.attrs)}, coords)


def test_a_grid_is_corrected_cell_by_cell_in_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(pairs, "_TILE_BYTES", 1)
    forecast, truth = archive(days=150, stations=12, members=20, bias=np.arange(12) - 4.0, leads=(24,))
    truth["t2m"][:, 5] = np.nan
    request, treatment = fitted(
        tmp_path, on_a_grid(forecast), on_a_grid(truth), ["2015-01", "2015-04"], "2015-05"
    )
    table, _ = score_tables(compare(request, treatment=treatment)[0], "forecast")
    assert value(table, "crps", "forecast_raw") > 2
    assert value(table, "crps") == pytest.approx(PERFECT_CRPS, rel=0.1)


def test_the_archive_gives_the_better_ensemble_more_weight(tmp_path):
    good, truth = archive(days=400, bias=0, spread=1, leads=(24,))
    poor = good.isel(realization=range(6)).roll(time=1)
    request, treatment = fitted(tmp_path, good, truth, poor=poor)
    assert treatment.correction.spec.weights[0] > 0.9
    table, _ = score_at_stations(request, treatment).tables()
    assert value(table, "crps") < 0.75 * value(table, "crps", "forecast_raw")


@pytest.mark.parametrize(
    ("sizes", "weights"), [((51, 31), ()), ((10, 30), ()), ((4, 6, 3), ()), ((51, 31), (0.7, 0.3))]
)
def test_a_pool_gives_each_ensemble_its_weight_and_loses_no_member(sizes, weights):
    members = pooled_members(sizes, weights)
    shares = np.bincount(np.repeat(np.arange(len(sizes)), sizes)[members]) / len(members)
    assert shares == pytest.approx(weights or [1 / len(sizes)] * len(sizes), abs=0.005 if weights else 0)
    assert set(members) == set(range(sum(sizes)))


def test_magdeburg(tmp_path, outside_data):
    files = (str(outside_data("archives")),)
    asked = {"forecast": files, "truth": files, "variables": ("t2m",)}
    fit_correction(Comparison(**asked, period=[2002, 2010]), str(tmp_path))
    table, _ = score_at_stations(
        Comparison(**asked, period=[2011, 2014]), Treatment(ArchiveCorrection(str(tmp_path)))
    ).tables()
    for lead, raw, most in ((24, 0.917, 0.785), (48, 1.004, 0.89)):
        assert value(table, "crps", "forecast_raw", lead_hours=lead) == pytest.approx(raw, abs=1e-3)
        assert value(table, "crps", lead_hours=lead) <= most
        assert 0.9 <= value(table, "spread_error_ratio", lead_hours=lead) <= 1.1
