"""A network's memory of the last weeks, and the drift that teaches it to use one."""

import numpy as np
import pytest
import scoringrules
import torch

from builders import NOISY, ensemble_for, prepared, settings, summers, weather
from heatcast.data.climate.drift import DriftPatterns, drift_phases, drift_size
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY
from heatcast_pipelines.experiments.loading import merged
from heatcast_serving.forecasters.loaded_model import LoadedModel
from heatcast_training.encoding import Encoding
from heatcast_training.losses import crps_in_time
from heatcast_training.memory import Memory
from heatcast_training.predictor import advanced
from heatcast_training.spec import ModelSpec
from heatcast_training.tasks.fields import FieldTask

REMEMBERING = {
    "data": {"variables": ["t2m"], "static": []},
    "model": {"memory_days": [5, 20], "output_times": 3},
    "training": {"checkpoints": 1, "loss": {"calls": 1, "coherence": 0.2, "lead_decay": 0.5}},
}


@pytest.fixture(scope="module")
def daily(tmp_path_factory):
    """One season to learn from and another to test on."""
    record = weather(summers(24)[np.isin(summers(24).astype("M8[Y]").astype(str), ["2001", "2003"])])
    record = record.sel(time=slice("2001-06-01", None))
    record.to_netcdf(path := tmp_path_factory.mktemp("daily") / "record.nc")
    values = merged(merged(settings(path, **NOISY), REMEMBERING), {"data": {"splits": "auto"}})
    return values, record


def encoding_for(values):
    experiment, store_uri = prepared(values)
    store = PreparedStore(store_uri)
    return Encoding(ModelSpec.on(store, experiment.model), store), experiment


def test_a_state_leads_with_the_mean_anomalies_and_missing_days_count_as_normal(daily):
    encoding, _ = encoding_for(daily[0])
    store = encoding.reference
    assert encoding.spec.input_names[:3] == [
        "t2m:anomaly:mean5d@0",
        "t2m:anomaly:mean20d@0",
        "t2m:anomaly@-24",
    ]
    season = daily[1]["t2m"].sel(time="2003")
    anomalies = (season.values - store.climate("t2m").mean(season["time"].values)) / store.spec.moments[
        "t2m"
    ].anomaly_std
    first = np.searchsorted(store.times, season["time"].values[0])
    for day in (7, 40):
        (state,) = encoding.states(store, first + np.array([[day - 1, day]]))
        expected = [anomalies[max(0, day + 1 - days) : day + 1].sum(axis=0) / days for days in (5, 20)]
        np.testing.assert_allclose(state[:, 0], [*expected, *anomalies[day - 1 : day + 1]], atol=1e-4)


def test_training_remembers_no_day_of_the_test_period(daily):
    splits = {"test": ["2001-06-01", "2001-06-30"], "train": ["2001-07-01", "2001-08-31"], "validation": 2003}
    encoding, _ = encoding_for(merged(daily[0], {"data": {"splits": splits}}))
    store = encoding.reference
    memory = Memory(encoding.spec, store)
    for position in np.flatnonzero(store.in_split("train")):
        assert not store.in_split("test")[memory.weights(position)[0]].any()
    assert len(memory.weights(np.flatnonzero(store.in_split("test"))[-1])[0]) == 20


def test_predicted_steps_replace_average_ones_in_the_memory():
    state, predicted = torch.tensor([[8.0, 8.0, 0.0, 1.0]]), torch.tensor([[1.0, 2.0, 6.0]])
    assert advanced(state, predicted, [2, 12]).tolist() == [[4.0, 6.75, 2.0, 6.0]]


def test_the_drift_has_unit_variance_and_fades_over_weeks():
    patterns = DriftPatterns(LatLonGrid.regular(36, 72)).draw(np.random.default_rng(0))
    drift = np.tensordot(drift_phases(np.datetime64("2001-06-01") + np.array([0, 7, 22]) * DAY), patterns, 1)
    assert np.mean(drift[0] * drift, axis=(1, 2)) == pytest.approx(
        np.exp(-np.array([0, 7, 22]) / 40), abs=0.1
    )


def test_a_longer_climate_leaves_less_to_drift():
    days = np.datetime64("1951-03-03", "ns") + np.arange(16_436) * DAY
    assert [drift_size(days[:182], 3), drift_size(days, 3)] == pytest.approx([0.8, 0.1], abs=0.03)


def test_a_sample_drifts_alike_in_its_memory_its_inputs_and_its_targets(daily):
    encoding, experiment = encoding_for(daily[0])
    store = encoding.reference
    task = FieldTask(store, encoding, experiment.training.loss)
    samples = task.epoch(np.random.default_rng(0))
    samples = samples[samples[:, 0] > 20]
    batch = task.load(samples, seed=0)
    in_state = batch["state"].numpy() - encoding.states(store, samples[:, :2])
    in_target = batch["target"].numpy()[:, 0] - encoding.encode(encoding.spec.outputs, store, samples[:, 2])
    assert in_target.std() == pytest.approx(store.drift_size, rel=0.2)
    correlations = [np.corrcoef(in_state[:, slot].ravel(), in_target.ravel())[0, 1] for slot in range(4)]
    assert min(correlations) > 0.6


def test_the_drifted_store_is_the_same_by_tiles_and_leaves_the_plain_one_alone(daily):
    store = PreparedStore(prepared(daily[0])[1])
    drifted, times = PreparedStore(store.drifted_uri), store.times[:60]
    drift = drifted.at("t2m", times) - store.at("t2m", times)
    assert (drift / store.climate("t2m").typical_std()).std() == pytest.approx(store.drift_size, rel=0.2)
    np.testing.assert_allclose(
        drifted.at("t2m", times, "source", range(3, 6)), drifted.at("t2m", times)[:, 3:6], atol=1e-4
    )
    np.testing.assert_array_equal(store.at("t2m", times), daily[1]["t2m"][:60])


def test_from_one_season_a_network_learns_that_a_warm_month_stays_warm(daily):
    _, store_uri, ensemble = ensemble_for(merged(daily[0], {"training": {"epochs": 8, "keep": "last"}}))
    store, model = PreparedStore(store_uri), LoadedModel(ensemble.checkpoints[0].uri)
    clocks = store.times[-10:-9]
    state = model.analyses(store, clocks)
    carried = (model.call(state + 1, clocks) - model.call(state, clocks))[0, -1].mean()
    assert 0.3 < carried < 1.1
    assert np.mean(ensemble.corrections["t2m"].slope[-1]) > 0.6


def test_a_memory_of_plain_values_is_refused(daily):
    with pytest.raises(UserError, match="memory_days needs inputs that are anomalies"):
        prepared(merged(daily[0], {"model": {"transform": "value"}}))


def test_the_crps_in_time_is_that_of_the_changes_and_the_mean_where_they_are_known():
    rng = np.random.default_rng(0)
    members, target = rng.normal(size=(4, 2, 3, 5)), rng.normal(size=(2, 3, 5))
    is_known = np.ones(target.shape, bool)
    is_known[0, 2, 0] = False
    changes, means = crps_in_time(*map(torch.from_numpy, (members, target, is_known)), fairness=1)
    expected_changes = scoringrules.crps_ensemble(
        np.diff(target, axis=1), np.diff(members, axis=2), 0, estimator="fair"
    )
    expected_means = scoringrules.crps_ensemble(
        target.mean(axis=1), members.mean(axis=2), 0, estimator="fair"
    )
    expected_changes[0, 1, 0] = expected_means[0, 0] = 0
    np.testing.assert_allclose(changes, expected_changes, atol=1e-5)
    np.testing.assert_allclose(means[:, 0], expected_means, atol=1e-5)
