"""One run from Python, and all that can be done with it afterwards: in this process, in MLflow, and after cleaning."""

import json
import os
import shutil
import signal
import subprocess
import sys
import uuid
from datetime import date

import numpy as np
import pytest
import xarray as xr

import heatcast_pipelines as hc
from builders import HEATCAST, eventually, experiment_file, heatcast, survivors
from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast.runtime.processes import environment
from heatcast.runtime.settings import Settings
from heatcast.verify.table import select


@pytest.fixture(scope="module")
def result(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("python")
    with environment(HEATCAST_HOME=str(folder / "my home")):
        overrides = {"training.checkpoints": np.int64(1), "forecast.vectors": 3, "forecast.seed": 7}
        yield hc.run(experiment_file(folder, source), sources=source, overrides=overrides, out=folder / "out")


def test_importing_the_package_imports_nothing_large():
    code = "import sys, heatcast_pipelines; print({'numpy', 'torch', 'ray', 'prefect'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_result_opens_what_was_made(result):
    assert result.model == "tiny/1"
    assert result.forecast["t2m"].shape == (5, 6, 6, 12, 24)
    assert 0 < float(result.products["hot_day"].max()) <= 1
    assert len(select(result.scores, "ensemble", "t2m", "rmse")) == 6
    assert "tiny/1" in result._repr_html_()


def test_a_mistake_raises_with_its_cause(source):
    with pytest.raises(UserError, match=r"Did you mean 'forecast\.days'"):
        hc.run("quick", sources=[source], overrides={"forecast.dayz": 3})


def test_scoring_the_forecasts_files_gives_the_runs_rmse(result, source):
    found = select(hc.score(result.files["forecast.zarr"], source), "forecast", "t2m", "rmse")
    np.testing.assert_allclose(
        found["value"], select(result.scores, "ensemble", "t2m", "rmse")["value"], rtol=1e-4
    )


def test_the_plots_show_the_forecasts_values(result):
    last = result.forecast["t2m"].isel(time=-1)
    mesh = hc.plot_map(result.forecast, lead_hours=48).axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), last.isel(prediction_timedelta=3).mean("realization"))
    (median,) = hc.plot_plume(result.forecast, 37, -16).axes[0].lines
    np.testing.assert_allclose(
        median.get_ydata(), last.sel(latitude=37.5, longitude=345).median("realization")
    )
    lines = {line.get_label(): line.get_ydata() for line in hc.plot_skill(result.scores).axes[0].lines}
    np.testing.assert_array_equal(
        lines["persistence"], select(result.scores, "persistence", "t2m", "rmse")["value"]
    )
    with pytest.raises(UserError, match="no lead of 5 hours"):
        hc.plot_map(result.forecast, lead_hours=5)


def test_the_forecast_in_this_process_is_the_flows(result):
    ensemble, start = hc.load("tiny"), result.forecast["time"].values[2]
    xr.testing.assert_allclose(
        ensemble.forecast(start), result.forecast.sel(time=[start]), atol=5e-3, rtol=1e-5
    )
    assert ensemble.forecast(date(2003, 7, 4), days=1).sizes["prediction_timedelta"] == 2


def test_mlflow_loads_the_ensemble_and_runs_its_example(result):
    import mlflow

    tracking.client().set_registered_model_alias("tiny", "champion", 1)
    with environment(MLFLOW_TRACKING_URI=Settings().tracking_uri):
        model = mlflow.pyfunc.load_model("models:/tiny@champion")
        table = model.predict(model.input_example, params={"days": 2})
    assert set(model.metadata.get_output_schema().input_names()) == set(table)
    expected = hc.load("tiny").forecast(table["start"][0], days=2)["t2m"].sel(latitude=37.5, longitude=0)
    np.testing.assert_array_equal(table["t2m"], expected.values.ravel())
    assert not list(Settings().home.glob("artifacts/**/*.pkl"))

    run = tracking.client().get_run(tracking.resolve("tiny").run_id)
    assert run.inputs.dataset_inputs[0].dataset.digest == run.data.tags["data_fingerprint"]


def test_cleaning_spares_what_is_in_use_and_a_forecast_still_works(result):
    before = json.loads(heatcast("list", "--json").stdout)
    assert [item["name"] for item in before["models"]] == ["tiny/1", "tiny-checkpoint/1"]
    assert all(item["size_bytes"] > 1000 for item in (*before["models"], *before["forecasts"]))
    start = result.forecast["time"].values[1]
    used_here = hc.load("tiny").forecast(start)

    assert "Would remove: 0," in heatcast("clean").stdout
    assert "checkpoint/" in heatcast("clean", "--older-than", "0d").stdout
    heatcast("clean", "--older-than", "0d", "--yes")
    after = json.loads(heatcast("list", "--json").stdout)
    assert (after["models"], after["forecasts"]) == (before["models"], [])
    assert not {"checkpoint", "scores", "products"} & {item["name"].split("/")[0] for item in after["stages"]}
    expected = result.forecast.sel(time=[start])
    xr.testing.assert_allclose(used_here, expected, atol=5e-3, rtol=1e-5)

    shutil.rmtree(Settings().storage_root)  # as cleaning would, once this process has ended
    xr.testing.assert_allclose(hc.load("tiny").forecast(start), expected, atol=5e-3, rtol=1e-5)


def test_a_reader_that_stops_early_gets_no_error(result):
    with subprocess.Popen([HEATCAST, "list"], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as command:
        command.stdout.close()
        assert command.stderr.read() == b""


def test_an_interrupt_leaves_no_process(source, tmp_path):
    code = "import signal, sys, heatcast_pipelines as hc\n"
    code += "signal.signal(signal.SIGINT, signal.default_int_handler)\nhc.run(sys.argv[1], out=sys.argv[2])"
    command = [sys.executable, "-c", code, experiment_file(tmp_path, source), tmp_path / "out"]
    environment = os.environ | {"MARK": uuid.uuid4().hex, "HEATCAST_HOME": str(tmp_path / "home")}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as notebook:
        assert "Starting the services" in notebook.stderr.readline()
        eventually(lambda: any("raylet" in " ".join(line) for line in survivors(environment["MARK"])))
        notebook.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in notebook.stderr.read()
    eventually(lambda: not survivors(environment["MARK"]), 20)
