"""A national service from one file: its area, its districts, its criteria and its tables."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import thermofeel
import xarray as xr
from fastapi.testclient import TestClient

from heatcast.errors import UserError
from heatcast.heat.comfort import radiant_temperature
from heatcast.sphere.area import area_shape
from heatcast.sphere.coverage import shape_fraction
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.services import NAMES as EXAMPLES
from heatcast_pipelines.experiments.services import example_text
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_serving.api.app import create_app
from mirror import sunshine, temperature
from outlook_inputs import record, summer_times
from service_inputs import BOXES, GRID, NAMES, by_district, daily_forecast, in_run, run_service, write_service

TX = {"01": 304.65, "2A": 306.15, "10": 303.15}


def district_means(field, code):
    """(member, day)"""
    shape = shapely.union_all([shapely.box(*box) for of, box in BOXES if of == code])
    weights = shape_fraction(shape, GRID) * GRID.areas()
    return np.tensordot(field.values[0], weights / weights.sum(), 2)


def test_districts_have_their_members_own_chances_in_every_output(tmp_path, new_storage):
    new_storage()
    (tmp_path / "towns.csv").write_text("name,latitude,longitude\nGuéret,46.17,1.87\nLima,-12,-77\n")
    forecast = daily_forecast()
    files = run_service(tmp_path, forecast, f"products.places={tmp_path}/towns.csv")
    chances, levels = by_district(files, "canicule"), by_district(files, "warning_level")
    for code, limit in TX.items():
        highs, lows = (district_means(forecast[name], code) for name in ("tasmax", "tasmin"))
        counted = np.mean([in_run(member, 3) for member in (highs > limit) & (lows > 291.15)], axis=0)
        np.testing.assert_allclose(chances.loc[code], counted)
        np.testing.assert_array_equal(levels.loc[code], (counted >= 0.2) * 1 + (counted >= 0.5))
        np.testing.assert_allclose(
            by_district(files, "t2m_worst_case").loc[code], highs.max(axis=0) - 273.15, atol=0.01
        )
        cooling = np.maximum((highs + lows) / 2 - 291.15, 0).mean(axis=0)
        np.testing.assert_allclose(by_district(files, "cooling_degree_days").loc[code], cooling, atol=0.01)
    assert set(levels.values.ravel()) == {0, 1, 2}

    # A town and a cell take the limit of their district.
    cell, places = (
        forecast.sel(latitude=46, longitude=2).isel(time=0),
        pd.read_csv(files["places.csv"]).set_index("name"),
    )
    counted = np.mean(
        [in_run(member, 3) for member in ((cell["tasmax"] > TX["01"]) & (cell["tasmin"] > 291.15)).values],
        axis=0,
    )
    layers = xr.load_dataset(files["products.nc"]).isel(time=0)
    np.testing.assert_allclose(places.loc["Guéret", "canicule"], counted)
    np.testing.assert_allclose(layers["canicule"].sel(latitude=46, longitude=2), counted)
    assert set(places.loc["Lima", "level_name"]) == {"unknown"}

    table = pd.read_csv(files["districts.csv"], dtype={"id": str})
    assert set(table["name"]) == {NAMES["01"], "'" + NAMES["2A"], "Hamlet"}
    features = json.loads(Path(files["districts.geojson"]).read_text())["features"]
    assert [feature["properties"]["canicule"] for feature in features] == table["canicule"].tolist()
    assert shapely.geometry.shape(features[6]["geometry"]).area == 2.5
    people = pd.read_csv(files["people.csv"]).set_index(["date", "level_name"])["people"]
    assert people[people > 0].to_dict() == table.groupby(["date", "level_name"])["people"].sum().to_dict()
    page = Path(files["bulletin.html"]).read_text()
    assert ("<b>Ain" in page, "&lt;b&gt;Ain&lt;/b&gt; &amp; Süd" in page, page.count("<figure>")) == (
        False,
        True,
        6,
    )

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    base = f"/api/forecasts/{client.get('/api/forecasts').json()[0]['id']}"
    assert client.get(f"{base}/districts").json()["districts"] == [
        feature["properties"] for feature in features
    ]
    assert client.get(f"{base}/bulletin").text == page


def test_nothing_is_warned_of_outside_the_areas_land(tmp_path):
    (tmp_path / "service.yaml").write_text("products: {area: France}")
    files = run_service(tmp_path, daily_forecast(high=315, noise=0, days=2))
    levels, france = (
        xr.load_dataset(files["products.nc"])["warning_level"][0, 0],
        area_shape(Region.model_validate("France")),
    )
    assert (levels.sel(latitude=47, longitude=2), levels["longitude"][0]) == (1, -5)
    assert np.isnan(levels.sel(latitude=45, longitude=-4))
    (warned, _) = json.loads(Path(files["warnings.geojson"]).read_text())["features"]
    assert (shapely.geometry.shape(warned["geometry"]) - france).area < 0.01
    assert json.loads(Path(files["unknown.geojson"]).read_text())["features"] == []
    assert set(pd.read_csv(files["cities.csv"])["country"]) == {"France"}
    assert pd.read_csv(files["people.csv"])["people"].max() == pytest.approx(67e6, rel=0.04)


def test_what_is_not_known_is_never_no_warning(tmp_path):
    write_service(tmp_path)
    (tmp_path / "limits.csv").write_text("code,tx\n01,31.5\n2A,33\n")
    forecast = daily_forecast(high=290, noise=0).drop_vars("tasmin")
    forecast["tasmax"][:, :, 3:] = 310
    forecast["tasmax"].loc[{"latitude": 47, "longitude": 4}] = np.nan  # a fifth of one district
    files = run_service(tmp_path, forecast)
    names = by_district(files, "level_name")
    # Without lows, the highs can rule the event out and no more.
    assert names.loc["01"].tolist() == ["no warning"] * 3 + ["unknown"] * 3
    assert set(names.loc["2A"]) == set(names.loc["10"]) == {"unknown"}
    assert "The level is unknown in 3 of 3 districts" in Path(files["bulletin.html"]).read_text()


def test_criteria_with_a_climate_and_with_observed_days(tmp_path):
    climate = record(summer_times(24), GRID, tasmax=306, tasmin=290)
    forecast, observed = (
        daily_forecast(high=311.5, noise=4, members=30),
        record(
            np.arange("2021-06-28", "2021-07-02", dtype="M8[D]").astype("M8[ns]"),
            GRID,
            tasmax=316,
            tasmin=296,
        ),
    )
    (tmp_path / "service.yaml").write_text(example_text("india").replace("India\n", "France\n"))
    more = {
        "means": {"high_above": "39 degC", "low_above": "20,5", "days": 3, "as_mean": True},
        "nested": {
            "any": [
                {"mean_above": "86 degF", "days": 2},
                {"high_above": "p90", "low_above": "normal + 7 degF"},
            ]
        },
    }
    files = run_service(
        tmp_path,
        forecast,
        f"products.events={json.dumps(more)}",
        "products.heatwave_percentile=90",
        climate=climate,
        observed=observed,
    )
    here = {"latitude": 47, "longitude": 2}
    cell = xr.load_dataset(files["products.nc"]).isel(time=0).sel(here)
    highs, lows = (
        np.hstack([np.tile(observed[name].sel(here), (30, 1)), forecast[name].sel(here)[0]])
        for name in ("tasmax", "tasmin")
    )
    normal, p90 = (np.r_[[float(cell[name][0])] * 4, cell[name]] for name in ("t2m_normal", "t2m_threshold"))

    def chance(holds):
        return np.mean(holds, axis=0)[4:]

    is_hot = (highs >= 313.15) & (highs >= normal + 4.5) | (highs >= 318.15)
    np.testing.assert_allclose(cell["heat_wave"], chance([in_run(member, 2) for member in is_hot]))
    passes = [
        (highs[:, day : day + 3].mean(axis=1) > 312.15) & (lows[:, day : day + 3].mean(axis=1) > 293.65)
        for day in range(8)
    ]
    by_mean = np.transpose([np.any(passes[max(0, day - 2) : day + 1], axis=0) for day in range(10)])
    np.testing.assert_allclose(cell["means"], chance(by_mean))
    # The normal of the lows is known here to about a tenth of a kelvin, which one member may straddle.
    either = np.array([in_run(member, 2) for member in (highs + lows) / 2 > 303.15]) | (highs > p90) & (
        lows > 290 + 7 / 1.8
    )
    np.testing.assert_allclose(cell["nested"], chance(either), atol=0.04)
    assert 0 < cell["heat_wave"][3] < cell["nested"][3] < 1


@pytest.mark.parametrize(("feed", "has_wind_and_sun"), [("ifs-ens", True), ("gefs", True), ("gefs", False)])
def test_comfort_indices_from_a_feed(tmp_path, mirror_of, feed, has_wind_and_sun):
    cycle = datetime(2026, 6, 18)
    mirror_of({cycle: 24}, members=2).has_wind_and_sun = has_wind_and_sun
    settings = [
        "products={area: Algeria, days: lead, estimate_highs: false, indices: wbgt}",
        "products.events.stress={utci_above: 20 degC}",
    ]
    files = make_outlook(load(None, (), settings)[-1], feed, start="2026-06-18", days=1)
    cell = xr.load_dataset(files["products.nc"]).sel(latitude=30, longitude=0).squeeze()
    steps = np.array([6, 12, 18, 24])
    air = np.array([temperature(cycle, steps, member, 30, 0) for member in (0, 1)])
    if has_wind_and_sun:
        radiant = radiant_temperature(air, sunshine(steps, 30))
        expected = {
            "utci": thermofeel.calculate_utci(air, 5, radiant, air - 14),
            "wbgt": thermofeel.calculate_wbgt(air, radiant, 5.0, air - 14),
        }
    else:
        humidity = thermofeel.calculate_relative_humidity_percent(air, air - 14)
        expected = {
            "utci_shade": thermofeel.calculate_utci(air, 0.5, air, air - 14),
            "wbgt_simple": thermofeel.calculate_wbgt_simple(air, humidity),
        }
    for name, values in expected.items():
        assert cell[f"{name}_worst_case"] == pytest.approx(values.max(), abs=0.05)
    assert ("in shade" in cell["stress"].attrs["long_name"]) != has_wind_and_sun


def test_era5_is_read_once_for_the_area_and_can_be_passed_on(tmp_path, monkeypatch, new_storage):
    new_storage()
    wide = LatLonGrid.at(np.arange(30.0, 60), np.arange(-20.0, 20))
    times = np.r_[np.array(["1990-07-01"], "M8[ns]"), summer_times(24)]
    replica = record(
        times, wide, **{"2m_temperature_max": 303, "2m_temperature_min": 290, "2m_temperature": 296}
    )
    replica.isel(latitude=slice(None, None, -1)).to_zarr(tmp_path / "era5.zarr", zarr_format=2)
    monkeypatch.setenv("HEATCAST_ERA5_DAILY", str(tmp_path / "era5.zarr"))
    forecast, file = daily_forecast(days=2), str(tmp_path / "france.climate")

    def normals(climate, **options):
        return xr.load_dataset(run_service(tmp_path, forecast, climate=climate, **options)["products.nc"])[
            "t2m_normal"
        ]

    first = normals("era5", climate_file=file)
    assert first.mean() == pytest.approx(303, abs=0.1)
    (tmp_path / "era5.zarr").rename(tmp_path / "gone")
    xr.testing.assert_equal(normals("era5"), first)
    new_storage("colleague")
    xr.testing.assert_equal(normals(file), first)
    with pytest.raises(UserError, match="lacks the percentile 80"):
        run_service(tmp_path, forecast, "products.events.rare={high_above: p80}", climate=file)
    Path(file).write_bytes(Path(file).read_bytes()[:-500])
    with pytest.raises(UserError, match="no whole climate"):
        normals(file)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_load(tmp_path, name):
    (path := tmp_path / "service.yaml").write_text(example_text(name))
    products = load(str(path))[-1].products
    assert {rule.product for rule in products.rules()} == set(products.events)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("products.events.hot_day={high_above: 30}", "name of another product"),
        ("products.events.canicule.high_abov=30", "Did you mean 'products.events.canicule.high_above'"),
        ("products.events.other={days: 3}", "needs a condition"),
        ("products.events.canicule.high_above=35 degrees warm", "Write a temperature"),
        ("products.events.canicule.high_above=tmax", "has no column 'tmax'"),
        ("products.events.canicule.high_above=p95", "no climate of the high.*--climate"),
        ("products.events.humid={wbgt_above: 30}", "the forecast has no WBGT"),
        ("products.districts.id=cod", "no property 'cod'. Did you mean 'code'"),
        ("products.temperatures=K", "line 2: '31.5'.*Bare numbers are in K"),
        ("products.area=Peru", "lies outside"),
    ],
)
def test_a_mistake_is_named_before_anything_is_made(tmp_path, setting, message):
    with pytest.raises(UserError, match=message):
        run_service(tmp_path, daily_forecast(days=1), setting)
