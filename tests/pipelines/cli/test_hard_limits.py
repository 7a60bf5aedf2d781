"""Input beyond any limit, and a disk that takes no more, get an error that names the cause."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from fastapi.testclient import TestClient

from builders import HEATCAST
from heatcast.errors import UserError
from heatcast.sphere.geojson import read_shape
from heatcast_pipelines.experiments.yaml_text import parse
from heatcast_serving.api.app import create_app
from outlook_inputs import ensemble, outlook_files, saved
from stack import free_port


@pytest.mark.parametrize(
    "value", ["!!bool x", "!!int x", "!!float x", "!!timestamp x", "!!int [1]", "!!set 1", "9" * 5000]
)
def test_a_yaml_value_that_does_not_fit_its_tag(value):
    with pytest.raises(UserError, match="is not valid YAML"):
        parse(f"seed: {value}", "file")


def polygon(ring):
    return f'{{"type": "Polygon", "coordinates": [{ring}]}}'


def test_impossible_polygons_and_times_in_a_file_and_in_a_request(tmp_path, new_storage):
    new_storage()
    outlook_files(tmp_path, ensemble(t2m=300))
    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    route = f"/api/forecasts/{client.get('/api/forecasts').json()[0]['id']}/warnings"
    tangle = json.dumps(np.random.default_rng(0).uniform(0, 60, (400, 2)).round(2).tolist())
    for ring in (tangle, *(f"[[0, 0], [{'9' * digits}, 0], [1, 1], [0, 0]]" for digits in (400, 5000))):
        (tmp_path / "region.geojson").write_text(polygon(ring))
        with pytest.raises(UserError, match="cross themselves" if ring == tangle else "region.geojson"):
            read_shape(str(tmp_path / "region.geojson"))
        answer = client.post(route, content=polygon(ring), headers={"Content-Type": "application/json"})
        assert answer.status_code in (400, 422)
    answer = client.post("/api/jobs", json={"model": "tiny", "start": "0001-01-01T00:00+12:00"})
    assert (answer.status_code, "outside the years" in answer.text) == (422, True)


def with_mounts(script, **environment):
    """Runs a shell script that may mount folders, where only it sees them."""
    command = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    if not shutil.which("unshare") or subprocess.run([*command, "mount -t tmpfs none /mnt"]).returncode:
        pytest.skip("this system lets no user mount a folder")
    variables = os.environ | {"HEATCAST": HEATCAST, "PYTHON": sys.executable} | environment
    return subprocess.run([*command, script], env=variables, capture_output=True, text=True, timeout=300)


def test_a_disk_that_fills_during_the_export(tmp_path):
    script = """
        mkdir -p "$HEATCAST_HOME/stages/exports"
        mount -t tmpfs -o size=16k none "$HEATCAST_HOME/stages/exports"
        "$HEATCAST" outlook "$FORECAST" --out "$HEATCAST_HOME/out"
    """
    done = with_mounts(
        script, HEATCAST_HOME=str(tmp_path / "home"), FORECAST=saved(tmp_path, "f", ensemble(t2m=312))
    )
    assert (done.returncode, "The disk filled while" in done.stderr, "Traceback" in done.stderr) == (
        2,
        True,
        False,
    )


def test_a_read_only_home_is_listed_and_served_and_named_as_the_cause(tmp_path):
    script = """
        "$HEATCAST" outlook "$FORECAST" --out "$OUT"
        "$HEATCAST" list
        mount --bind "$HEATCAST_HOME" "$HEATCAST_HOME"
        mount -o remount,bind,ro "$HEATCAST_HOME"
        "$HEATCAST" list
        "$HEATCAST" serve --port "$PORT" &
        trap "kill $!" EXIT
        "$PYTHON" -c "$ASK"
        "$HEATCAST" outlook "$FORECAST" --days 2 --out "$OUT"
    """
    ask = """if True:
        import os, httpx, tenacity
        client = httpx.Client(base_url=f"http://127.0.0.1:{os.environ['PORT']}/api", timeout=60)
        waiting = tenacity.Retrying(stop=tenacity.stop_after_delay(120), wait=tenacity.wait_fixed(0.3))
        print(waiting(client.get, "alerts").text, "models:", client.get("models").text)
        print(client.post("jobs", json={"model": "tiny", "start": "2021-07-01"}).text)
    """
    places = {"HEATCAST_HOME": str(tmp_path / "home"), "OUT": str(tmp_path / "out"), "PORT": str(free_port())}
    done = with_mounts(script, FORECAST=saved(tmp_path, "f", ensemble(t2m=312)), ASK=ask, **places)
    assert done.stdout.count("Forecasts: 1") == 2, done.stderr
    assert all(
        text in done.stdout for text in ("Heat warning, level 3", "models: []", "storage is read-only")
    )
    assert (done.returncode, "is read-only" in done.stderr.splitlines()[-1]) == (2, True)
