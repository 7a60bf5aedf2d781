"""The hindcast's jobs, each run in this process from the JSON request that a cluster would get."""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fastapi.testclient import TestClient

from builders import calibrated, settings
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.runtime.backends import LocalBackend
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.verify.table import select
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.flows import common, hindcast
from heatcast_pipelines.operations import live, settling, starting
from heatcast_pipelines.operations.ledger import Ledger
from heatcast_pipelines.operations.outlooks import remove_outlooks, stored_outlooks
from heatcast_pipelines.running import dispatch, steps
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.api import catalogue
from heatcast_serving.api.app import create_app


@pytest.fixture(autouse=True)
def without_ray():
    with steps.mapped_by(serial_map):
        yield


@pytest.fixture
def model(tiny):
    planned, store_uri, ensemble = tiny
    uri = calibrated(planned, store_uri, ensemble.checkpoints)
    return Registered(tracking.Version("tiny", 1, "run", uri, {}), uri, ensemble)


def test_a_live_forecast_and_an_outlook_are_scored_when_the_truth_arrives(
    source, model, mirror_of, monkeypatch, new_storage
):
    start, stored = (
        datetime(2003, 7, 20),
        settings(source, name="live", forecast={"days": 1}, live={"outlooks": ["gefs"]}),
    )
    new_storage()
    monkeypatch.setattr(
        "heatcast.data.feeds.cycles.datetime",
        type("Then", (datetime,), {"now": lambda _: start.replace(tzinfo=UTC)}),
    )
    mirror_of({start - timedelta(hours=6 * back): 24 for back in range(16)}, members=3)
    experiment = rounds_of(stored)[-1]
    monkeypatch.setattr(live, "registered_ensemble", lambda _: model)
    chain = live.planned_live(experiment, "tiny/1", "2003-07-20", None).chain
    outcome = chain.run(Launcher())
    assert "days before" not in xr.open_dataset(outcome.outputs["products.nc"]).attrs["comment"]
    assert "scores.csv" not in outcome.outputs
    assert outcome.lines == ["Outlook of gefs: stored."]
    # The outlook is there for comparison, so the API has nothing of it.
    assert catalogue.ids() == ["live-ifs-00z-2003-07-20"]
    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    assert "Heat warnings of live" in client.get("/api/alerts").text
    (outlook,) = stored_outlooks()

    def settle(day):
        return settling.settle_days(starting.Hindcast(experiment, model, date(2003, 7, day))).lines

    assert settle(21) == [
        "2003-07-20, live from ifs-00z: scored",
        "gefs-2003072000: scored beside our own forecast",
    ]
    assert settle(21) == settle(20) == []
    folder, truth = Ledger("live").uri, xr.open_dataset(source)["t2m"].sel(time="2003-07-21T00")
    grid = LatLonGrid.of(truth)
    ours, beside = (
        pd.read_csv(f"{folder}/{name}/scores.csv")
        for name in ("live/ifs-00z/2003-07-20", "outlooks/gefs-2003072000")
    )
    for table, system, uri in (
        (ours, "ensemble", outcome.outputs["forecast.zarr"]),
        (beside, "ensemble", outcome.outputs["forecast.zarr"]),
        (beside, "gefs", outlook.forecast_uri),
    ):
        mean = xr.open_zarr(uri)["t2m"][0, -1].mean("realization")
        error = remapper(LatLonGrid.of(mean), grid)(mean.values) - truth.values
        expected = np.sqrt(np.average(error**2, weights=grid.areas()))
        assert select(table, system, "t2m", "rmse")["value"].iloc[-1] == pytest.approx(expected, rel=1e-4)
    assert remove_outlooks(date(2003, 7, 21)) == ["gefs-2003072000: members deleted"]


def test_a_day_is_three_jobs_however_many_forecasts_get_new_truth(source, model, monkeypatch):
    small = {"forecast": {"days": 1, "variables": ["t2m"]}, "products": {"enabled": False}}
    values = settings(source, name="three-jobs", scores={"diagnostics": []}, **small)
    experiment, pools, tables = rounds_of(values)[-1], [], []

    def launch(execution, step, *arguments):
        pools.append(dispatch.STEPS[step.__name__].pool)
        return dispatch.run_step(ExecutionConfig(backend="ray-jobs"), step, *arguments)

    monkeypatch.setattr(dispatch, "backend_for", lambda _: LocalBackend())
    monkeypatch.setattr(common, "run_step", launch)
    monkeypatch.setattr(hindcast, "create_table_artifact", lambda rows, **_: tables.append(rows))

    def daily_run(day, **changes):
        pools.clear()
        changed = experiment.with_("hindcast", **changes)
        return hindcast._carry_out(starting.Hindcast(changed, model, date(2003, 7, day)), None)

    daily_run(10)
    assert daily_run(11) == [
        "2003-07-11: forecast by tiny/1",
        "2003-07-10: scored again",
        "2003-07-11: scored",
    ]
    assert pools == ["cpu", "inference", "cpu"]
    assert [(row["lead_hours"], row["days"]) for row in tables[-1]] == [(24, 1)]
    assert (daily_run(11), pools) == ([], ["cpu", "cpu"])

    ledger, first = Ledger("three-jobs"), date(2003, 7, 10)
    assert settling.remove_members(ledger, before=date(2003, 7, 11)) == [first]
    assert [path.name for path in Path(ledger.folder(first)).glob("[!.]*")] == ["scores.csv"]
    assert [Path(ledger.read(day).files.uri).exists() for day in ledger.days()] == [False, True]
    assert daily_run(11, keep_members_days=1) == []


def test_reports_that_arrive_after_the_members_are_deleted_are_scored(source, model, tmp_path):
    reports = tmp_path / "reports.csv"
    small = {"forecast": {"days": 1, "variables": ["t2m"]}, "products": {"enabled": False}}
    scores = {"diagnostics": [], "stations": {"sources": str(reports)}}
    experiment = rounds_of(settings(source, name="at-stations", scores=scores, **small))[-1]
    day, ledger = starting.Hindcast(experiment, model, date(2003, 7, 10)), Ledger("at-stations")
    reports.write_text("station,lat,lon,time,t2m\nA,7.5,15,2003-06-01 12:00,30\n")
    starting.forecast_days(experiment.name, "tiny/1", starting.prepare_days(day), None)
    assert not any("stations" in line for line in settling.settle_days(day).lines)
    steps_there = (
        xr.open_zarr(ledger.read(day.today).files.uri)["t2m"][0].sel(latitude=7.5, longitude=15).values
    )
    assert settling.remove_members(ledger, before=date(2003, 7, 11)) == [day.today]

    reports.write_text(reports.read_text() + "A,7.5,15,2003-07-10 11:50,31\n")
    assert settling.settle_days(day).lines == [f"Scored at stations: {ledger.uri}/station_scores.csv"]
    assert settling.settle_days(day).lines == []
    table = pd.read_csv(f"{ledger.uri}/station_scores.csv")
    assert select(table, "ensemble", "t2m", "bias", "A")["value"].item() == pytest.approx(
        steps_there[0].mean() - 304.15, abs=0.01
    )
