import json
import re
import uuid

import pandas as pd
import xarray as xr
from mlflow import MlflowClient

from builders import experiment_file, heatcast, survivors
from heatcast.verify.table import COLUMNS, select


def test_one_command_runs_every_stage_and_a_second_skips_them(source, tmp_path):
    home, out, mark = tmp_path / "my home", tmp_path / "out", uuid.uuid4().hex
    arguments = "run", experiment_file(tmp_path, source), "--out", out
    planned = json.loads(heatcast(*arguments, "--dry-run", "--json", HEATCAST_HOME=str(home)).stdout)
    first = heatcast(*arguments, HEATCAST_HOME=str(home), MARK=mark)
    assert survivors(mark) == []
    files = {path.stat().st_ino: path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()}
    assert 1 / 1.5 < planned["written_bytes"] / sum(files.values()) < 1.5
    assert "mlflow ui --backend-store-uri" in first.stdout.splitlines()[-1]
    assert "INFO" not in first.stdout + first.stderr

    assert xr.open_zarr(out / "forecast.zarr", chunks=None)["t2m"].shape == (5, 6, 8, 12, 24)
    scores = pd.read_csv(out / "scores.csv")
    assert tuple(scores) == COLUMNS
    rmse = {
        system: select(scores, system, "t2m", "rmse").iloc[1]
        for system in ("ensemble", "persistence", "climatology")
    }
    assert (
        rmse["ensemble"]["ci_low"]
        < rmse["ensemble"]["value"]
        < min(rmse["persistence"]["value"], rmse["climatology"]["value"])
    )
    page = (out / "report.html").read_text()
    assert "simulated" in page
    without_images = re.sub(r'"data:image/png;base64,[A-Za-z0-9+/=]+"', '"data:,"', page)
    assert set(re.findall(r"(?:src|href)=(\S+?)[ >]", without_images)) == {'"data:,"'}
    assert not re.search(r"http(?!-equiv)|//|url\(|@import", without_images)

    uri = f"sqlite:///{home / 'mlflow.db'}"
    mlflow = MlflowClient(uri, uri)

    def recorded():
        runs = mlflow.search_runs([mlflow.get_experiment_by_name("heatcast").experiment_id])
        return (
            sorted((entry.name, int(entry.version)) for entry in mlflow.search_model_versions()),
            {entry.info.run_name: entry for entry in runs},
            len(runs),
        )

    versions, runs, count = recorded()
    assert versions == [("tiny", 1), ("tiny-checkpoint", 1), ("tiny-checkpoint", 2)]
    assert [entry.step for entry in mlflow.get_metric_history(runs["tiny"].info.run_id, "t2m/rmse")] == [
        12,
        24,
        36,
        48,
        60,
        72,
    ]
    assert len(mlflow.get_metric_history(runs["train checkpoint 1"].info.run_id, "validation_loss")) == 2
    assert (runs["tiny"].data.params["training.epochs"], runs["tiny"].data.tags["data_kind"]) == (
        "2",
        "simulated",
    )
    assert "report.html" in [entry.path for entry in mlflow.list_artifacts(runs["tiny"].info.run_id)]
    assert len(mlflow.list_artifacts(runs["tiny"].info.run_id, "figures")) == page.count("<img ") > 3
    assert runs["tiny"].data.metrics["system/system_memory_usage_megabytes"] > 500

    left = json.loads(heatcast(*arguments, "--dry-run", "--json", HEATCAST_HOME=str(home)).stdout)["stages"]
    assert [row["stage"] for row in left if not row["done"]] == ["publish"]
    second = heatcast(*arguments, HEATCAST_HOME=str(home))
    assert ": running" not in second.stderr
    assert "Starting the services" not in second.stderr
    assert second.stdout == first.stdout
    assert recorded()[::2] == (versions, count)

    start = str(xr.open_zarr(out / "forecast.zarr", chunks=None)["time"].values[2])[:16]
    heatcast("forecast", arguments[1], "--member", 5, "--start", start, "--out", out, HEATCAST_HOME=str(home))
    replayed, stored = (
        xr.open_zarr(out / name, chunks=None)["t2m"].sel(time=start, realization=5)
        for name in ("member-5.zarr", "forecast.zarr")
    )
    xr.testing.assert_allclose(replayed, stored, atol=1e-3)
