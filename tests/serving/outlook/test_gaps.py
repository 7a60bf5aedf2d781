"""What is not known stays apart from "no", from the members to every export and route."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from fastapi.testclient import TestClient

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.api.app import create_app
from outlook_inputs import EUROPE, GLOBE, at, ensemble, outlook_files, products, record, summer_times


def noisy_ensemble(rng):
    forecast = ensemble(range(0, 145, 6), range(6), t2m=304, d2m=292)
    for values in forecast.values():
        values += rng.normal(0, 3, values.shape).astype("f4")
    return forecast


@pytest.mark.parametrize("seed", range(6))
def test_gaps_change_nothing_elsewhere_and_never_become_zeros(tmp_path, seed):
    rng, climate = (
        np.random.default_rng(seed),
        record(summer_times(6), t2m=303, d2m=290) if seed % 2 else None,
    )
    forecast = noisy_ensemble(rng)
    whole = products(tmp_path, forecast, climate=climate)
    for count, name in product(range(1, 7), ("t2m", "d2m")):
        values = forecast[name].values[0]
        members, leads = (
            rng.permutation(6)[:count],
            rng.permutation(25)[: rng.choice([1, 3, 25])],
        )
        row, column = rng.integers(6), rng.integers(12)
        values[members[:, None], leads, row, column : column + 2] = np.nan
    layers = products(tmp_path, forecast, climate=climate)

    is_whole = forecast.notnull().to_dataarray().all(["variable", "time", "number", "step"]).values
    assert 0.5 < is_whole.mean() < 1
    for name in (name for name in whole.data_vars if "latitude" in whole[name].dims):
        np.testing.assert_array_equal(
            layers[name].values[..., is_whole], whole[name].values[..., is_whole], name
        )
    for variable, made_of_it in {
        "t2m": [
            "t2m_median",
            "t2m_worst_member",
            "t2m_above_308.15",
            "hot_day" if seed % 2 else "dangerous_day",
        ],
        "heat_index": ["heat_index_median", "heat_index_above_312.55"],
    }.items():
        has_enough = layers[f"{variable}_members"] >= 3
        assert (layers[f"{variable}_members"] < 3).any()
        for name in made_of_it:
            assert layers[name].where(~has_enough).isnull().all(), name
        assert layers[made_of_it[0]].notnull().equals(has_enough.drop_attrs())
    assert not (layers["warning_level"] == 0).where(layers["t2m_members"] < 3, False).any()
    assert "left out of" in layers.attrs["comment"]


def test_a_cell_counts_the_members_that_it_has(tmp_path):
    forecast = ensemble(members=range(6), t2m=300)
    forecast["t2m"][:, :3] = 312
    forecast["t2m"][:, 1:, 6, 0, 1] = np.nan  # at 75 S
    forecast["t2m"][:, 5, 6, 1, 1] = np.nan  # at 45 S
    layers = at(products(tmp_path, forecast), [-75, -45, 45]).sel(date="2021-07-02")
    np.testing.assert_array_equal(layers["t2m_members"], [1, 5, 6])
    np.testing.assert_allclose(layers["dangerous_day"], [np.nan, 0.6, 0.5])
    np.testing.assert_array_equal(layers["warning_level"], [np.nan, 2, 2])


def test_heat_that_is_certain_is_warned_where_the_dewpoint_is_missing(tmp_path):
    forecast = ensemble(t2m=312, d2m=285)
    forecast["t2m"][..., 0, :] = 290
    forecast["d2m"][..., 1] = np.nan
    layers = at(products(tmp_path, forecast), [-75, 45])
    np.testing.assert_array_equal(layers["warning_level"][1], [np.nan, 3])


def test_a_forecast_with_no_value_is_an_error(tmp_path):
    with pytest.raises(UserError, match="no value to warn from"):
        products(tmp_path, ensemble(t2m=np.nan))


def test_what_is_missing_is_missing_in_every_export_and_route(tmp_path, new_storage):
    new_storage()
    forecast = ensemble(grid=EUROPE, t2m=290)
    forecast["t2m"].loc[{"latitude": slice(None, 43)}] = np.nan
    forecast["t2m"].loc[{"latitude": slice(55, None)}] = 312
    forecast["t2m"][:, :, -4:] = np.nan
    files = outlook_files(tmp_path, forecast, "products.regions=[Spain, Belgium, Denmark, Poland]")

    cities = pd.read_csv(files["cities.csv"]).query("day == 1").set_index("city")
    assert cities.loc[["Madrid", "Brussels", "Copenhagen"], "level_name"].tolist() == [
        "unknown",
        "no warning",
        "be aware",
    ]
    assert cities.loc["Madrid", ["level", "dangerous_day", "t2m_median"]].isna().all()
    regions = pd.read_csv(files["regions.csv"]).query("day == 1")
    assert regions["level_name"].tolist() == [
        "unknown",
        "no warning",
        "be aware",
        "unknown",
    ]  # Poland is half outside
    first_day = json.loads(Path(files["unknown.geojson"]).read_text())["features"][0]
    is_unknown = shapely.contains_xy(
        shapely.geometry.shape(first_day["geometry"]), [-3.7, 4.35], [40.4, 50.85]
    )
    assert is_unknown.tolist() == [True, False]

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    route = f"/api/forecasts/{client.get('/api/forecasts').json()[0]['id']}"
    madrid = client.get(f"{route}/point", params={"latitude": 40.4, "longitude": -3.7}).json()
    assert madrid["products"]["warning_level"] == madrid["plumes"]["t2m"]["worst_member"] == [None] * 3
    first, last = (client.get(f"{route}/cities", params={"day": day}).json() for day in (1, 3))
    assert min(first["people"], first["unknown_people"]) > 1e6
    assert (last["people"], last["cities"]) == (None, [])
    assert client.get(f"{route}/layers/dangerous_day").json()["values"][0][0] is None
    half_unknown = client.post(f"{route}/warnings", json=shapely.box(0, 42, 4, 46).__geo_interface__).json()
    assert half_unknown["days"][0]["level"] is None
    assert half_unknown["days"][0]["unknown_share"] == pytest.approx(0.38, abs=0.01)
    assert "level is not known" in client.get("/api/alerts").text


def test_a_regional_ensemble_keeps_its_grid_beside_a_global_climate(tmp_path):
    layers = products(tmp_path, ensemble(grid=EUROPE, t2m=315), climate=record(summer_times(6), t2m=300))
    assert LatLonGrid.of(layers).matches(EUROPE)
    assert (layers["hot_day"] == 1).all()
    with pytest.raises(UserError, match="holds no cell of the forecast"):
        products(
            tmp_path,
            ensemble(grid=EUROPE, t2m=315),
            climate=record(summer_times(6), t2m=300).isel(latitude=[0, 1]),
        )


def test_a_coarse_climate_neither_smooths_a_valley_nor_hides_heat_on_a_mountain(tmp_path):
    forecast = ensemble(grid=EUROPE, t2m=307)
    forecast["t2m"].loc[{"latitude": 45, "longitude": 0}] += 4
    forecast["t2m"].loc[{"latitude": 46, "longitude": 10}] -= 6
    layers = products(tmp_path, forecast, climate=record(summer_times(6), t2m=302))
    assert (at(layers, 45, 0)["t2m_above_308.15"].min(), layers["t2m_above_308.15"][0].sum()) == (1, 1)
    assert at(layers, 46, 10)["hot_day"].min() == 1


def test_a_climate_may_be_land_only_and_have_holes(tmp_path):
    climate = record(summer_times(6), t2m=300)
    whole = products(tmp_path, ensemble(t2m=312), climate=climate)
    climate["t2m"][:, :, 6:] = np.nan
    climate["t2m"][::29, 4, 1] = np.nan
    layers = products(tmp_path, ensemble(t2m=312), climate=climate).isel(date=1)
    np.testing.assert_allclose(layers["t2m_threshold"][:, :6], whole["t2m_threshold"][1, :, :6], atol=0.25)
    np.testing.assert_array_equal(layers["warning_level"][:, :6], 3)
    for name in ("warning_level", "hot_day", "heatwave_any", "t2m_efi", "excess_heat"):
        assert layers[name][:, 6:].isnull().all(), name
    np.testing.assert_array_equal(layers["t2m_above_308.15"], np.ones(GLOBE.shape))


@pytest.mark.parametrize("dewpoint", [{}, {"d2m": np.nan}])
def test_a_climate_without_dewpoint_keeps_the_heat_indexs_absolute_limits(tmp_path, dewpoint):
    layers = at(
        products(tmp_path, ensemble(t2m=306, d2m=301), climate=record(summer_times(6), t2m=300, **dewpoint))
    )
    assert layers["heat_index_above_312.55"].min() == 1
    assert "heat_index_above_p95" not in layers
    assert "only absolute limits" in layers.attrs["comment"]
