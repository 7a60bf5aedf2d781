import numpy as np
import pytest
import xarray as xr

from builders import prepared, weather
from heatcast.data.preparing.analysis import open_analysis
from heatcast.runtime import storage
from heatcast.verify import table
from heatcast_pipelines.experiments.loading import load_values, merged
from heatcast_pipelines.planning.classifier import classifier_spec
from heatcast_serving.scoring.classifier import VARIABLE, ClassifierSystem, score_classifiers
from heatcast_training.classifier.emulator import trained_emulator
from heatcast_training.classifier.fit import ClassifierJob, fit_classifier
from heatcast_training.classifier.saved import SavedClassifier

EMULATOR = {
    "seasons": 32,
    "spin_up_days": 8,
    "members": 4,
    "model": {"options": {"widths": [12], "blocks": 1}, "noise_km": [3000, 3000]},
    "training": {
        "samples_per_epoch": 320,
        "batch_size": 8,
        "learning_rate": 3e-2,
        "loss": {"name": "crps", "calls": 1},
    },
    "pretraining": {"epochs": 1, "samples_per_epoch": 256, "validation_samples": 64},
}
CHANGES = {
    "event": {
        "regions": [{"name": "here", "box": {"south": 30, "north": 60, "west": 0, "east": 45}}],
        "duration_days": 4,
        "level": 0.15,
        "months": [7],
    },
    "classifier": {"trials": 1, "folds": 2, "spectrum_size": 16, "delays_days": [1], "emulator": EMULATOR},
    "training": {"epochs": 1, "samples_per_epoch": 64},
}


def job_on(data, path):
    data.to_netcdf(path)
    experiment, store_uri = prepared(merged(load_values("classifier-emulated", [str(path)]), CHANGES))
    spec = classifier_spec(experiment, open_analysis(experiment.data))
    return ClassifierJob(store_uri=store_uri, spec=spec, training=experiment.training, seed=0)


@pytest.fixture(scope="module")
def record():
    days = [np.arange(f"{year}-06-10", f"{year}-08-12", dtype="datetime64[D]") for year in range(2001, 2009)]
    return weather(np.concatenate(days).astype("datetime64[ns]"))


@pytest.fixture(scope="module")
def job(record, tmp_path_factory):
    return job_on(record, tmp_path_factory.mktemp("emulated") / "a.nc")


def test_simulated_years_teach_the_drift_that_the_logistic_regression_cannot_see(job, record):
    checkpoint, _ = fit_classifier(job)
    folder = score_classifiers([ClassifierSystem(system="classifier", job=job)])
    scores = table.from_csv(storage.read_bytes(f"{folder}/scores.csv"))
    skill = {
        system: table.select(scores, system, VARIABLE, "brier_skill", "here", "p85")["value"].item()
        for system in ("classifier", "logistic", "ensemble")
    }
    assert min(skill["classifier"], skill["ensemble"]) > max(0, skill["logistic"])

    scored = xr.open_zarr(f"{folder}/forecast.zarr", chunks=None)["probability"]
    fields = {name: record[name].sel(time=scored["time"]).values for name in ("t2m", "z500")}
    np.testing.assert_allclose(
        SavedClassifier(checkpoint.uri).predict(fields, scored["time"].values, 1), scored[:, 0], atol=1e-4
    )


def test_the_emulator_learns_nothing_from_the_folds_test_years(job, record, tmp_path):
    other = record.copy(deep=True)
    other["t2m"][job.spec.in_period(0, "test", record["time"].values)] += 7
    first, second = (
        trained_emulator(either.store_uri, either.spec.folds[0], either.spec.settings.emulator, 0).saved
        for either in (job, job_on(other, tmp_path / "b.nc"))
    )
    assert first.uri != second.uri
    assert first.spec.moments == second.spec.moments
    for name, weights in first.weights().items():
        np.testing.assert_array_equal(weights, second.weights()[name])
