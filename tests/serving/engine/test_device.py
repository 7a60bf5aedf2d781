"""Forecasts on a stand-in for a GPU, which refuses what CUDA refuses and counts what crosses."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import stand_in_device
from builders import ensemble_for, settings
from heatcast.data.canonical.derived import derivation
from heatcast.parallel import serial_map
from heatcast.sphere.regions import Box
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.calibration.errors import errors_48h
from heatcast_serving.engine.location import stage_of
from heatcast_serving.engine.member_block import BlockItem, packed_rollout
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast, make_corrections
from heatcast_serving.forecasters.bounds import Bounded, Survivors
from heatcast_serving.store.forecast_store import open_forecast

VARIABLES = ("t2m", "heat_index", "wet_bulb", "t2m_daily_max")
BLOCK = BlockItem(0, range(4))


def with_(request, **values):
    return replace(request, config=request.config.model_copy(update=values))


def block_values(request):
    return np.array(
        [[field.on_host().unpack() for field in lead.values()] for lead in packed_rollout(request, BLOCK)]
    )


def measured(requests):
    """For each request: one block's values, the traffic of making them, and the traffic of fetching them."""
    results = []
    for request in requests:
        list(packed_rollout(request, BLOCK))  # loads the weights and the matrices
        with stand_in_device.counting() as making:
            leads = list(packed_rollout(request, BLOCK))
        with stand_in_device.counting() as fetching:
            values = np.array([[field.on_host().unpack() for field in lead.values()] for lead in leads])
        results.append((values, making.waits + making.downloads, fetching.downloaded_bytes))
    first = requests[0]
    errors = errors_48h(first.store_uri, first.ensemble.checkpoints, first.starts, first.config, serial_map)
    return results, errors, forecast(with_(first, seed=11, output="summary")).uri


def test_only_packed_targets_leave_the_device_and_nothing_waits_for_it(tiny, source):
    plain = Inference.of(*tiny).request
    plain = with_(replace(plain, starts=plain.starts[:1]), variables=VARIABLES, days=2)
    sfno = {"name": "sfno", "options": {"width": 4, "blocks": 2, "scale_factor": 1}}
    values = settings(
        source, data={"grid": "source"}, training={"checkpoints": 1, "epochs": 1, "samples_per_epoch": 8}
    )
    values["model"] |= sfno
    values["calibration"] = {"enabled": False, "starts": 1}
    requests = [
        plain,
        with_(plain, region=Box(south=0, north=40, west=-20, east=20)),
        plain.varied("lagged", vectors=4),
        plain.varied("noise"),
        with_(Inference.of(*ensemble_for(values)).request, days=1),
    ]
    for request in requests:
        make_corrections(request, serial_map)
    results, errors, summary_uri = stand_in_device.run(measured, [replace(request) for request in requests])
    for request, (actual, waits, fetched_bytes) in zip(requests, results, strict=True):
        np.testing.assert_allclose(actual, block_values(request), rtol=2e-5)
        fields = np.prod(actual.shape[:3])
        assert (waits, fetched_bytes) == (0, 2 * actual.size + 8 * fields)
    on_cpu = errors_48h(plain.store_uri, plain.ensemble.checkpoints, plain.starts, plain.config, serial_map)
    np.testing.assert_allclose(errors, on_cpu, rtol=1e-4)
    assert (open_forecast(summary_uri)["members"] == 8).all()


def test_bfloat16_is_close_to_float32_and_has_a_key_of_its_own(tiny):
    single = Inference.of(*tiny).request.varied("bred", variables=("t2m",), days=1)
    half = with_(single, precision="bfloat16")
    assert 0 < np.abs(block_values(half) - block_values(single)).mean() < 0.05
    assert stage_of(half).key != stage_of(single).key


def test_a_member_that_leaves_physical_bounds_stays_dropped():
    class Steps:
        def rollout(self, start, lead_hours):
            for temperatures in ([290, 290, 290], [290, 1000, 290], [290, 290, 100]):
                fields = torch.full((3, 2, 2), 280.0)
                fields[:, 0, 1] = torch.tensor(temperatures)
                yield {"t2m": fields}

    survivors = Survivors(3, torch.device("cpu"))
    kept = [survivors.kept.tolist() for _ in Bounded(Steps(), survivors).rollout(None, [6, 12, 18])]
    assert kept == [[True, True, True], [True, False, True], [True, False, False]]


def test_a_forecast_drops_and_names_members_that_are_finite_but_impossible(tiny):
    request = Inference.of(*tiny).request
    wild = request.ensemble.perturbed(amplitude=60.0)
    request = ForecastRequest(request.store_uri, wild, with_(request, days=1).config, request.starts[:1])
    result = forecast(request)
    stored = open_forecast(result.uri)["t2m"].isel(time=0, prediction_timedelta=-1)
    dropped = np.flatnonzero(stored.isnull().all(["latitude", "longitude"])).tolist()
    assert dropped
    assert [int(name.split()[-1]) for name in result.non_finite] == dropped
    assert not ((stored > 350) | (stored < 150)).any()


@pytest.mark.parametrize("name", ["heat_index", "wet_bulb", "si10", "ivt", "tau300_700"])
def test_a_derived_variable_is_the_same_on_tensors(name):
    rng = np.random.default_rng(0)
    ranges = {
        "t": (250, 320),
        "d": (250, 305),
        "s": (6e4, 1e5),
        "u": (-20, 20),
        "v": (-20, 20),
        "q": (0, 0.02),
        "z": (3e4, 9e4),
    }
    held = [
        "t2m",
        "d2m",
        "sp",
        "u10",
        "v10",
        "z300",
        "z700",
        *(f"{letter}{p}" for letter in "quv" for p in (300, 700, 850)),
    ]
    rule = derivation(name, held)
    fields = [rng.uniform(*ranges[input_name[0]], 500).astype("float32") for input_name in rule.inputs]
    np.testing.assert_allclose(
        rule.function(*map(torch.from_numpy, fields)), rule.function(*fields), atol=1e-3, rtol=1e-6
    )
