"""A setting is honoured, or refused before anything is fetched."""

import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from heatcast.errors import UserError
from heatcast.heat.temperatures import in_kelvin
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_serving.api.app import create_app
from outlook_inputs import EUROPE, START, at, ensemble, outlook_files, products, record, summer_times


def rule(product):
    return f"products.warnings=[{{level: 1, product: {product}, probability: 0.5}}]"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("products.hot_night_kelvin=18", "too cold to be kelvin. Write '18 degC'"),
        ("products.thresholds={t2m: [95]}", "thresholds.t2m is 95"),
        ("products.danger_kelvin={t2m: 35}", "danger_kelvin.t2m is 35"),
        ("products.thresholds={wet_bulb: [300]}", "no products of 'wet_bulb'"),
        ("products.thresholds={heat_index: [305]}", "heat_index, which this forecast does not give"),
        ("forecast.thresholds={t2m: [305]}", "no use for forecast.thresholds"),
        ("products.event={duration_days: 3}", "no use for products.event"),
        ("training.epochs=3", "no use for training.epochs"),
        ("products.daily_values=means", "has steps through the day"),
        (rule("heatwave"), "It needs a climate"),
        (rule("heat_index_above_312.55"), "must be a product of this forecast"),
    ],
)
def test_what_cannot_be_honoured_is_refused_and_nothing_is_fetched(mirror_of, setting, message):
    mirror = mirror_of({START.astype("M8[s]").item(): 24}, members=2)
    mirror.lacks = lambda cycle, step, member, name: name == "2d"
    with pytest.raises(UserError, match=message):
        make_outlook(load(None, (), [setting])[-1], "aifs-ens", start="2021-07-01", days=1)
    assert sum(part is not None for _, part in mirror.sent) <= 1  # one field shows the grid


@pytest.mark.parametrize(
    "text", ["35 degC", "35°C", "35 C", "95 degF", "95F", "308.15 K", "35 degrees_Celsius"]
)
def test_a_temperature_may_have_any_unit(text):
    assert in_kelvin(text) == 308.15


def test_limits_with_units_and_a_region_are_honoured(tmp_path):
    settings = "products={hot_night_kelvin: 18 degC, thresholds: {t2m: 64 degF}}", "forecast.days=2"
    box = "forecast.region={south: 40, north: 50, west: -5, east: 5}"
    layers = products(tmp_path, ensemble(grid=EUROPE, t2m=291), *settings, box)
    assert layers["hot_night"].shape == (2, 11, 11)
    assert (layers["hot_night"].max(), layers["t2m_above_290.93"].min()) == (0, 1)


@pytest.mark.parametrize("is_stated", [True, False])
def test_daily_means_get_their_lower_limits(tmp_path, is_stated):
    forecast = ensemble(range(24, 73, 24), t2m=305)
    forecast["t2m"].attrs |= {"cell_methods": "time: mean"} if is_stated else {}
    layers = products(tmp_path, forecast, *([] if is_stated else ["products.daily_values=means"]))
    np.testing.assert_array_equal(at(layers)["warning_level"], 2)


def test_a_rule_on_absolute_limits_holds_beside_a_climate(tmp_path):
    layers = products(
        tmp_path, ensemble(t2m=310), rule("dangerous_spell"), climate=record(summer_times(6), t2m=312)
    )
    assert (at(layers)["hot_day"].max(), at(layers)["warning_level"].min()) == (0, 1)


def test_thresholds_follow_the_date_across_the_end_of_a_month(tmp_path):
    times = np.arange("2001-01-01", "2013-01-01", dtype="M8[D]").astype("M8[ns]")
    climate = record(times, t2m=290)
    season = -15 * np.cos(2 * np.pi * (climate["time"].dt.dayofyear - 40) / 365)
    forecast = ensemble(range(24, 24 * 40, 24), start=START - hours(24 * 50), tasmax=300)
    layers = at(products(tmp_path, forecast, climate=climate + season.astype("f4")))
    expected = 290 + 1.645 - 15 * np.cos(2 * np.pi * (layers["date"].dt.dayofyear - 40) / 365)
    assert np.abs(np.diff(layers["t2m_threshold"])).max() < 0.3
    np.testing.assert_allclose(layers["t2m_threshold"], expected, atol=0.5)


def test_a_city_is_counted_once_and_on_land(tmp_path, new_storage):
    new_storage()
    grid = LatLonGrid.at(np.arange(40, 56, 2.5), np.arange(-5, 11, 2.5))
    forecast = ensemble(grid=grid, t2m=309)
    forecast["t2m"].loc[{"latitude": 50, "longitude": 0}] = 295  # the Channel, in whose cell Rouen lies
    cities = pd.read_csv(outlook_files(tmp_path, forecast)["cities.csv"]).query(
        "day == 1 and country == 'France'"
    )
    assert cities["city"][cities["city"].str.startswith(("Paris", "Marseille", "Lyon"))].tolist() == [
        "Paris",
        "Marseille",
        "Lyon",
    ]
    rouen = cities.set_index("city").loc["Rouen"]
    assert rouen["t2m_median"] == 309

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    route = f"/api/forecasts/{client.get('/api/forecasts').json()[0]['id']}/point"
    place = dict(rouen[["latitude", "longitude"]])
    for start in ("2021-07-01", "2021070100", "2021-07-01T12:00+12:00", "2021-06-30 22:00-02:00"):
        assert client.get(route, params=place | {"start": start}).json()["products"]["t2m_median"][0] == 309
    assert client.get(route, params=place | {"start": "2021-07-01T00:00+12:00"}).status_code == 404
