"""After each fault, the next run gives what an unbroken one does, or stops with a clear message."""

import multiprocessing
import random
import shutil
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest
import xarray as xr
from mlflow import MlflowClient

import stages_in_a_row
from builders import eventually, experiment_file, heatcast, settings
from stack import free_port
from stages_in_a_row import STAGES

SMALL = {
    "data": {"variables": ["t2m"]},
    "training": {"checkpoints": 1, "samples_per_epoch": 48},
    "forecast": {"days": 1, "starts": 4},
    "calibration": {"starts": 2},
    "scores": {"diagnostics": []},
}
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["stages_in_a_row", "torch._dynamo"])


class Run:
    def __init__(self, source, folder, full_at=None, **environment):
        self.reached, self.out = PROCESSES.SimpleQueue(), folder / "out"
        arguments = (
            settings(source, **SMALL),
            {"HEATCAST_HOME": str(folder / "home"), **environment},
            str(self.out),
            self.reached,
            full_at,
        )
        self.process = PROCESSES.Process(target=stages_in_a_row.run, args=arguments)
        self.process.start()

    def until(self, stage):
        while (last := self.reached.get()) != stage and last in STAGES:
            pass
        return last

    def result(self):
        assert self.until("end") == "end"
        self.process.join()
        stores = (
            xr.open_zarr(self.out / name, chunks=None).load().drop_attrs()
            for name in ("forecast.zarr", "products.zarr")
        )
        return (self.out / "scores.csv").read_bytes(), *stores


@pytest.fixture(scope="module")
def unbroken(source, tmp_path_factory):
    """The result, how long each stage took, and the folder."""
    run, began = Run(source, folder := tmp_path_factory.mktemp("unbroken")), {}
    for stage in STAGES:
        run.until(stage)
        began[stage] = time.monotonic()
    result, ends = run.result(), [*list(began.values())[1:], time.monotonic()]
    return result, {stage: end - began[stage] for stage, end in zip(STAGES, ends, strict=True)}, folder


def assert_same(actual, expected):
    assert actual[0] == expected[0]
    for dataset, expected_dataset in zip(actual[1:], expected[1:], strict=True):
        xr.testing.assert_identical(dataset, expected_dataset)


def test_kill_9_at_a_random_moment_of_each_stage(source, tmp_path, unbroken):
    rng = random.Random(0)
    for stage in STAGES:
        run = Run(source, tmp_path)
        assert run.until(stage) == stage
        time.sleep(rng.uniform(0.1, 0.7) * unbroken[1][stage])
        run.process.kill()
        run.process.join()
    assert_same(Run(source, tmp_path).result(), unbroken[0])


def test_a_full_disk_in_each_stage(source, tmp_path, unbroken):
    for stage in STAGES:
        assert Run(source, tmp_path, stage).until("end").startswith("OSError")
    assert_same(Run(source, tmp_path).result(), unbroken[0])


def test_two_runs_on_one_output(source, tmp_path, unbroken):
    for run in [Run(source, tmp_path), Run(source, tmp_path)]:
        assert_same(run.result(), unbroken[0])


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("damaged", "redone"),
    [
        ("prepared/*/store.zarr/model/fields/c/0/0/0/0/0", "checkpoint"),
        ("prepared/*/climate/source/t2m.safetensors", "scores"),
        ("checkpoint/*/model/weights.safetensors", "forecast"),
        ("forecast/*/forecast.zarr/t2m/0.0.0.0.0", "scores"),
    ],
)
def test_a_truncated_or_missing_chunk_or_checkpoint(source, tmp_path, unbroken, damaged, redone, missing):
    stages = Run(source, tmp_path).result() and tmp_path / "home/stages"
    for path in stages.glob(damaged):
        path.unlink() if missing else path.write_bytes(path.read_bytes()[:-100])
    shutil.rmtree(stages / redone)
    message = Run(source, tmp_path).until("end")
    assert message.startswith("UserError")
    shutil.rmtree(message.split("Delete ")[1].split()[0])
    assert_same(Run(source, tmp_path).result(), unbroken[0])


def flaky_proxy(target, faults):
    """Answers every so many requests with 503, and now and then not at all."""
    upstream = httpx.Client(base_url=target)

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def forward(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            faults.append(fault := {0: "503", 150: "silence"}.get(len(faults) % 300))
            if fault == "silence":
                self.close_connection = True
                return
            headers = {
                key: value
                for key, value in self.headers.items()
                if key.lower() not in ("host", "accept-encoding")
            }
            answer = (
                httpx.Response(503)
                if fault
                else upstream.request(self.command, self.path, content=body, headers=headers)
            )
            self.send_response(answer.status_code)
            for key in set(answer.headers) - {"content-length", "content-encoding", "transfer-encoding"}:
                self.send_header(key, answer.headers[key])
            self.send_header("content-length", str(len(answer.content)))
            self.end_headers()
            self.wfile.write(answer.content)

        do_GET = do_POST = do_PUT = do_DELETE = forward  # noqa: N815

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None  # clients may hang up first
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def test_two_machines_on_a_bucket_that_returns_503_and_drops_requests(source, tmp_path, unbroken, stack):
    faults = []
    proxy = flaky_proxy(stack.bucket().environment["STORAGE_EMULATOR_HOST"], faults)
    environment = {key: value for key, value in stack.environment.items() if "HOME" not in key} | {
        "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{proxy.server_port}"
    }
    for run in [Run(source, tmp_path / name, **environment) for name in "ab"]:
        assert_same(run.result(), unbroken[0])
    proxy.shutdown()
    assert min(faults.count("503"), faults.count("silence")) > 3


def test_mlflow_down_for_a_minute(source, tmp_path, unbroken, stack):
    stack.mlflow(port := free_port()).wait()

    def outage():
        eventually(
            lambda: list(Path(stack.environment["HEATCAST_HOME"]).glob("stages/checkpoint/*/progress.json"))
        )
        stack.kill("mlflow")
        time.sleep(60)
        stack.mlflow(port)

    thread = threading.Thread(target=outage)
    thread.start()
    heatcast(
        "run",
        experiment_file(tmp_path, source, **SMALL),
        "--out",
        tmp_path / "out",
        **stack.full_environment(),
    )
    thread.join()
    actual = xr.open_zarr(tmp_path / "out/forecast.zarr", chunks=None).load().drop_attrs()
    xr.testing.assert_allclose(actual, unbroken[0][1], atol=1e-3)
    assert len(MlflowClient(*[stack.environment["MLFLOW_TRACKING_URI"]] * 2).search_model_versions()) == 2
