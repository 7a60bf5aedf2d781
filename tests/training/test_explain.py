import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

from builders import DIRECT, job_for, prepared, settings, trained
from heatcast_serving.report.attribution import attribution_png
from heatcast_training.explain import Explainer, integrated_gradients
from heatcast_training.models import HeatNet
from heatcast_training.saved import SavedModel


def test_attributions_sum_to_the_change_in_the_output():
    torch.manual_seed(0)
    network, inputs, baseline = (
        HeatNet(3, 1, filters=4, face_size=8),
        torch.randn(3, 6, 8, 8),
        torch.ones(3, 6, 8, 8),
    )

    def output(x):
        return network(x).mean(dim=(1, 2, 3, 4))

    parts, _ = integrated_gradients(output, inputs, baseline)
    assert float(parts.sum()) == pytest.approx(
        (output(inputs[None]) - output(baseline[None])).item(), rel=0.01
    )


def test_a_channel_that_the_model_ignores_gets_zero(source, tmp_path):
    experiment, store_uri = prepared(settings(source, model=DIRECT, training={"epochs": 1}))
    shutil.copytree(trained(job_for(experiment, store_uri)).uri, tmp_path / "model")
    names, weights = (
        SavedModel(str(tmp_path / "model")).spec.input_names,
        load_file(tmp_path / "model/weights.safetensors"),
    )
    for key in (
        key
        for key in weights
        if key.startswith(("skip.0.conv", "encoder.0.0.conv")) and key.endswith("weight")
    ):
        weights[key][:, [at for at, name in enumerate(names) if name.startswith("d2m")]] = 0
    save_file(weights, tmp_path / "model/weights.safetensors")
    table = Explainer(str(tmp_path / "model"), store_uri).table([24], 2)
    by_variable = table.groupby("variable")["attribution"].sum()
    assert by_variable["d2m:anomaly"] == 0 < by_variable["t2m:anomaly"]
    assert set(table["input_day"]) == {-0.5, 0}
    assert table["completeness_error"].max() <= 0.01
    assert attribution_png(table, "simulated").startswith(b"\x89PNG")


def test_a_stepper_is_followed_through_several_calls(tiny):
    table = Explainer(tiny[2].checkpoints[0].uri, tiny[1]).table([48], 1)
    assert table["completeness_error"].max() <= 0.01
    assert table["attribution"].max() > 0
