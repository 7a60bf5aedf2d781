"""A stage whose result changes needs a new version, or homes go on using the old result.

If this fails and the change is meant, raise the kind's number in heatcast/runtime/result_versions.py. Then add
the figures that the failure shows to results.json, under the new name. Where only a stage's input has changed,
replace its figures.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from builders import ensemble_for, settings
from heatcast.data.prepared.store import PreparedStore
from heatcast.runtime.result_versions import RESULT_VERSIONS
from heatcast.runtime.stages import Stage
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.products.making.stage import products
from heatcast_serving.scoring.stage import score
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.saved import SavedModel

HERE = Path(__file__).parent


def size_of(values):
    return float(np.nanmean(np.abs(values)))


def results(source):
    """A few figures from each stage of a tiny experiment. It trains so briefly that CPUs agree on it."""
    brief = {"checkpoints": 1, "epochs": 1, "samples_per_epoch": 48}
    experiment, store_uri, ensemble = ensemble_for(settings(source, training=brief))
    store, stored = PreparedStore(store_uri), forecast(Inference.of(experiment, store_uri, ensemble).request)
    climate, times = store.climate("t2m", "source"), store.times[::9]
    table = score(stored, experiment.scores).table().query("system == 'ensemble' and variable == 't2m'")
    layers = open_forecast(products(stored, experiment.products))
    members = open_forecast(stored.uri)["t2m"]
    return {
        "prepared": {
            "changes on the model's grid": size_of(np.diff(store.at("t2m", times), axis=0)),
            "distance to p95": size_of(climate.threshold(times, 95) - store.at("t2m", times, "source")),
        },
        "checkpoint": {
            name: size_of(weights.numpy())
            for name, weights in SavedModel(ensemble.checkpoints[0].uri).weights().items()
            if weights.ndim > 1
        },
        "ensemble": {"scale": size_of(ensemble.corrections["t2m"].scale)},
        "forecast": {
            "spread": size_of(members.std("realization")),
            "changes": size_of(members.diff("prediction_timedelta")),
        },
        "scores": {
            metric: size_of(table["value"][table["metric"] == metric])
            for metric in ("rmse", "acc", "crps", "crps_fair", "twcrps", "spread_error_ratio")
        },
        "products": {name: size_of(layers[name]) for name in ("hot_day", "hot_night", "heat_index_median")},
    }


def test_no_result_changes_under_its_version(source):
    pinned = json.loads((HERE / "results.json").read_text())
    for kind, figures in results(source).items():
        name = f"{kind} {RESULT_VERSIONS[kind]}"
        assert figures == pytest.approx(pinned.get(name, {}), rel=3e-3), json.dumps({name: figures})


def test_a_raised_version_changes_its_own_kinds_keys_alone(monkeypatch):
    before = [Stage.keyed(kind, "input").key for kind in ("products", "forecast")]
    monkeypatch.setitem(RESULT_VERSIONS, "products", RESULT_VERSIONS["products"] + 1)
    after = [Stage.keyed(kind, "input").key for kind in ("products", "forecast")]
    assert (after[0] != before[0], after[1]) == (True, before[1])


def test_every_kind_of_stage_has_a_version():
    code = "".join(path.read_text() for path in HERE.parents[1].glob("[!.]*/heatcast*/**/*.py"))
    assert set(re.findall(r'Stage\.keyed\(\s*"([\w-]+)"', code)) == set(RESULT_VERSIONS)
