from pathlib import Path

import numpy as np
import scoringrules

from heatcast.parallel import serial_map
from heatcast.runtime.settings import Settings
from heatcast.sphere import tiles
from heatcast.sphere.regions import Box
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.calibration.moments import case_moments, knots_of
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.engine import scratch
from heatcast_serving.ensemble.correction import MOMENTS
from heatcast_serving.ensemble.saved import Ensemble


def test_the_sums_of_one_case_match_plain_numpy():
    rng = np.random.default_rng(0)
    members, (centre, truth, normal) = rng.normal(280, 2, (6, 40)), rng.normal(280, 2, (3, 40))
    std, areas, knots = rng.uniform(0.3, 9, 40), rng.uniform(size=40), (0.5, 2.0, 3.0, 6.0)
    moments = case_moments(members, centre, truth, normal, std, areas, knots).view(MOMENTS)[:, 0]
    weights = areas * np.stack([np.interp(np.log(std), np.log(knots), row) for row in np.eye(4)])
    fields = np.stack([np.ones(40), centre - normal, truth - normal, members.mean(axis=0) - centre])
    np.testing.assert_allclose(
        moments["products"], np.einsum("kc,ic,jc->kij", weights, fields, fields), atol=1e-5
    )
    np.testing.assert_allclose(moments["variance"], weights @ members.var(axis=0, ddof=1), rtol=1e-6)
    crps = scoringrules.crps_ensemble(truth, members.T, estimator="fair", backend="numpy")
    np.testing.assert_allclose(moments["crps"], weights @ crps, rtol=1e-6)


def test_the_knots_are_quantiles_of_the_variability_by_area(tiny):
    request = Inference.of(*tiny).request
    std = request.record.climate("t2m").std(request.starts)
    areas = np.broadcast_to(request.grid.areas(), std.shape)
    expected = np.quantile(std, (0.03, 0.2, 0.4, 0.6, 0.8, 0.97), weights=areas, method="inverted_cdf")
    np.testing.assert_allclose(knots_of(request, serial_map)["t2m"], expected, rtol=2e-4)


def test_calibration_keeps_to_the_batch_size_stores_no_forecast_and_tiles_change_nothing(
    tiny, new_storage, monkeypatch
):
    (experiment, store_uri, expected), items_of = tiny, {}
    new_storage()
    monkeypatch.setattr(tiles, "_CHUNK_CELLS", 8 * 24)
    monkeypatch.setattr(scratch, "WAVE_BYTES", 1)
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "1.2e-4")

    def watching(function, items, description, memory_bytes=0):
        items_of[description] = items
        return map(function, items)

    settings = experiment.forecast.model_copy(update={"batch_size": 2})
    resumed = Ensemble.load(
        calibrate(store_uri, expected.checkpoints, settings, experiment.calibration, watching)
    )
    assert {len(item.block) for item in items_of["validation ensemble, amplitude 0.35"]} == {2}
    assert [rows for _, rows in items_of["calibration"]] == [range(8), range(8, 12)]
    for part in ("knots", "bias", "slope", "scale"):
        actual, other = (getattr(ensemble.corrections["t2m"], part) for ensemble in (resumed, expected))
        np.testing.assert_allclose(actual, other, rtol=1e-3, atol=1e-4)
    root = Path(Settings().storage_root)
    assert {file.relative_to(root).parts[0] for file in root.rglob("*") if file.is_file()} == {
        "ensemble",
        "origin.json",
    }


def test_a_region_is_calibrated_on_its_own_cells(tiny):
    experiment, store_uri, whole = tiny
    settings = experiment.forecast.model_copy(update={"region": Box(south=70), "days": 1})
    config = experiment.calibration.model_copy(update={"starts": 2})
    polar = Ensemble.load(calibrate(store_uri, whole.checkpoints, settings, config))
    # The test planet's weather fades towards the poles.
    assert max(polar.corrections["t2m"].knots) < np.median(whole.corrections["t2m"].knots)
