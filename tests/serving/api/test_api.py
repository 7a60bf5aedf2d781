import asyncio
import base64
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fastapi.testclient import TestClient

from heatcast.errors import UserError
from heatcast.runtime.cancellation import CancelledError
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.api import catalogue, fields, jobs, views
from heatcast_serving.api.app import create_app
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.stage import forecast
from heatcast_serving.products.making.stage import products
from heatcast_serving.scoring.stage import score
from heatcast_serving.store.forecast_store import open_forecast

REQUEST = {"model": "tiny@champion", "start": "2003-07-01"}


def client_for(make_forecast=None):
    async def dispatch(job_id):
        await asyncio.to_thread(jobs.carry_out, job_id, make_forecast)

    return TestClient(create_app(dispatch, list), base_url="http://127.0.0.1")


@pytest.fixture(scope="module")
def entry(tiny):
    job = Inference.of(*tiny).request
    scores = score(forecast(job), ScoresConfig(diagnostics=()))
    return catalogue.add("tiny", "tiny/1", products(forecast(job), tiny[0].products), scores.uri)


def test_requests_that_arrive_together_open_the_store_once(entry, monkeypatch):
    opened, real = [], views.Products
    monkeypatch.setattr(views, "Products", lambda uri: opened.append(uri) or time.sleep(0.2) or real(uri))
    views._products.cache_clear()
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda _: views.View(entry.id).point(20, -5), range(8)))
    assert opened == [entry.products_uri]
    assert answers == [answers[0]] * 8


def test_a_point_a_layer_a_polygon_and_scores_match_the_store(entry):
    client, base, stored = (
        client_for(),
        f"/api/forecasts/{entry.id}",
        open_forecast(entry.products_uri).isel(time=1),
    )
    assert entry.id in [forecast["id"] for forecast in client.get("/api/forecasts").json()]
    start = {"start": entry.starts[1]}
    point, cell = (
        client.get(f"{base}/point", params={"latitude": 20, "longitude": -5, **start}).json(),
        stored.sel(latitude=22.5, longitude=0),
    )
    np.testing.assert_allclose(point["plumes"]["heat_index"]["plume"], cell["heat_index_plume"], atol=1e-3)
    np.testing.assert_allclose(point["products"]["hot_day"], cell["hot_day"], atol=1e-6)
    assert point["data_kind"] == "simulated"
    np.testing.assert_allclose(
        client.get(f"{base}/layers/hot_night", params={"day": 2, **start}).json()["values"],
        stored["hot_night"][1],
        atol=1e-6,
    )
    polygon = {"type": "Polygon", "coordinates": [[[175, 16], [-175, 16], [-175, 29], [175, 29], [175, 16]]]}
    days = client.post(f"{base}/warnings", params=start, json=polygon).json()["days"]
    chances = np.array([day["probabilities"]["hot_day"] for day in days], dtype=float)
    np.testing.assert_allclose(chances, stored["hot_day"].sel(latitude=22.5, longitude=180), atol=1e-6)
    assert (
        len(
            client.get(
                f"{base}/scores",
                params={"variable": "t2m", "metric": "rmse", "region": "global", "system": "ensemble"},
            ).json()
        )
        == 6
    )
    assert 'route="/api/forecasts/{forecast_id}/point",status="200"} 1.0' in client.get("/metrics").text


def test_a_fine_map_is_thinned_unless_all_of_it_is_asked_for(entry, monkeypatch):
    assert [fields.default_thinning(shape) for shape in ((181, 360), (361, 720), (721, 1440))] == [1, 1, 4]
    monkeypatch.setattr(fields, "_WHOLE_MAP_CELLS", 100)
    monkeypatch.setattr(fields, "_THINNED_MAP_CELLS", 40)
    client, url = client_for(), f"/api/forecasts/{entry.id}/layers/t2m_median"
    stored = open_forecast(entry.products_uri)["t2m_median"][-1, 0]
    thinned = client.get(url).json()
    assert thinned["every"] == 3
    shown = stored.sel(latitude=thinned["latitude"], longitude=thinned["longitude"])
    assert shown.shape == (4, 8)
    np.testing.assert_allclose(np.array(thinned["values"], float), shown, atol=1e-4)
    whole = np.array(client.get(url, params={"every": 1}).json()["values"], float)
    np.testing.assert_allclose(whole, stored, atol=1e-4)


def decoded(classes):
    return list(zlib.decompress(base64.b64decode(classes)))


def test_classes_cover_every_cell_and_stay_under_a_megabyte(entry):
    client, url = client_for(), f"/api/forecasts/{entry.id}/layers/t2m_median"
    stored = open_forecast(entry.products_uri)["t2m_median"][-1, 1].values
    sent = client.get(url, params={"edges": "280,295", "day": 2}).json()["classes"]
    assert decoded(sent) == np.digitize(stored, [280, 295]).ravel().tolist()
    assert set(decoded(sent)) == {0, 1, 2}
    assert decoded(fields.classes(np.array([np.nan, 0.44, 0.45], "f4"), [0.45])) == [255, 0, 1]
    for edges in ("", "a", "3,2", "nan", ",".join("1" * 15)):
        assert "ascending numbers" in client.get(url, params={"edges": edges}).json()["detail"]
    noise = np.random.default_rng(0).uniform(0, 15, (721, 1440))
    assert len(fields.classes(noise, range(1, 15))) < 900_000


@pytest.mark.parametrize(
    "forecast_id", ["..%2F..%2Fsecret", "..", "%2E%2E%2Fcatalogue%2Fx", "gs:%2F%2Fa%2Fb", "a%00b"]
)
def test_an_id_that_is_a_path_reads_nothing(entry, forecast_id):
    assert client_for().get(f"/api/forecasts/{forecast_id}/point?latitude=0&longitude=0").status_code == 404
    assert catalogue.find(f"../catalogue/{entry.id}") is None


def test_limits_give_a_4xx(entry):
    client, base = client_for(), f"/api/forecasts/{entry.id}"
    many = {"type": "Polygon", "coordinates": [[[n / 1000, n % 2] for n in range(10_001)]]}
    chunks = (b" " * 500_001 for _ in range(2))
    answers = [
        client.post("/api/jobs", json=REQUEST | {"members": 1025}),
        client.post("/api/jobs", json=REQUEST | {"days": 31}),
        client.post("/api/jobs", json=REQUEST | {"model": "gs://bucket/model"}),
        client.post(f"{base}/warnings", json=many),
        client.get(f"{base}/layers/hot_day?day=4"),
        client.get(f"{base}/point?latitude=nan&longitude=0"),
        client.post(f"{base}/warnings", content=b" " * 1_000_001),
        client.post(f"{base}/warnings", content=chunks),
    ]
    assert [answer.status_code for answer in answers] == [422] * 6 + [413] * 2


def test_the_token_guards_the_data_and_without_one_only_localhost_is_served(monkeypatch):
    assert client_for().get("/api/forecasts", headers={"host": "127.example"}).status_code == 403
    monkeypatch.setenv("HEATCAST_API_TOKEN", "sixteen characters")
    client = client_for()
    assert [client.get(path).status_code for path in ("/api/forecasts", "/metrics", "/health", "/")] == [
        401,
        401,
        200,
        200,
    ]
    assert (
        client.get("/api/forecasts", headers={"authorization": "Bearer sixteen characters"}).status_code
        == 200
    )


def state_becomes(client, job, state):
    for _ in range(500):
        if (polled := client.get(f"/api/jobs/{job['id']}").json())["state"] == state:
            return polled
        time.sleep(0.02)
    raise AssertionError(polled)


def test_jobs_are_queued_polled_cancelled_and_limited():
    release, stopped = threading.Event(), threading.Event()

    def make_forecast(request, is_cancelled):
        if request.days == 1:
            raise UserError("Cannot start then.")
        while not release.wait(0.01):
            if is_cancelled():
                stopped.set()
                raise CancelledError
        return "new-forecast"

    with client_for(make_forecast) as client:
        failing = client.post("/api/jobs", json=REQUEST | {"days": 1}).json()
        assert state_becomes(client, failing, "failed")["error"] == "Cannot start then."
        running = client.post("/api/jobs", json=REQUEST).json()
        state_becomes(client, running, "running")
        assert client.delete(f"/api/jobs/{running['id']}").json()["state"] == "cancelled"
        assert stopped.wait(10)
        kept = client.post("/api/jobs", json=REQUEST).json()
        release.set()
        assert state_becomes(client, kept, "done")["forecast_id"] == "new-forecast"
    with TestClient(create_app(lambda _: asyncio.sleep(600), list), base_url="http://localhost") as client:
        assert [client.post("/api/jobs", json=REQUEST).status_code for _ in range(17)] == [202] * 16 + [429]
