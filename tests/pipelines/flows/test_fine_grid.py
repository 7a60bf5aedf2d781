"""`quick` from a source to the report and the map, on a grid of several tiles. The budget changes no result."""

from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fastapi.testclient import TestClient

from builders import job_for, trained, weather
from heatcast.sphere.tiles import chunk_rows
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running import steps
from heatcast_serving.api import catalogue
from heatcast_serving.api.app import create_app
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.engine.stage import forecast
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.store.forecast_store import open_forecast

ROWS = 258  # the coarsest grid whose fields are stored in several chunks
SMALL_GB, LARGE_GB = 0.03, 8
SHRUNK = [
    "data.face_size=8",
    "data.splits={train: [2001-06-01, 2001-06-20], validation: [2001-06-21, 2001-07-01], "
    "test: [2001-07-02, 2001-07-13]}",
    "model.options.widths=[4, 4]",
    "training={checkpoints: 1, epochs: 1, validation_samples: 4, precision: float32}",
    "forecast={days: 3, starts: 2, vectors: 2}",
    "calibration={starts: 2, amplitudes: [0.8]}",
]


def run(source, home, budget_gb):
    """Every stage in this process, with a count of the tasks that each hands out."""
    tasks = Counter()

    def mapper(function, items, description, *, memory_bytes=0):
        tasks[description] += len(items)
        return map(function, items)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HEATCAST_STORAGE", str(home))
        patch.setenv("HEATCAST_TASK_MEMORY_GB", str(budget_gb))
        patch.setattr(steps, "ray_map", mapper)
        experiment = plan(load("quick", [str(source)], SHRUNK)).experiment
        store_uri = steps.prepare(experiment.data, "")
        checkpoints = [trained(job_for(experiment, store_uri))]
        ensemble_uri = calibrate(store_uri, checkpoints, experiment.forecast, experiment.calibration, mapper)
        inference = steps.Inference.of(experiment, store_uri, Ensemble.load(ensemble_uri))
        stored = forecast(inference.request, mapper)
        scores_uri, products_uri = (
            steps.score(stored, experiment.scores),
            steps.products(stored, experiment.products),
        )
        entry = catalogue.add("quick", "quick/1", products_uri, scores_uri)
        client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
        return SimpleNamespace(
            tasks=tasks,
            members=open_forecast(stored.uri)["t2m"].load(),
            scores=pd.read_csv(f"{scores_uri}/scores.csv"),
            exported=xr.load_dataset(steps.export(products_uri, 1)["products.nc"]),
            report=steps.report("quick", stored, scores_uri),
            layer=client.get(f"/api/forecasts/{entry.id}/layers/t2m_worst_case", params={"day": 2}).json(),
        )


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fine")
    times = np.arange("2001-06-01", "2001-07-14", dtype="datetime64[D]").astype("datetime64[ns]")
    weather(times, rows=ROWS)[["t2m"]].to_netcdf(folder / "t2m.nc")
    return [run(folder / "t2m.nc", folder / str(budget), budget) for budget in (SMALL_GB, LARGE_GB)]


def test_a_small_budget_cuts_the_stages_into_more_tiles(runs):
    small, large = runs
    assert chunk_rows(small.members.shape[-2:]) < ROWS
    for stage in ("climatology", "calibration", "score", "products"):
        assert small.tasks[stage] > large.tasks[stage] > 0, stage


def test_the_members_and_the_scores_are_the_same(runs):
    small, large = runs
    assert small.members.shape == (2, 3, 4, ROWS, 2 * ROWS)
    assert np.isfinite(small.members).all()
    np.testing.assert_allclose(small.members, large.members, atol=0.005)  # two steps of their 16 bits
    smooth = small.scores["metric"].isin(["rmse", "crps", "twcrps", "spread", "brier"])
    assert small.scores[smooth]["value"].notna().sum() > 100
    pd.testing.assert_frame_equal(small.scores[smooth], large.scores[smooth], rtol=1e-3, atol=1e-4)


def test_the_products_are_the_same(runs):
    small, large = (result.exported for result in runs)
    assert set(small) == set(large) >= {"warning_level", "hot_day", "t2m_plume"}
    for name in small.data_vars:
        # A member that lies at a threshold may fall on either side of it.
        assert np.isclose(small[name], large[name], atol=0.07, equal_nan=True).mean() > 0.999, name


def test_the_map_shows_the_hottest_member_and_the_report_is_small(runs):
    for result in runs:
        shown = xr.DataArray(
            result.layer["values"], {dim: result.layer[dim] for dim in ("latitude", "longitude")}
        )
        hottest = result.members[-1, 1].max("realization").sel(shown.coords, method="nearest")
        np.testing.assert_allclose(shown, hottest, atol=0.1)
        assert 100_000 < Path(result.report).stat().st_size < 10_000_000
