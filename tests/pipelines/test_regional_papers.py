"""The papers' experiments run on a regional record with gaps."""

import uuid

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from builders import calibrated, job_for, registered, trained, weather
from heatcast.data.preparing.stage import prepare
from heatcast.heat.events import region_means
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.chain.commands import run_chain
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.planning.plan import plan
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.scoring.classifier import ClassifierSystem, score_classifiers
from heatcast_training.classifier.fit import fit_classifier
from heatcast_training.models import HeatNet
from heatcast_training.saved import SavedModel

BRIEF = (
    "training={epochs: 1, samples_per_epoch: 16, validation_samples: 4, batch_size: 4, precision: float32}"
)
DAYS = np.arange("2001-01-01", "2005-01-01", dtype="M8[D]").astype("M8[ns]")


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    t2m = weather(DAYS, rows=24)["t2m"].isel(latitude=slice(14, 21), longitude=slice(4, 14))
    t2m[:, 0] = t2m[:, :, 0] = t2m[::9, 4, 4] = np.nan
    record = xr.Dataset({"tmax": t2m, "tmin": t2m - 8}).assign_attrs(data_kind="a country")
    for name in record:
        record[name].attrs["units"] = "K"
    record.to_netcdf(path := tmp_path_factory.mktemp("country") / "record.nc")
    return str(path)


def trained_in_rounds(name, source, *overrides):
    checkpoints = [None]
    for planned in plan(load(name, [source], [BRIEF, *overrides])).rounds:
        store_uri = prepare(planned.experiment.data, planned.analysis)
        checkpoints.append(trained(job_for(planned.experiment, store_uri, parent=checkpoints[-1])))
    return planned.experiment, store_uri, checkpoints[1:]


def test_extnet_is_fine_tuned_on_the_regions_own_cells(country):
    *_, (_, child) = trained_in_rounds("extnet-regional", country, "model.options.filters=2")
    spec = SavedModel(child.uri).spec
    assert ([origin.loss for origin in spec.lineage], spec.grid.shape) == (["mse", "exponential"], (7, 10))
    assert {channel.variable for channel in spec.inputs} == {"t2m", "tasmin"}


def test_heatnet_does_not_wrap_round_a_region():
    network = HeatNet(1, 1, filters=2, grid=LatLonGrid.at(np.arange(5.0), np.arange(331.0) / 4))
    fields = torch.randn(1, 1, 5, 331, requires_grad=True)
    outputs = network(fields)
    outputs[..., 0].sum().backward()
    assert (outputs.shape, fields.grad[..., 2].any(), fields.grad[..., 250:].any()) == (
        fields.shape,
        True,
        False,
    )


def test_a_global_parent_hands_a_region_its_convolutions_but_not_its_cells(country, tmp_path):
    weather(DAYS[:1096], seed=1).to_netcdf(globe := tmp_path / "globe.nc")
    unchanged = "finetunes.0.training.learning_rate=1e-12"
    *_, checkpoints = trained_in_rounds("transfer-regional", country, f"data.sources={globe}", unchanged)
    parent, child = (SavedModel(checkpoint.uri) for checkpoint in checkpoints)
    assert (parent.spec.grid.is_global, child.spec.grid.shape) == (True, (7, 10))
    assert [channel.variable for channel in child.spec.outputs] == ["t2m", "tasmin"]
    np.testing.assert_allclose(
        *(model.weights()["bottom.0.second.weight"] for model in (parent, child)), atol=1e-8
    )
    assert parent.weights()["cells"].abs().max() > 1e-5 > child.weights()["cells"].abs().max()
    assert child.spec.moments["t2m"] != parent.spec.moments["t2m"]


def test_the_tails_of_a_large_ensemble_equal_those_counted_from_its_members(country):
    small = ["forecast.vectors=32", "forecast.starts=5", "calibration.starts=4", "training.checkpoints=1"]
    small += ["scores.diagnostics=[tails, design]", "forecast.days=2"]
    experiment, store_uri, checkpoints = trained_in_rounds("huge-regional", country, *small)
    uri = calibrated(experiment, store_uri, checkpoints)
    version = registered("many", uri, Ensemble.load(uri))
    chain = run_chain(plan(load("huge-regional", [country], [*small, f"pretrained={version}"])))
    outputs = chain.run(Launcher(serial_map, tracking.Run.keyed(uuid.uuid4().hex, "many", {}, {}))).outputs

    members = xr.open_zarr(outputs["forecast.zarr"], chunks=None)["t2m"].isel(prediction_timedelta=1)
    assert set(members["time"].dt.month.values) <= {6, 7, 8}
    truth = xr.load_dataset(country)["tmax"].sel(time=members["time"].values + np.timedelta64(2, "D")).values
    areas = LatLonGrid.of(members).areas() * np.isfinite(truth)
    expected = np.average(truth > members.max("realization").values, weights=areas)
    diagnostics = xr.open_datatree(outputs["diagnostics.zarr"], engine="zarr", chunks=None)
    assert expected > 0
    assert diagnostics["tails/t2m"]["above_hottest"].sel(lead_hours=48, ensemble_size=64) == pytest.approx(
        expected
    )
    assert np.isfinite(diagnostics["design/t2m"]["highest_anomaly"]).all()


def test_the_classifier_is_scored_beside_its_baseline_on_the_whole_domain(country):
    few = "classifier={folds: 2, trials: 1, delays_days: [0]}"
    (planned,) = plan(load("classifier-regional", [country], [BRIEF, few, "event.level=0.2"])).rounds
    job = planned.classifier_job(prepare(planned.experiment.data, planned.analysis), None)
    fit_classifier(job)
    table = pd.read_csv(f"{score_classifiers([ClassifierSystem(system='classifier', job=job)])}/scores.csv")
    values = table.set_index(["system", "metric"])["value"]
    assert values["truth", "days"] == 4 * 92  # the cell that comes and goes costs no day
    assert values["classifier", "gain_in_mcc"] == pytest.approx(
        values["classifier", "mcc"] - values["logistic", "mcc"], abs=1e-4
    )


def test_a_regions_mean_is_of_its_known_cells_and_unknown_where_those_are_few():
    fields = np.array([[1, 2, 7, np.nan], [1, 2, np.nan, np.nan], [np.nan, 2, 7, np.nan]])[:, None]
    means = region_means(fields, np.array([[0.45], [0.45], [0.1], [0]]))
    np.testing.assert_allclose(means[:, 0], [2.05, 1.5, np.nan])
