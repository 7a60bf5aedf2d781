"""Today's code builds on a home that an earlier release made. Each release is taken from git's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from builders import experiment_file, heatcast
from stack import free_port

RELEASES = ["62a9650", "96cee10"]
PACKAGE_FOLDERS = ["platform", "training", "serving", "pipelines"]


def unpacked(release, folder):
    """The PYTHONPATH that runs the release."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", release, *PACKAGE_FOLDERS]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"git's history does not hold the release {release}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    path = os.pathsep.join(str(folder / name) for name in PACKAGE_FOLDERS)
    locate = [sys.executable, "-c", "import heatcast_pipelines; print(heatcast_pipelines.__file__)"]
    assert subprocess.check_output(locate, env=os.environ | {"PYTHONPATH": path}, text=True).startswith(
        str(folder)
    )
    return path


@pytest.fixture(scope="module", params=RELEASES)
def old(request, source, tmp_path_factory):
    """A folder with `tiny.yaml`, and the `home` and `out` that the release made of it. The home has moved since."""
    folder = tmp_path_factory.mktemp(request.param)
    path = unpacked(request.param, folder / "code")
    experiment = experiment_file(folder, source)
    as_released = {"HEATCAST_HOME": str(folder / "first home"), "PYTHONPATH": path}
    heatcast("run", experiment, "--out", folder / "out", **as_released)
    heatcast("hindcast", experiment, "--model=tiny/1", "--date=2003-07-10", **as_released)
    (folder / "first home").rename(folder / "home")
    return folder


def stages(folder):
    return sorted((folder / "home/stages").glob("*/*/complete.json"))


def test_the_same_run_prepares_and_trains_nothing_again(old, tmp_path):
    """It keeps its ensemble too, unless that is to get the fit of the chances, which the first release lacked."""
    has_chances = "chances" in next(old.glob("home/stages/ensemble/*/*/ensemble.json")).read_text()
    before, scores = stages(old), pd.read_csv(old / "out/scores.csv")
    arguments = "run", old / "tiny.yaml", f"--set=calibration.chances={has_chances}", "--out", tmp_path
    again = heatcast(*arguments, HEATCAST_HOME=str(old / "home"))
    made_again = {path.parts[-3] for path in set(stages(old)) - set(before)}
    assert made_again | {"scores"} == {"scores", "products", "exports", "report"}
    assert "Registered: tiny/1" in again.stdout
    both = scores[scores["system"] == "ensemble"].merge(
        pd.read_csv(tmp_path / "scores.csv"), on=list(scores)[:6]
    )
    assert len(both) == (scores["system"] == "ensemble").sum()
    np.testing.assert_allclose(both["value_y"], both["value_x"], rtol=1e-3, atol=1e-4)


def test_its_forecast_is_served(old, stack):
    url = f"http://127.0.0.1:{(port := free_port())}"
    stack.start("serve", f"heatcast serve --port {port}", f"{url}/health", HEATCAST_HOME=str(old / "home"))
    stack.wait()
    oldest = httpx.get(f"{url}/api/forecasts", timeout=120).json()[-1]
    assert oldest["model"] == "tiny/1"

    exported = xr.load_dataset(old / "out/products.nc")["hot_day"]
    hottest = exported.argmax(...)
    day, exported = int(hottest["prediction_timedelta"]), exported.isel(time=hottest["time"])
    route = f"{url}/api/forecasts/{oldest['id']}"
    asked = {"start": str(exported["time"].values)[:16], "day": day + 1}
    layer = httpx.get(f"{route}/layers/hot_day", params=asked, timeout=120).json()
    assert exported[day].max() > 0
    np.testing.assert_allclose(np.array(layer["values"], float), exported[day], atol=0.01)
    assert httpx.get(f"{route}/scores", params={"metric": "rmse"}, timeout=120).json()


def test_its_ensemble_forecasts_from_a_new_start_and_repeats_an_old_one(old, tmp_path):
    before = xr.open_zarr(old / "out/forecast.zarr", chunks=None)["t2m"]
    known = before["time"].values[1]
    new = known + np.timedelta64(2, "D")
    assert new not in before["time"].values
    starts = [word for start in (known, new) for word in ("--start", str(start)[:16])]
    arguments = "forecast", old / "tiny.yaml", "--model", "tiny/1", *starts, "--out", tmp_path
    heatcast(*arguments, HEATCAST_HOME=str(old / "home"))

    after = xr.open_zarr(tmp_path / "forecast.zarr", chunks=None)["t2m"]
    np.testing.assert_allclose(after.sel(time=known), before.sel(time=known), atol=0.02)  # 16-bit members
    assert 200 < after.sel(time=new).values.min() < after.sel(time=new).values.max() < 340


def test_its_hindcast_goes_on_and_its_day_is_scored_again(old):
    arguments = "hindcast", old / "tiny.yaml", "--model=tiny/1", "--date=2003-07-11"
    lines = heatcast(*arguments, HEATCAST_HOME=str(old / "home")).stdout.splitlines()
    assert {"2003-07-11: forecast by tiny/1", "2003-07-10: scored again"} <= set(lines)
    assert pd.read_csv(old / "home/stages/hindcasts/tiny/2003-07-10/scores.csv")["lead_hours"].max() == 36


def test_its_ensemble_is_fine_tuned(old):
    arguments = "finetune", old / "tiny.yaml", "--parent=tiny/1", "--set=training.epochs=1"
    assert "Registered: tiny/2" in heatcast(*arguments, HEATCAST_HOME=str(old / "home")).stdout
    assert not (old / "first home").exists()
