"""The hindcast's jobs, each run in this process from the JSON request that a cluster would get."""

from contextlib import nullcontext
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from builders import calibrated, settings
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.runtime.backends import LocalBackend
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.verify.table import select
from heatcast_pipelines.experiments.loading import load, rounds_of
from heatcast_pipelines.flows import hindcast
from heatcast_pipelines.operations import outlook_scores, settling, starting
from heatcast_pipelines.operations.ledger import Ledger
from heatcast_pipelines.operations.live import publish_live
from heatcast_pipelines.operations.outlooks import make_outlook, remove_outlooks
from heatcast_pipelines.planning.live import plan_live
from heatcast_pipelines.running import dispatch, steps
from heatcast_pipelines.running.registry import Registered


@pytest.fixture
def model(tiny):
    planned, store_uri, ensemble = tiny
    uri = calibrated(planned, store_uri, ensemble.checkpoints)
    return Registered(tracking.Version("tiny", 1, "run", uri, {}), uri, ensemble)


def test_a_live_forecast_and_an_outlook_are_scored_when_the_truth_arrives(
    source, model, mirror_of, monkeypatch
):
    start, stored = datetime(2003, 7, 20), settings(source, name="live", forecast={"days": 1})
    mirror_of({start - timedelta(hours=6 * back): 24 for back in range(16)}, members=3)
    for module in (starting, settling, steps, outlook_scores):
        monkeypatch.setattr(module, "ray_map", serial_map)
    monkeypatch.setattr(steps, "ActorPool", lambda *_: nullcontext(serial_map))
    experiment = rounds_of(stored)[-1]
    plan = plan_live(experiment, model, "2003-07-20")
    store_uri = steps.prepare(plan.experiment.data, plan.analysis.fingerprint, f"{model.uri}/climate")
    inference = steps.Inference.of(plan.experiment, store_uri, model.ensemble)
    made = steps.forecast(inference)
    assert not inference.has_truth
    assert "cities.csv" in publish_live(plan.experiment, "tiny/1", inference, made, None)
    outlook = make_outlook(load(None)[-1], "gefs", start="2003-07-20", days=1)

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
        pd.read_csv(f"{folder}/{own}/scores.csv")
        for own in ("live/ifs-00z/2003-07-20", "outlooks/gefs-2003072000")
    )
    for table, system, uri in (
        (ours, "ensemble", made.uri),
        (beside, "ensemble", made.uri),
        (beside, "gefs", outlook["forecast.zarr"]),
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

    for module in (starting, settling, steps):
        monkeypatch.setattr(module, "ray_map", serial_map)
    monkeypatch.setattr(steps, "ActorPool", lambda *_: nullcontext(serial_map))
    monkeypatch.setattr(dispatch, "backend_for", lambda _: LocalBackend())
    monkeypatch.setattr(hindcast, "step_task", launch)
    monkeypatch.setattr(hindcast, "create_table_artifact", lambda rows, **_: tables.append(rows))

    def daily_run(day, **changes):
        pools.clear()
        own = experiment.with_("hindcast", **changes)
        return hindcast._carry_out(starting.Hindcast(own, model, date(2003, 7, day)), None)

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
    assert [Path(ledger.read(day).made.uri).exists() for day in ledger.days()] == [False, True]
    assert daily_run(11, keep_members_days=1) == []
