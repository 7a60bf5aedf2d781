"""earth2studio's own Persistence as a forecaster. That package is in the benchmarks' environment:

.venv-bench/bin/python -m pytest tests/system/test_earth2studio.py
"""

import numpy as np
import pytest
import torch

from builders import settings, summers, weather
from heatcast.errors import UserError
from heatcast_pipelines.chain.commands import request_for
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning.inference import plan_inference
from heatcast_pipelines.running.importing import import_model
from heatcast_pipelines.running.registry import registered_ensemble
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.published.earth2studio import ENTRY_POINT_GROUP

pytest.importorskip("earth2studio")
if (
    torch.version.cuda is None
):  # earth2studio imports torchvision, whose operators load only beside a CUDA torch
    for operator in ("nms", "qnms"):
        torch.library.define(f"torchvision::{operator}", "(Tensor dets, Tensor scores, float iou) -> Tensor")

PLUGIN = """
import numpy as np
from earth2studio.models.px import Persistence

def make():
    grid = {"lat": np.linspace(82.5, -82.5, 12), "lon": np.arange(0.0, 360, 15)}
    return Persistence(["z500", "t2m"], grid)
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (tmp_path / "own_persistence.py").write_text(PLUGIN)
    (described := tmp_path / "own-1.dist-info").mkdir()
    (described / "METADATA").write_text("Name: own\nVersion: 1\n")
    (described / "entry_points.txt").write_text(f"[{ENTRY_POINT_GROUP}]\nstill = own_persistence:make\n")
    monkeypatch.syspath_prepend(tmp_path)


def test_persistence_repeats_each_start_at_every_lead(installed, tmp_path):
    record = weather(summers(6))
    record.to_netcdf(tmp_path / "record.nc")
    import_model(["earth2studio:still"], "still")
    starts = ["2003-07-01T06:00", "2003-07-09T12:00"]
    asked = {"days": 2, "starts": starts, "perturbation": {"method": "none"}}
    experiment = rounds_of(settings(tmp_path / "record.nc", forecast=asked))[0]
    plan = plan_inference(experiment, registered_ensemble("still"))
    predicted = open_forecast(forecast(request_for(plan)).uri)
    assert predicted.sizes["prediction_timedelta"] == 8
    for name, rounding in (("t2m", 0.01), ("z500", 2)):
        initial = record[name].sel(time=np.array(starts, "datetime64[ns]"))
        errors = np.abs(predicted[name] - initial)
        assert errors.size == 8 * initial.size
        assert errors.max() < rounding


def test_a_model_that_earth2studio_lacks_is_named():
    with pytest.raises(UserError, match=r"no model 'DLWQ'.*DLWP"):
        import_model(["earth2studio:DLWQ"], "absent")
