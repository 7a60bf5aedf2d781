"""What a release promises: its names stay, and what it stored still opens. See docs/formats.md."""

import importlib
import inspect
import json
import pkgutil
import re
import runpy
import shutil
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import typer
from safetensors.numpy import load_file

from heatcast.data import open_source
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.verify.results import Scores
from heatcast_pipelines.cli import app
from heatcast_pipelines.experiments.messages import all_keys
from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.api.app import create_app
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.classifier.saved import SavedClassifier
from heatcast_training.saved import SavedModel

HERE = Path(__file__).parent
DEPLOYED = [
    "heatcast_pipelines.flows.experiment.train",
    "heatcast_pipelines.flows.experiment.finetune",
    "heatcast_pipelines.flows.experiment.batch_inference",
    "heatcast_pipelines.flows.hindcast.daily_hindcast",
    "heatcast_pipelines.flows.live.daily_forecast",
]
SERVED = "heatcast_pipelines.serve_app:build"
LOADED_BY_MLFLOW = "heatcast_pipelines.interface.pyfunc"
DISPATCHED = "heatcast_pipelines.dispatch"


def entry_points():
    """The paths that a release wrote into Prefect, Kubernetes and the user's PATH. Each is resolved as they do."""
    from prefect.flows import load_flow_from_entrypoint

    for path in DEPLOYED:
        yield f"deployment {load_flow_from_entrypoint(path).name} {path}"
    if callable(pkgutil.resolve_name(f"{LOADED_BY_MLFLOW}:_load_pyfunc")):
        yield f"loader {LOADED_BY_MLFLOW}"
    if callable(pkgutil.resolve_name(SERVED)):
        yield f"application {SERVED}"
    with (
        mock.patch("heatcast_pipelines.running.dispatch.carry_out") as carry_out,
        mock.patch("sys.argv", [DISPATCHED, "a-folder"]),
    ):
        runpy.run_module(DISPATCHED, run_name="__main__")
    if carry_out.call_args == mock.call("a-folder"):
        yield f"program python -m {DISPATCHED}"
    for name, path in tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"][
        "scripts"
    ].items():
        if callable(pkgutil.resolve_name(path)):
            yield f"script {name} {path}"


def surface():
    yield from entry_points()
    for module in map(
        importlib.import_module,
        ("heatcast.data", "heatcast.verify", "heatcast_training.models", "heatcast_pipelines"),
    ):
        for name in module.__all__:
            for position, parameter in enumerate(
                inspect.signature(getattr(module, name)).parameters.values()
            ):
                yield f"python {module.__name__}.{name} {parameter.name}" + (
                    "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
                )
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"command {name} {flag}"
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
        )
    yield from (f"key {key}" for key in all_keys(Experiment))
    yield from (f"experiment {name}" for name in packaged_names())
    for path, methods in create_app(None, list).openapi()["paths"].items():
        for method, described in methods.items():
            yield from (
                f"route {method} {path} {parameter['name']}".strip()
                for parameter in [{"name": ""}, *described.get("parameters", ())]
            )


def test_the_public_surface_is_the_pinned_one():
    """Lines may be added to the file, and never changed or removed."""
    assert set(surface()) == set((HERE / "public_surface.txt").read_text().splitlines())


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(HERE / "format-1.zip", tmp_path)
    return tmp_path


def digest(folder):
    """A number from the whole content of each stored thing."""
    store, model = PreparedStore(f"{folder}/prepared/store.zarr"), LoadedModel(f"{folder}/model")
    clocks, classifier = store.times[5:6], SavedClassifier(f"{folder}/classifier")
    found = {
        "prepared": sum(
            store.at(name, store.times[3:], "source").mean()
            + store.climate(name, "source").threshold(clocks, 95).mean()
            for name in store.verifiable
        ),
        "model": model.call(model.analyses(store, clocks), clocks).square().mean(),
        "ensemble": np.sum(Ensemble.load(f"{folder}/ensemble").corrections["t2m"].scale),
        "classifier": classifier.predict({"t2m": store.at("t2m", clocks, "source")}, clocks, 0).item(),
        "forecast": open_source(f"{folder}/forecast.zarr")["t2m"].std(),
        "summary": open_forecast(f"{folder}/summary.zarr")["t2m_quantile"].std(),
        "products": Products(f"{folder}/products.zarr").values("t2m_plume", 0).std(),
        "scores": Scores(f"{folder}/scores").table()["value"].abs().mean()
        + Scores(f"{folder}/scores").tally().sums["ensemble", "t2m"]["crps"].sum(),
    }
    return {name: float(value) for name, value in found.items()}


def test_what_format_1_stored_opens_whole(stored):
    assert digest(stored) == pytest.approx(json.loads((stored / "expected.json").read_text()), rel=1e-4)


def test_a_prepared_store_of_format_2_opens_whole(tmp_path):
    shutil.unpack_archive(HERE / "format-2.zip", tmp_path)
    store = PreparedStore(f"{tmp_path}/prepared/store.zarr")
    expected = load_file(tmp_path / "expected.safetensors")
    np.testing.assert_array_equal(store.times, expected["times"].astype("datetime64[s]"))
    np.testing.assert_array_equal(store.usable, expected["usable"])

    times = store.times[store.usable]
    for side, name in (("model", "t2m"), ("model", "d2m"), ("source", "t2m")):
        np.testing.assert_array_equal(store.at(name, times, side), expected[f"{side}/{name}"])
    across_chunks = store.at("t2m", times, "source", rows=range(1, 5))
    np.testing.assert_array_equal(across_chunks, expected["source/t2m"][:, 1:5])
    threshold = store.climate("t2m", "source").threshold(times[:2], 95)
    np.testing.assert_allclose(threshold, expected["threshold"], rtol=1e-6)


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("prepared/store.zarr/zarr.json", PreparedStore),
        ("model/spec.json", SavedModel),
        ("ensemble/ensemble.json", Ensemble.load),
        ("classifier/classifier.json", SavedClassifier),
        ("forecast.zarr/.zattrs", open_source),
        ("products.zarr/.zattrs", Products),
        ("scores/sums.json", lambda uri: Scores(uri).table()),
    ],
)
def test_a_newer_format_is_refused_with_advice(stored, file, read):
    path = stored / file
    path.write_text(re.sub(r'(heatcast_format|"format)": ?1', r'\1": 99', path.read_text()))
    with pytest.raises(UserError, match="Upgrade heatcast"):
        read(str(path.parent))
