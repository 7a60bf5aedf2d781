import numpy as np
import pytest
import xarray as xr

from builders import prepared, weather
from heatcast.data.preparing.analysis import open_analysis
from heatcast.runtime import storage
from heatcast.verify import table
from heatcast_pipelines.experiments.loading import load_values, merged
from heatcast_pipelines.planning.classifier import classifier_spec
from heatcast_serving.report.classifier import classifier_report
from heatcast_serving.scoring.classifier import VARIABLE, ClassifierSystem, score_classifiers
from heatcast_training.classifier.fit import ClassifierJob, fit_classifier
from heatcast_training.classifier.folds import season_years, year_folds
from heatcast_training.classifier.saved import SavedClassifier

BOX = {"south": 30, "north": 60, "west": 0, "east": 45}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """A far-away wave in z500 announces the region's temperature three days later. Nothing else does."""
    times = np.concatenate(
        [np.arange(f"{year}-05-25", f"{year}-09-10", dtype="datetime64[D]") for year in range(2001, 2013)]
    )
    data, signal = (
        weather(times.astype("datetime64[ns]")),
        xr.DataArray(np.random.default_rng(0).normal(size=len(times)), dims="time"),
    )
    region = (data["latitude"] > 30) & (data["latitude"] < 60) & (data["longitude"] < 50)
    data["t2m"] = (285 + 0.1 * (data["t2m"] - 285) + 3 * signal.roll(time=3) * region).assign_attrs(units="K")
    data["z500"] += 900 * signal * np.cos(5 * np.radians(data["longitude"]))
    path = tmp_path_factory.mktemp("planted") / "a.nc"
    data.to_netcdf(path)
    changes = {
        "finetunes": [],
        "event": {"regions": [{"name": "=1+1 <b>", "box": BOX}], "duration_days": 1, "level": 0.1},
        "classifier": {"delays_days": [3, 6], "trials": 2, "folds": 2, "protocol": "combined"},
    }
    experiment, store_uri = prepared(merged(load_values("classifier-small", [str(path)]), changes))
    spec = classifier_spec(experiment, open_analysis(experiment.data))
    job = ClassifierJob(store_uri=store_uri, spec=spec, training=experiment.training, seed=0)
    checkpoint, _ = fit_classifier(job)
    return job, checkpoint, score_classifiers([ClassifierSystem(system="classifier", job=job)]), data


def test_it_finds_a_planted_precursor_and_only_at_its_delay(planted):
    scores = table.from_csv(storage.read_bytes(f"{planted[2]}/scores.csv"))
    mcc = {
        system: table.select(scores, system, VARIABLE, "mcc", "=1+1 <b>", "p90")["value"].tolist()
        for system in ("classifier", "logistic", "climatology")
    }
    assert mcc["classifier"][0] > 0.55
    assert max(abs(value) for value in (mcc["classifier"][1], *mcc["logistic"], *mcc["climatology"])) < 0.15


def test_its_probabilities_are_corrected_for_undersampling(planted):
    forecast = xr.open_zarr(f"{planted[2]}/forecast.zarr", chunks=None)
    assert forecast["probability"].dims == ("time", "prediction_timedelta", "region")
    assert float(forecast["probability"].mean()) == pytest.approx(
        float(forecast["observed"].mean()), abs=0.05
    )


def test_a_saved_classifier_leaves_each_year_to_the_fold_that_never_saw_it(planted):
    _, checkpoint, folder, data = planted
    days = data.sel(time=["2001-07-01", "2012-07-01"])
    probabilities = SavedClassifier(checkpoint.uri).predict(
        {name: days[name].values for name in ("t2m", "z500")}, days["time"].values, 3
    )
    np.testing.assert_allclose(
        probabilities,
        xr.open_zarr(f"{folder}/forecast.zarr", chunks=None)["probability"].sel(time=days["time"])[:, 0],
        atol=1e-4,
    )


def test_a_regions_name_stays_text_in_the_report_and_the_csv(planted):
    page = storage.read_bytes(classifier_report("test", planted[0], planted[2])).decode()
    assert "=1+1 &lt;b&gt;" in page
    assert "<b>" not in page
    assert b",'=1+1 <b>," in storage.read_bytes(f"{planted[2]}/scores.csv")


def test_folds_are_whole_years_and_keep_a_southern_summer_together():
    times = np.arange("2001-01-01", "2009-01-01", dtype="datetime64[D]").astype("datetime64[ns]")
    assert len(set(season_years(np.array(["2001-12-01", "2002-02-28"], "datetime64[ns]"), (12, 1, 2)))) == 1
    tested = [period.first.year for fold in year_folds(times, (6, 7, 8), 4) for period in fold.test]
    assert tested == list(range(2001, 2009))
