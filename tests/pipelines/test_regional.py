"""A region with gaps goes through the whole chain."""

import uuid
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from builders import NOISY, ensemble_for, prepared, registered_for, settings, summers, weather
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.noise import noise_on
from heatcast.verify.table import select
from heatcast_pipelines.chain.commands import run_chain
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.loading import merged, rounds_of
from heatcast_pipelines.operations.holdings import Holdings
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.models.noisy_unet import NoisyUNet

ONE = {"training": {"checkpoints": 1}, "model": {"noise_cells": [1, 3]}}


@pytest.fixture(scope="module")
def highs_and_lows(tmp_path_factory):
    """Of a country whose first row and column are sea. One cell comes and goes, and another misses every ninth day."""
    t2m = weather(summers(24), rows=24)["t2m"].isel(latitude=slice(10, 19), longitude=slice(4, 15))
    t2m[:, 0] = t2m[:, :, 0] = t2m[40:, 1, 1] = t2m[::9, 4, 4] = np.nan
    attrs = {"units": "degC"}
    data = xr.Dataset({"tmax": (t2m - 270).assign_attrs(attrs), "tmin": (t2m - 270.3).assign_attrs(attrs)})
    data.to_netcdf(path := tmp_path_factory.mktemp("country") / "record.nc")
    values = merged(settings(path, name="country", **NOISY), ONE)
    return merged(values, {"data": {"variables": ["t2m"], "static": []}}), data["tmax"] + 273.15


def test_daily_highs_and_lows_with_gaps_go_through_the_chain(highs_and_lows):
    values, record = highs_and_lows
    registered_for(values)
    chain = run_chain(plan(rounds_of(values | {"pretrained": "country/1", "name": "again"})))
    outputs = chain.run(Launcher(serial_map, tracking.Run.keyed(uuid.uuid4().hex, "country", {}, {}))).outputs

    is_inside = (record.notnull().mean("time") > 0.5).values
    members, products = (
        open_forecast(outputs["forecast.zarr"]).load(),
        xr.load_dataset(outputs["products.nc"]),
    )
    for field in (members["t2m"], members["tasmin"], products["warning_level"], products["hot_night"]):
        assert (field.notnull().values == is_inside).all(), field.name
    assert (members["tasmin"] - members["t2m"]).max() < 0.002  # the rounding to 16 bits
    np.testing.assert_array_equal(
        products["hot_night_raw"], (members["tasmin"] > 293.15).mean("realization").where(is_inside)
    )

    table = pd.read_csv(outputs["scores.csv"])
    first_day = members["t2m"].isel(prediction_timedelta=0).mean("realization")
    squares = (
        first_day.values - record.sel(time=members["time"].values + np.timedelta64(1, "D")).values
    ) ** 2
    squares[record.sel(time=members["time"]).isnull().values] = (
        np.nan
    )  # all systems get the cases of persistence
    areas = LatLonGrid.of(members).areas() * np.isfinite(squares)
    rmse = {
        system: select(table, system, "t2m", "rmse")["value"].iloc[0]
        for system in ("ensemble", "climatology")
    }
    assert rmse["ensemble"] == pytest.approx(np.sqrt(np.nansum(squares * areas) / areas.sum()), rel=1e-4)
    assert rmse["ensemble"] < rmse["climatology"]


def test_the_hindcast_can_start_from_a_day_with_gaps(highs_and_lows):
    (planned,) = plan(rounds_of(highs_and_lows[0])).rounds
    holdings = Holdings(planned.experiment.data, planned.analysis, date(2003, 12, 1), serial_map)
    assert holdings.can_start(list(np.array(["2003-07-01", "2003-09-01"], "M8[ns]")), 24) == [True, False]


def test_a_missing_cell_costs_no_sample_and_no_part_of_the_moments(highs_and_lows):
    values, record = highs_and_lows
    store = PreparedStore(prepared(values)[1])
    assert store.usable.all()
    fitted = record.isel(time=store.in_split("climatology"))
    weighted = fitted.weighted(xr.DataArray(store.grid.areas(), dims=store.grid.dims))
    moments = store.spec.moments["t2m"]
    assert (moments.mean, moments.std) == pytest.approx(
        (float(weighted.mean()), float(weighted.std())), rel=1e-4
    )


def test_a_summary_by_tiles_equals_the_members_inside_the_domain(highs_and_lows, monkeypatch):
    request = Inference.of(*ensemble_for(highs_and_lows[0])).request
    members = open_forecast(forecast(request).uri)["t2m"]
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.00001")
    summary = open_forecast(
        forecast(replace(request, config=request.config.model_copy(update={"output": "summary"}))).uri
    )
    np.testing.assert_allclose(summary["t2m_mean"], members.mean("realization"), rtol=1e-6)
    assert (summary["members"] == members.sizes["realization"]).all()


@pytest.mark.parametrize(
    ("region", "longitudes"),
    [
        ({"south": 20, "north": 70, "west": -30, "east": 30}, [-30, -15, 0, 15, 30]),
        ({"south": 20, "north": 70, "west": 150, "east": -150}, [150, 165, 180, 195, 210]),
        ("Algeria", [-15, 0, 15]),
    ],
)
def test_a_region_is_cut_from_a_global_source_and_bred_vectors_spread_on_it(source, region, longitudes):
    bred = {"training": {"checkpoints": 1, "epochs": 1}, "calibration": {"enabled": False}}
    values = settings(source, data={"region": region, "grid": "auto"}, model=NOISY["model"], **bred)
    request = Inference.of(*ensemble_for(values)).request
    store, whole = request.store, xr.open_dataset(source)["z500"][0]
    np.testing.assert_array_equal(np.array(store.grid.longitude) % 360, np.array(longitudes) % 360)
    expected = whole.sel(latitude=list(store.grid.latitude), longitude=np.array(longitudes) % 360).values
    cut = store.at("z500", store.times[:1])[0]
    assert np.isnan(cut).any() == (region == "Algeria")
    np.testing.assert_array_equal(cut[np.isfinite(cut)], expected[np.isfinite(cut)])
    spread = open_forecast(forecast(request).uri)["t2m"].std("realization")
    assert ((spread > 0).values == np.isfinite(cut)).all()


def test_a_network_that_needs_the_sphere_names_one_that_does_not(source):
    with pytest.raises(UserError, match=r"'dlwp' needs the whole globe.*'noisy-unet'"):
        plan(rounds_of(settings(source, data={"region": "Algeria"})))


def test_a_regional_grid_does_not_wrap_round():
    network = NoisyUNet(1, 1, LatLonGrid.at(np.arange(8.0), np.arange(60.0)), widths=[4, 4], blocks=1)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    fields = torch.randn(1, 1, 8, 60, requires_grad=True)
    network(fields)[..., 0].sum().backward()
    assert (fields.grad[..., 2].any(), fields.grad[..., 30:].any()) == (True, False)


def test_regional_noise_has_the_spheres_variance_and_correlation():
    globe, rng = LatLonGrid.regular(90, 180), np.random.default_rng(0)
    region = LatLonGrid(globe.latitude[40:50], globe.longitude[:20])
    for grid, rows in ((globe, slice(40, 50)), (region, slice(None))):
        noise = noise_on(grid, 600)
        fields = noise.fields(np.stack([noise.coefficients(rng) for _ in range(300)]))[:, rows, :20]
        apart_km = EARTH_RADIUS_KM * np.radians(6)
        assert fields.var() == pytest.approx(1, abs=0.08)
        assert np.mean(fields[..., 3:] * fields[..., :-3]) == pytest.approx(
            np.exp(-((apart_km / 600) ** 2) / 2), abs=0.06
        )
