import json
import subprocess
import sys

import numpy as np
import pytest

from builders import heatcast, weather
from heatcast_pipelines.cli import main

CHANGES = {
    "whole": lambda data: data,
    "empty": lambda data: data.assign(t2m=data["t2m"] * np.nan),
    "regional": lambda data: data.sel(latitude=slice(20, 60), longitude=slice(0, 60)),
    "short": lambda data: data.sel(time="2001-06"),
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line here, and fails if it gets as far as starting a service."""
    monkeypatch.setattr(
        "heatcast_pipelines.cli.experiments.run_flow", lambda *_, **__: pytest.fail("a service was started")
    )
    monkeypatch.delitem(sys.modules, "heatcast_pipelines.running.session", raising=False)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["heatcast", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (None, [], "No such file"),
        ("whole", ["--set", "forecast.dayz=3"], "Did you mean 'forecast.days'"),
        ("whole", ["--set", "data.variables=[t850]"], "none of the variables t850"),
        ("whole", ["--set", "data.skip_absent=false"], "z1000 is not in the source"),
        ("empty", [], "t2m is all NaN"),
        ("regional", ["--set", "model.name=dlwp"], "regional grid"),
        ("short", [], "record is too short"),
        ("whole", ["--set", "data.splits={train: [2001, 2002], validation: 2002, test: 2003}"], "overlaps"),
        (
            "whole",
            ["--set", "data.splits={train: 2001, validation: 2002, test: 2010}"],
            "is not in the source",
        ),
        ("whole", ["--set", "model.options.width=3"], "Did you mean 'widths'"),
        ("whole", ["--set", "forecast.starts=2005-01-01"], "The nearest that works"),
        (
            "whole",
            ["--set", "forecast.vectors=99999", "--set", "forecast.max_output_gb=1"],
            "Set forecast.output to summary",
        ),
        ("whole", ["--set", "execution.backend=ray-jobs"], "gs://"),
        ("whole", ["--out", "a.nc"], "is a file"),
    ],
)
def test_bad_input_exits_with_2_before_any_service_starts(command, data, arguments, message):
    if data:
        CHANGES[data](weather()).to_netcdf("a.nc")
    status, out, error = command("run", "quick", "--source", "a.nc", *arguments)
    assert (status, out) == (2, "")
    assert message in error


def test_a_local_source_is_refused_for_a_remote_back_end(command, source, monkeypatch):
    monkeypatch.setenv("HEATCAST_STORAGE", "gs://bucket/state")
    assert (
        "is a local path"
        in command("run", "quick", "--source", source, "--set", "execution.backend=ray-jobs")[2]
    )


def test_serving_beyond_loopback_is_refused_without_a_token():
    assert "HEATCAST_API_TOKEN" in heatcast("serve", "--host", "0.0.0.0", status=2).stderr


def test_a_dry_run_prints_the_plan_and_writes_nothing(command, source, tmp_path, new_storage):
    new_storage()
    status, out, _ = command("run", "quick", "--source", source, "--dry-run")
    assert (status, list(tmp_path.iterdir())) == (0, [])
    assert "Test: 2003-06-01 to 2003-08-31" in out
    stages = [line.split()[0] for line in out.partition("\nstage ")[2].splitlines()[1:11]]
    assert " ".join(stages) == "prepare train calibrate forecast score products export report publish total"


def test_a_run_that_cannot_fit_is_refused_but_its_dry_run_says_why(command, source, new_storage):
    new_storage()
    arguments = (
        "train",
        "quick",
        "--source",
        source,
        "--set",
        "training={workers: 100000, batch_size: 100000}",
    )
    status, out, error = command(*arguments)
    assert (status, out) == (2, "")
    assert "training.workers" in error
    status, out, _ = command(*arguments, "--dry-run", "--json")
    plan = json.loads(out)
    assert (status, plan["fits"]) == (0, False)
    assert [row["stage"] for row in plan["stages"]] == ["prepare", "train", "calibrate"]
    assert plan["obstacles"][0] in error
    assert command("prepare", *arguments[1:], "--dry-run", "--json")[1].count('"fits": true') == 1
    assert "needs --dry-run" in command(*arguments, "--json")[2]


def test_inspect(command):
    data = weather()
    data["t2m"][4:6], data["z500"][7, 0, 0] = np.nan, 1e7
    data.to_netcdf("a.nc")
    found = json.loads(command("inspect", "a.nc", "--json")[1])
    assert (found["step_hours"], len(found["gaps"]), found["static"]) == (12, 2, ["lsm"])
    assert found["variables"]["t2m"]["empty"] == {
        "count": 2,
        "first": ["2001-05-03 00:00", "2001-05-03 12:00"],
    }
    assert found["variables"]["z500"]["out_of_range"]["count"] == 1
    assert {"quick", "gennet-small"} <= set(found["experiments"])
    assert "step of 12 hours" in found["cannot_feed"]["dlwp"]
    assert "12 x 24 global" in command("inspect", "a.nc")[1]


def test_help_imports_nothing_heavy():
    code = (
        "import sys, heatcast_pipelines.cli; print({'torch', 'ray', 'mlflow', 'prefect', "
        "'numpy'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )
