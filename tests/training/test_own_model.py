import re
import tomllib
from pathlib import Path

import pytest
import yaml

from builders import ensemble_for, job_for, settings, trained
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.saved import SavedModel


@pytest.mark.parametrize("region", [None, {"south": 20, "north": 70, "west": -30, "east": 30}])
def test_the_example_in_the_docs_trains_fine_tunes_and_forecasts(region, source, tmp_path, monkeypatch):
    blocks = dict(
        re.findall(
            r"```(\w+)\n(.*?)```", (Path(__file__).parents[2] / "docs/own-model.md").read_text(), re.DOTALL
        )
    )
    assert sum(block.count("\n") for block in blocks.values()) < 30
    project = tomllib.loads(blocks["toml"])["project"]
    ((group, points),) = project["entry-points"].items()
    ((name, target),) = points.items()
    (tmp_path / f"{target.split(':')[0]}.py").write_text(blocks["python"])
    (installed := tmp_path / "example-1.dist-info").mkdir()
    (installed / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)

    experiment, store_uri, ensemble = ensemble_for(
        settings(source, data={"region": region}, model=yaml.safe_load(blocks["yaml"])["model"])
    )
    child = SavedModel(trained(job_for(experiment, store_uri, parent=ensemble.checkpoints[0])).uri)
    assert (type(child.network()).__name__, len(child.spec.lineage)) == (target.split(":")[1], 2)
    assert (
        open_forecast(forecast(Inference.of(experiment, store_uri, ensemble).request).uri)["t2m"]
        .notnull()
        .all()
    )
