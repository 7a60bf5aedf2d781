import pandas as pd
import pytest

from builders import calibrated, experiment_file, registered
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.verify.table import select
from heatcast_pipelines.flows.comparing import compare
from heatcast_pipelines.running import steps
from heatcast_serving.engine import stage as engine


def test_a_comparison_reuses_the_runs_forecast_and_gives_a_verdict_on_each_rival(
    source, tiny, tmp_path, monkeypatch
):
    experiment, store_uri, ensemble = tiny
    uri = calibrated(experiment, store_uri, ensemble.checkpoints)
    wild = ensemble.perturbed(amplitude=6.0)
    versions = [
        str(registered(name, uri, model))
        for name, model in (("ours", ensemble), ("wild", wild), ("twin", ensemble))
    ]
    engine.forecast(steps.Inference.of(*tiny).request)  # as its run did
    forecast_by, store_members = [], engine.store_members

    def spied(request, *arguments):
        forecast_by.append(request.ensemble.perturbation.amplitude)
        return store_members(request, *arguments)

    monkeypatch.setattr(engine, "store_members", spied)
    with steps.mapped_by(serial_map):
        path = experiment_file(tmp_path, source)
        lines = compare.fn(path, *versions[:2], out=str(tmp_path / "out"), more=versions[2:]).lines
    assert forecast_by == [6.0]

    assert lines[0].startswith("From 5 starts of simulated, ours/1 is better than wild/1")
    assert lines[0].endswith("and it cannot be told apart from twin/1 (t2m CRPS +0.0% on average).")
    scores, card = (pd.read_csv(tmp_path / "out" / name) for name in ("scores.csv", "scorecard.csv"))
    first, second = (
        select(scores, system, "t2m", "crps")["value"].to_numpy() for system in ("first", "second")
    )
    change = 100 * (first / second - 1)
    assert card.query("second == 'wild/1' and variable == 't2m' and metric == 'crps'")[
        "value"
    ].tolist() == pytest.approx(change, rel=1e-4)
    assert next(line for line in lines if line.startswith("  t2m CRPS")).split()[2] == f"{change[1]:+.1f}%*"
    assert (pd.read_csv(tmp_path / "out/comparisons-3.csv")["value"] == 0).all()

    mlflow = tracking.client()
    (run,) = mlflow.search_runs(
        [mlflow.get_experiment_by_name("heatcast").experiment_id], "params.first = 'ours/1'"
    )
    curve = mlflow.get_metric_history(run.info.run_id, "against wild/1/t2m/crps_change_percent")
    assert [point.value for point in curve] == pytest.approx(change, rel=1e-4)
    assert {file.path for file in mlflow.list_artifacts(run.info.run_id)} == {
        "comparison.html",
        "scorecard.csv",
        "figures",
    }
