"""The hindcast's jobs, each run in this process from the JSON request that a cluster would get."""

from contextlib import nullcontext
from datetime import date
from pathlib import Path

from builders import settings
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.runtime.backends import LocalBackend
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.flows import hindcast
from heatcast_pipelines.operations import settling, starting
from heatcast_pipelines.operations.ledger import Ledger
from heatcast_pipelines.running import dispatch, steps
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.calibration.stage import calibrate


def test_a_day_is_three_jobs_however_many_forecasts_get_new_truth(source, tiny, monkeypatch):
    planned, store_uri, ensemble = tiny
    uri = calibrate(store_uri, ensemble.checkpoints, planned.forecast, planned.calibration)
    model = Registered(tracking.Version("tiny", 1, "run", uri, {}), uri, ensemble)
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
