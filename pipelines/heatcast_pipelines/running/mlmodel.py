"""Registers an ensemble with the files that let MLflow load it. They name a module, and hold no pickle."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from heatcast import __version__
from heatcast.runtime import tracking
from heatcast_serving.ensemble.saved import Ensemble

LOADER = "heatcast_pipelines.interface.pyfunc"
_EXAMPLE_PLACE = {"latitude": 37.4, "longitude": -6.0}  # Seville


def _describe(folder: str, ensemble: Ensemble, example_start: str, metadata: dict[str, str]) -> None:
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    asked = [ColSpec("string", "start"), ColSpec("double", "latitude"), ColSpec("double", "longitude")]
    answered = [ColSpec("long", "lead_hours"), ColSpec("long", "realization")]
    answered += [ColSpec("float", name) for name in ensemble.trained_on.recipe.targets]
    parameters = ParamSchema([ParamSpec("days", "long", 7), ParamSpec("source", "string", "")])
    pyfunc.save_model(
        folder,
        loader_module=LOADER,
        signature=ModelSignature(Schema([*asked]), Schema([*answered, *asked]), parameters),
        input_example=pd.DataFrame([{"start": example_start, **_EXAMPLE_PLACE}]),
        pip_requirements=[f"heatcast>={__version__}"],
        metadata=metadata,
    )


def register_ensemble(
    run: tracking.Run, name: str, uri: str, key: str, tags: Mapping[str, str], example_start: str
) -> tracking.Version:
    if version := tracking.keyed_version(name, key):
        return version
    with tempfile.TemporaryDirectory() as scratch:
        folder = str(Path(scratch, "model"))
        _describe(folder, Ensemble.load(uri), example_start, {"name": name, "key": key})
        run.attach(folder, tracking.model_folder(key))
    return run.register(name, uri, key, tags)
