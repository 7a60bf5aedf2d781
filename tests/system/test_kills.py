"""A worker, and then the driver, is killed in each step. Training has such tests of its own, in test_ray.py."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import xarray as xr

from builders import eventually, settings, survivors
from steps_under_fire import STEPS

SMALL = {
    "data": {"variables": ["t2m"]},
    "training": {"checkpoints": 1, "samples_per_epoch": 48},
    "forecast": {"days": 2, "starts": 4, "output": "summary", "batch_size": 2},
    "calibration": {"starts": 2},
}


def drive(source, folder):
    """Start the driver, and return its exit status once all its processes have gone."""
    environment = os.environ | {
        "HEATCAST_HOME": str(folder / "home"),
        "HEATCAST_TASK_MEMORY_GB": "1e-4",  # several tiles
        "MARK": str(folder),
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path]),
    }
    command = [sys.executable, "-m", "steps_under_fire", json.dumps(settings(source, **SMALL)), folder]
    status = subprocess.run(command, env=environment, timeout=900).returncode
    eventually(lambda: not survivors(str(folder)), 60)
    return status


def test_the_result_is_that_of_an_unbroken_run_and_no_scratch_is_left(source, tmp_path):
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    (broken / "kills").mkdir(parents=True)
    assert drive(source, unbroken) == 0
    for step in STEPS:
        assert drive(source, broken) == -signal.SIGKILL
        assert {path.name for path in broken.glob(f"kills/{step}-*")} == {f"{step}-worker", f"{step}-driver"}
        if step in ("calibrate", "forecast"):
            assert any(broken.glob("home/stages/scratch/**/t2m/*"))
    assert drive(source, broken) == 0

    expected, actual = (json.loads((folder / "outputs.json").read_text()) for folder in (unbroken, broken))
    for name in ("scores.csv", "warnings.csv", "warnings.geojson", "report.html"):
        # The files name checkpoints by their keys, which may differ between homes.
        resumed, reference = (
            re.sub("[0-9a-f]{16}", "", Path(outputs[name]).read_text()) for outputs in (actual, expected)
        )
        assert resumed == reference, name
    for name, engine in (("forecast.zarr", "zarr"), ("products.nc", "netcdf4")):
        resumed, reference = (
            xr.load_dataset(outputs[name], engine=engine).drop_attrs() for outputs in (actual, expected)
        )
        xr.testing.assert_identical(resumed, reference)
    assert not any(broken.glob("home/stages/scratch/*"))
    assert not any(broken.glob("home/stages/**/*.partial"))
