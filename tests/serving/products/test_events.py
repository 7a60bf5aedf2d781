import subprocess
import sys
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from builders import prepared, settings
from heatcast.data.climate.smooth_thresholds import SmoothThreshold
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.ensemble.chances import ChanceFit
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.events import EVENTS, implied_by
from heatcast_serving.products.making.stage import products
from heatcast_serving.store.forecast_store import open_forecast
from outlook_inputs import record, saved

ALL_EVENTS = ProductsConfig(
    thresholds={"t2m": (299, 303, 308.15)},
    danger_kelvin={"t2m": 303, "heat_index": 304},
    heatwave_days=2,
    warnings=[{"level": 1, "product": "dangerous_nights", "probability": 0.5}],
)


@pytest.fixture(scope="module")
def members(tiny):
    request = Inference.of(*tiny).request
    return forecast(replace(request, starts=request.starts[:2]))


def test_an_event_stands_after_those_that_it_implies():
    assert implied_by("extreme_heat") == ["hot_day", "heatwave", "severe_heat"]
    assert all(
        list(EVENTS).index(wider) < place for place, name in enumerate(EVENTS) for wider in implied_by(name)
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_event_is_likelier_than_one_that_it_implies_however_each_is_calibrated(members, seed):
    rng = np.random.default_rng(seed)
    fits = {
        name: ChanceFit(members=8, weights=[rng.uniform([-3, 0, 0, 0, 0], [6, 1, 1, 3, 1])])
        for name in members.chances
    }
    layers = open_forecast(products(members.with_(chances=fits), ALL_EVENTS)).load()

    assert set(EVENTS) - set(layers) == {"record_for_date", "record_for_year"}  # which need 20 years
    for name in set(EVENTS) & set(layers):
        assert layers[name].max() > 0
        for wider in implied_by(name):
            assert not (layers[name] > layers[wider]).any(), (name, wider)
    assert not (layers["heatwave"] > layers["heatwave_any"]).any()
    limits = {f"t2m_above_{limit}": limit for limit in ALL_EVENTS.thresholds["t2m"]}
    limits = {name.removesuffix(".0"): limit for name, limit in limits.items()}
    limits |= {"t2m_above_p95": layers["t2m_threshold"], "hot_day": layers["t2m_threshold"].clip(298.15)}
    for higher, lower in permutations(limits, 2):
        assert not ((layers[higher] > layers[lower]) & (limits[higher] >= limits[lower])).any(), (
            higher,
            lower,
        )
    assert not (layers["t2m_above_303"] > layers["dangerous_day"]).any()


def test_a_rule_on_a_dangerous_day_is_issued_for_our_own_model(members):
    rules = [{"level": 1, "product": "dangerous_day", "probability": 0.5}]
    layers = open_forecast(products(members, ProductsConfig(danger_kelvin={"t2m": 300}, warnings=rules)))
    assert (layers["warning_level"] == 1).any()
    np.testing.assert_array_equal(layers["warning_level"] == 1, layers["dangerous_day"] >= 0.5)


NEW_ROW = """
import importlib.util, pathlib, sys

# The table, with one row more.
spec = importlib.util.find_spec("heatcast.heat.variables")
formula = "lambda t, d: 0.7 * indices.wet_bulb(t, d) + 0.3 * t"
row = f'HeatVariable("shade", "shade WBGT", ("t2m", "d2m"), {formula}, danger_kelvin=302),'
sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
exec(pathlib.Path(spec.origin).read_text().replace("HEAT_VARIABLES = (", "HEAT_VARIABLES = (" + row), vars(module))

from fastapi.testclient import TestClient
from heatcast_serving.api.app import create_app
from outlook_inputs import at, ensemble, products, record, summer_times

climate = record(summer_times(6), t2m=300, d2m=290)
layers = at(products(pathlib.Path(sys.argv[1]), ensemble(t2m=305, d2m=305), climate=climate)).isel(date=1)
client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
overview = client.get("/api/forecasts/" + client.get("/api/forecasts").json()[0]["id"]).json()
print(*(round(float(layers["shade_" + name]), 2) for name in ("median", "above_302", "above_p95")))
print(overview["variable_titles"]["shade"])
"""


def test_a_heat_variable_takes_one_row(tmp_path, new_storage):
    new_storage()
    command = [sys.executable, "-c", NEW_ROW, tmp_path]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert printed.splitlines() == ["305.0 1.0 1.0", "shade WBGT"]


def test_days_that_the_climate_was_fitted_to_pass_its_narrowed_percentile_as_often_as_it_says(tmp_path):
    times = np.concatenate(
        [np.arange(f"{year}-03-01", f"{year}-09-01", dtype="M8[D]") for year in (2001, 2002)]
    )
    source = saved(tmp_path, "record", record(times.astype("M8[ns]"), LatLonGrid.regular(12, 24), t2m=300))
    splits = {"train": ["2001-03-01", "2001-07-10"], "validation": ["2001-07-11", "2001-07-31"], "test": 2002}
    data = {"variables": ["t2m"], "static": [], "splits": splits | {"climatology": 2001}}
    store = PreparedStore(prepared(settings(source, data=data))[1])
    seen = store.times[store.in_split("climatology")]

    def share_above(narrowing):
        threshold = SmoothThreshold(store.climate("t2m", "source"), 95, narrowing)
        return (store.at("t2m", seen, "source") > threshold(seen)).mean()

    assert share_above(1) < 0.035
    assert share_above(store.validation_narrowing) == pytest.approx(0.05, abs=0.01)
