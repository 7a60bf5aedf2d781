"""An outlook that is corrected from an archive, or pooled."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fastapi.testclient import TestClient

from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY
from heatcast_pipelines.operations import corrections
from heatcast_serving.api import catalogue
from heatcast_serving.api.app import create_app
from heatcast_serving.outlook.from_files import files_ensemble
from heatcast_serving.outlook.members import store_members
from heatcast_serving.store.outside import Comparison
from outlook_inputs import START, at, ensemble, outlook_files, products, record, saved, summer_times

GRID = LatLonGrid.at(np.arange(46.0, 50), np.arange(1.0, 5))
PAST = START - np.arange(24, 0, -1) * DAY - 3 * DAY
WARMTH = 3 * np.random.default_rng(0).normal(size=len(PAST))


def forecast(start, kelvin):
    """Eight members a tenth of a kelvin apart. Each day's high, at 12 UTC, is 5 K above this, and its low 5 K below."""
    dataset = ensemble(range(0, 49, 6), range(8), GRID, start, t2m=kelvin, d2m=280)
    cycle = xr.DataArray([-3, -5, 5, 2] * 2 + [-3], dims="step") + (dataset["number"] - 3.5) / 10
    steps = (dataset["t2m"] + cycle).assign_attrs(units="K")
    return dataset.assign(t2m=steps, mx2t6=steps, mn2t6=steps)


def test_towns_get_their_own_values_from_the_outlooks_that_this_home_stored(tmp_path, new_storage):
    new_storage()
    for start, warmth in zip(PAST[::2], WARMTH[::2], strict=True):
        store_members(
            files_ensemble([saved(tmp_path, "past", forecast(start, 295 + warmth))], None, None, {}, {})
        )
    # The town's days are 6 K warmer than its cell's and its nights 2 K cooler, give or take a little.
    kelvin = 295 + np.repeat(WARMTH[::2], 2) + np.tile([0.3, 0.3, -0.3, -0.3], 6)
    reports = pd.DataFrame(
        {"station": "07", "lat": 47.2, "lon": 2.3, "date": PAST, "tmax": kelvin + 11, "tmin": kelvin - 7}
    )
    reports.to_csv(tmp_path / "reports.csv", index=False)
    request = Comparison(
        forecast=(corrections.this_homes_outlooks(),),
        truth=(str(tmp_path / "reports.csv"),),
        variables=("tasmax", "tasmin"),
    )
    version = corrections.calibrate(request, "towns").version
    storage.remove(f"{Settings().storage_root}/outlook")
    assert corrections.calibrate(request, "towns").version == version  # from what was kept at the station

    (tmp_path / "towns.csv").write_text("name,latitude,longitude\nBourges,47.21,2.31\nParis,48.85,2.35\n")
    events = "products.events={mild_night: {low_above: 293 K}}"
    settings = (
        "products.correction=towns",
        f"products.places={tmp_path}/towns.csv",
        "products.temperatures=K",
        events,
    )
    climate = record(summer_times(6), GRID, t2m=306)
    files = outlook_files(tmp_path, forecast(START, 299), *settings, climate=climate)
    places = pd.read_csv(files["places.csv"]).query("day == 2").set_index("name")
    assert places["t2m_median"].tolist() == pytest.approx([310, 304], abs=0.3)
    assert places["t2m_above_308.15"].tolist() == [1, 0]
    assert places["mild_night"].tolist() == [0, 1]
    assert places["heat_index_median"]["Bourges"] > places["heat_index_median"]["Paris"] + 4
    assert places["t2m_above_p95"].tolist() == [0, 0]  # 310 K is not unusual for a town that is always warmer
    assert places["crps_skill"]["Bourges"] > 0.7
    assert np.isnan(places["crps_skill"]["Paris"])
    on_the_map = xr.load_dataset(files["products.nc"])["t2m_median"].max().item()
    assert on_the_map == pytest.approx(places["t2m_median"]["Paris"], abs=0.01)

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    (forecast_id,) = catalogue.ids()
    notes = client.get(f"/api/forecasts/{forecast_id}").json()["unavailable"]["correction"]
    assert "verified CRPS skill" in notes
    assert "No station lies near Paris" in notes
    assert (
        str(places["t2m_median"]["Bourges"]) in client.get(f"/api/forecasts/{forecast_id}/places?day=2").text
    )


def test_a_correction_on_a_grid_changes_every_product(tmp_path):
    past = xr.concat(
        [
            ensemble((24, 48), range(8), GRID, start, tasmax=300 + warmth)
            for start, warmth in zip(PAST, WARMTH, strict=True)
        ],
        "time",
    )
    past["tasmax"][:-1, :, 1] = past["tasmax"].values[1:, :, 0]
    truth = record(PAST + DAY, GRID, tasmax=304 + WARMTH[:, None, None])
    files = {"forecast": (saved(tmp_path, "past", past),), "truth": (saved(tmp_path, "truth", truth),)}
    corrections.calibrate(Comparison(**files, variables=("tasmax",)), "cells")

    today = ensemble((24, 48), range(8), GRID, tasmax=304.15)
    raw, corrected = (
        at(products(tmp_path, today, *settings), 47, 2) for settings in ((), ["products.correction=cells"])
    )
    assert raw["dangerous_day"].values.tolist() == [0, 0]
    assert corrected["t2m_median"].values == pytest.approx([308.15] * 2, abs=0.5)
    assert corrected["dangerous_day"].values == pytest.approx([0.5, 0.5], abs=0.26)
    assert "cells/1 was fitted on a 4 x 4 regional grid" in corrected.attrs["comment"]


def test_two_sets_of_files_weigh_the_same(tmp_path):
    other = saved(tmp_path, "other", ensemble(members=range(2), t2m=315))
    layers = products(tmp_path, ensemble(members=range(6), t2m=290), f"outlook.pooled_with=[{other}]")
    assert at(layers)["dangerous_day"].values.tolist() == [0.5] * 3
