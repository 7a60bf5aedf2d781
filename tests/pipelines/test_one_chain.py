"""The stages that the flow runs are those that are planned, and their arguments survive the trip to a job."""

import inspect
import json
import shutil
import tracemalloc
import uuid
from dataclasses import dataclass, field

import numpy as np
import pytest
from fastapi.testclient import TestClient

from builders import registered_for, settings, weather
from heatcast.errors import UserError
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.chain.commands import inference_chain, outlook_chain, run_chain
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.loading import load, rounds_of
from heatcast_pipelines.planning.inference import plan_inference
from heatcast_pipelines.planning.outlook import plan_outlook
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running.dispatch import STEPS
from heatcast_pipelines.running.registry import registered_ensemble
from heatcast_serving.api import catalogue
from heatcast_serving.api.app import create_app
from heatcast_serving.outlook.from_files import files_ensemble
from heatcast_serving.products.definitions.config import ProductsConfig
from outlook_inputs import ensemble, record, saved, summer_times

SMALL = {
    "training": {"checkpoints": 1, "epochs": 1},
    "forecast": {"starts": 2},
    "scores": {"diagnostics": []},
}


def through_json(adapter, value):
    return adapter.validate_python(json.loads(json.dumps(adapter.dump_python(value, mode="json"))))


@dataclass(frozen=True)
class Comparing(Launcher):
    """Checks each step's arguments and result against what a job would get of them."""

    seen: set = field(default_factory=set)

    def dispatch(self, step, *arguments):
        adapters, result = STEPS[step.__name__].adapters, super().dispatch(step, *arguments)
        given = inspect.signature(step).bind(*arguments).arguments
        travelled = {key: through_json(adapters[key], value) for key, value in given.items()}
        assert travelled == {
            key: list(value) if key == "checkpoints" else value for key, value in given.items()
        }
        # The same stage is found done, so the arguments give the same key.
        assert through_json(adapters["return"], super().dispatch(step, *travelled.values())) == result
        self.seen.add(step.__name__)
        return result


def run(chain, launcher_type=Launcher):
    launcher = launcher_type(serial_map, tracking.Run.keyed(uuid.uuid4().hex, "chain", {}, {}))
    return chain.run(launcher), launcher


@pytest.fixture(scope="module")
def daily_means(tmp_path_factory):
    path = tmp_path_factory.mktemp("means") / "weather.nc"
    weather().to_netcdf(path)
    return settings(path, name="means", data={"daily_mean": True}, **SMALL)


def test_every_steps_arguments_mean_the_same_after_json(daily_means):
    registered_for(daily_means)
    chain = run_chain(plan(rounds_of(daily_means | {"pretrained": "means/1", "name": "again"})))
    _, launcher = run(chain, Comparing)
    assert launcher.seen == {"prepare", "calibrate", "forecast", "score", "products", "export", "report"}


@pytest.mark.parametrize(("asked", "floor"), [({}, 291.15), ({"heatwave_floor_kelvin": 298.15}, 298.15)])
def test_daily_means_get_the_same_limits_in_a_job(asked, floor):
    in_job = ProductsConfig.model_validate_json(ProductsConfig(**asked).model_dump_json()).for_daily_means()
    assert (in_job.heatwave_floor_kelvin, in_job.danger_kelvin["t2m"]) == (floor, 301.15)


def test_actual_alerts_are_refused_for_weights_that_know_only_simulated_data(source, tmp_path):
    registered_for(settings(source, name="simulated", **SMALL))
    weather().assign_attrs(data_kind="ERA5").to_netcdf(tmp_path / "real.nc")
    values = settings(
        tmp_path / "real.nc", pretrained="simulated/1", products={"alerts": {"status": "Actual"}}, **SMALL
    )
    with pytest.raises(UserError, match="cannot be Actual"):
        plan(rounds_of(values))


def test_a_planned_peak_holds_for_the_real_stage(tmp_path, new_storage, monkeypatch):
    new_storage()
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.06")
    grid = LatLonGrid.regular(60, 120)
    forecast = ensemble(range(0, 121, 6), range(24), grid, t2m=300, d2m=290)
    forecast["t2m"] += np.random.default_rng(0).normal(0, 4, forecast["t2m"].shape).astype("f4")
    forecast["t2m"][:, ::2, :, :, ::5] = np.nan
    climate = saved(tmp_path, "climate", record(summer_times(6), grid, t2m=300, d2m=290))
    offered = files_ensemble([saved(tmp_path, "forecast", forecast)], None, None, {}, {})
    chain = outlook_chain(
        plan_outlook(load(None, [climate], ())[-1], offered, (), None), "peak", "public", None
    )
    products_stage = next(stage for stage in chain.stages if stage.needs.stage == "products")
    chain.run(Launcher(serial_map))  # which loads the kernels

    shutil.rmtree(tmp_path / "stages/products")
    tracemalloc.start()
    products_stage.run(Launcher(serial_map))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert products_stage.needs.host_bytes / 2 < peak < products_stage.needs.host_bytes


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_home_that_was_moved_or_copied_uses_its_own_files(source, tmp_path, monkeypatch, move):
    first, second = tmp_path / "first", tmp_path / "second ö"
    values = settings(source, **SMALL)

    def forecast():
        chain = inference_chain(plan_inference(rounds_of(values)[-1], registered_ensemble("tiny")))
        return chain.estimate, run(chain)[0]

    monkeypatch.setenv("HEATCAST_HOME", str(first))
    registered_for(values)
    _, before = forecast()
    assert str(first) not in (first / f"stages/catalogue/{before.forecast_id}.json").read_text()
    move(first, second)
    monkeypatch.setenv("HEATCAST_HOME", str(second))

    assert catalogue.find(before.forecast_id).products_uri.startswith(str(second))
    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    assert client.get(f"/api/forecasts/{before.forecast_id}/scores").json()
    estimate, after = forecast()
    assert [needs.stage for needs in estimate.stages if not needs.is_done] == []
    assert after.outputs == {
        name: uri.replace(str(first), str(second)) for name, uri in before.outputs.items()
    }
    assert after.forecast_id == before.forecast_id
    assert tracking.resolve("tiny/1").source.startswith(second.as_uri())
    assert first.exists() == (move is shutil.copytree)
