"""Flows on embedded services, in this process."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from builders import experiment_file, registered_for, settings, weather
from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast_pipelines.operations import promotion
from heatcast_pipelines.operations.ledger import Ledger

pytestmark = pytest.mark.usefixtures("local_ray")


def test_only_a_better_challenger_is_promoted_and_rollback_restores(source, tmp_path):
    from heatcast_pipelines.flows.comparing import compare, promote

    def version(name, **training):
        return str(
            registered_for(
                settings(
                    source, name=name, training={"checkpoints": 1, **training}, calibration={"enabled": False}
                )
            )
        )

    middling, poor, good = (
        version("gate", epochs=1),
        version("gate", epochs=1, learning_rate=1e-6),
        version("other", epochs=6),
    )
    equal = version("same", epochs=1)
    path = experiment_file(
        tmp_path,
        source,
        name="gate",
        forecast={"starts": 24, "variables": ["t2m"]},
        promotion={"score": {"metric": "twcrps", "threshold": "p75"}},
    )
    assert not promote(path, middling).refused
    assert (promote(path, poor).refused, promote(path, equal).refused, str(promotion.champion("gate"))) == (
        True,
        True,
        "gate/1",
    )
    assert "worse" in tracking.resolve(poor).tags["promotion.refused"]
    assert not promote(path, good).refused
    champion = promotion.champion("gate")
    assert (champion.tags["copied_from"], "better" in champion.tags["promotion.promoted"]) == (good, True)
    assert any("better" in line for line in compare(path, good, middling).lines[1:])
    with pytest.raises(UserError, match="has learnt from"):
        compare(path, good, middling, "2002")
    assert str(promotion.roll_back("gate")) == "gate/1" == str(promotion.champion("gate"))
    with pytest.raises(UserError, match="no former champion"):
        promotion.roll_back("gate")


def test_the_hindcast_backfills_runs_twice_at_once_and_rescores_revised_truth(source, tmp_path):
    from heatcast_pipelines.flows.hindcast import daily_hindcast

    promotion.crown("daily", registered_for(settings(source, name="daily")), None, [])
    data = weather()
    data["t2m"].loc["2003-07-13":] = np.nan  # the time axis runs ahead of the values
    data.to_zarr(tmp_path / "live.zarr")
    path, ledger = (
        experiment_file(tmp_path, tmp_path / "live.zarr", name="daily", forecast={"days": 1}),
        Ledger("daily"),
    )
    with ThreadPoolExecutor() as threads:
        both = [
            threads.submit(daily_hindcast, path, date=date(2003, 7, 20), first=date(2003, 7, 11))
            for _ in range(2)
        ]
        lines = [line for future in both for line in future.result().lines]
    assert sorted(line[:10] for line in lines if "forecast by" in line) == ["2003-07-11", "2003-07-12"]
    scores = Path(ledger.folder(date(2003, 7, 11)), "scores.csv")
    before, hindcast_forecast = (
        pd.read_csv(scores).query("system == 'ensemble' and metric == 'bias' and variable == 't2m'"),
        ledger.read(date(2003, 7, 11)).files,
    )
    assert daily_hindcast(path, date=date(2003, 7, 20)).lines[0] == "Nothing new."
    data["t2m"].loc["2003-07-11T12":"2003-07-12T00"] += 1
    data.to_zarr(tmp_path / "live.zarr", mode="w")
    assert daily_hindcast(path, date=date(2003, 7, 21)).lines[:-1] == ["2003-07-11: scored again"]
    np.testing.assert_allclose(pd.read_csv(scores).loc[before.index, "value"], before["value"] - 1, atol=1e-3)
    assert ledger.read(date(2003, 7, 11)).files == hindcast_forecast
    (run,) = tracking.client().search_runs(
        [tracking.client().get_experiment_by_name("heatcast").experiment_id],
        "tags.`heatcast.kind` = 'hindcast'",
    )
    assert "rolling/t2m/crps_skill/24h" in run.data.metrics

    old, recent = (Path(ledger.folder(date(2003, 7, day))) for day in (11, 12))
    kept = {path.name for path in old.iterdir()} - {"forecast.zarr"}
    lines = daily_hindcast(path, date=date(2003, 7, 21), overrides=["hindcast.keep_members_days=9"]).lines
    assert lines[:-1] == ["2003-07-11: members deleted"]
    assert {path.name for path in old.iterdir()} == kept >= {"scores.csv", "products.nc"}
    assert (Path(hindcast_forecast.uri).exists(), (recent / "forecast.zarr").exists()) == (False, True)
    data["t2m"].loc["2003-07-11T12":"2003-07-12T00"] += 1
    data.to_zarr(tmp_path / "live.zarr", mode="w")
    assert daily_hindcast(path, date=date(2003, 7, 22)).lines[0] == "Nothing new."


def test_a_search_stops_poor_trials_and_registers_the_best(source, tmp_path):
    from heatcast_pipelines.flows.studies import search

    # A trial is judged against those that reported before it, so the useless rate must be drawn last.
    space = {"trials": 4, "space": {"training.learning_rate": {"choice": [1e-2, 1e-3, 3e-3, 1e-5]}}}
    lines = search(
        experiment_file(
            tmp_path, source, name="sought", training={"epochs": 4, "samples_per_epoch": 160}, search=space
        )
    ).lines
    best = tracking.client().get_run(tracking.resolve("sought-checkpoint").run_id)
    trials = tracking.client().search_runs(
        [best.info.experiment_id], f"tags.mlflow.parentRunId = '{best.data.tags['mlflow.parentRunId']}'"
    )
    assert len(trials) == 4
    assert lines[3].endswith("learning_rate=1e-05")
    assert best.data.metrics["validation_loss"] == min(
        trial.data.metrics["validation_loss"] for trial in trials
    )
    assert any("stopped early" in line for line in lines)


def test_a_classifier_stands_beside_the_ensemble_and_a_model_is_explained(source, tmp_path):
    from heatcast_pipelines.flows.experiment import batch_inference, finetune, train
    from heatcast_pipelines.flows.studies import explain

    small = [
        "event.duration_days=3",
        "event.level=0.2",
        "classifier={folds: 1, trials: 1, delays_days: [1]}",
        "training.epochs=2",
    ]
    train("classifier-small", [str(source)], [*small, "finetunes=[]", "name=spell"], until="train")
    finetune(
        "classifier-small",
        "spell",
        [str(source)],
        [*small, "finetunes=[{event: {level: 0.1}}]", "name=spell"],
        until="train",
    )
    assert tracking.resolve("spell").tags["parent_version"] == "spell/1"
    registered_for(settings(source, name="beside"))
    path, out = (
        experiment_file(tmp_path, source, name="beside", products={"classifier": "spell"}),
        tmp_path / "out",
    )
    batch_inference(path, starts=["2003-07-10"], out=str(out), scored=False)
    (row,) = pd.read_csv(out / "regions.csv").itertuples()
    assert (row.region, 0 <= row.long_lasting_ensemble <= 1, 0 < row.long_lasting_classifier < 1) == (
        "France",
        True,
        True,
    )
    explain(path, None, [1], "t2m", 1, out=str(out))
    assert pd.read_csv(out / "attributions.csv")["completeness_error"].max() <= 0.01
    assert (out / "regions.csv").exists()
