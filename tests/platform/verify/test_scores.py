import doctest

import numpy as np
import pytest
import scores
import scoringrules
import xarray as xr
from earthkit.meteo import extreme as earthkit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sklearn

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.verify import crps, efi, pointwise, shift_of_tails, twcrps
from heatcast.verify.metrics import economic_value, field_metrics, kl_divergence
from heatcast.verify.spectra import power_spectrum
from heatcast.verify.statistics import Case, Normal, efi_sums, field_sums

seeds = st.integers(0, 10_000)


def labelled(values, *dims):
    return xr.DataArray(values, dims=dims)


def plain_crps(members, truth, fair):
    size = len(members)
    pairs = np.abs(members[:, None] - members[None]).sum(axis=(0, 1))
    return np.abs(members - truth).mean(axis=0) - pairs / (2 * size * (size - fair))


def test_the_docstrings_examples():
    assert doctest.testmod(pointwise) == (0, 3)


@given(
    seeds,
    st.integers(2, 70),
    st.integers(1, 150),
    st.booleans(),
    st.sampled_from(["float32", "float64", "int16"]),
)
def test_crps_is_the_plain_formula_at_any_size_and_with_ties(seed, size, cells, fair, dtype):
    rng = np.random.default_rng(seed)
    members, truth = (3 * rng.normal(size=(size, cells))).astype(dtype), np.round(3 * rng.normal(size=cells))
    before = members.copy()
    forecast, observed = labelled(members.T, "x", "realization"), labelled(truth, "x")
    np.testing.assert_allclose(
        crps(forecast, observed, fair=fair), plain_crps(members.astype(float), truth, fair), atol=1e-9
    )
    tail = plain_crps(np.maximum(members.astype(float), 1), np.maximum(truth, 1), fair)
    np.testing.assert_allclose(twcrps(forecast, observed, 1.0, fair=fair), tail, atol=1e-9)
    np.testing.assert_array_equal(members, before)


def test_crps_agrees_with_two_libraries():
    rng = np.random.default_rng(0)
    forecast, truth = (
        labelled(rng.normal(size=(1000, 9)), "realization", "x"),
        labelled(rng.normal(size=9), "x"),
    )
    for fair, method in ((False, "ecdf"), (True, "fair")):
        theirs = scores.probability.crps_for_ensemble(
            forecast[:60], truth, "realization", method=method, preserve_dims="all"
        )
        np.testing.assert_allclose(crps(forecast[:60], truth, fair=fair), theirs)
    np.testing.assert_allclose(
        crps(forecast, truth), scoringrules.crps_ensemble(truth.values, forecast.values.T, estimator="qd")
    )
    theirs = scores.probability.tail_tw_crps_for_ensemble(
        forecast[:60], truth, "realization", 0.5, preserve_dims="all"
    )
    np.testing.assert_allclose(twcrps(forecast[:60], truth, 0.5), theirs, atol=1e-12)


def test_one_member_is_the_absolute_error_and_has_no_fair_score():
    forecast, truth = labelled([[3.0, 1.0]], "realization", "x"), labelled([1.0, 1.5], "x")
    assert crps(forecast, truth).values.tolist() == [2, 0.5]
    assert np.isnan(crps(forecast, truth, fair=True)).all()


@given(seeds, st.integers(1, 20))
def test_a_nan_spoils_its_own_cell_and_no_other(seed, size):
    rng = np.random.default_rng(seed)
    members, truth, limit = rng.normal(size=(size, 6)), rng.normal(size=6), np.zeros(6)
    members[rng.integers(size), 1], truth[3], limit[5] = np.nan, np.nan, np.nan
    forecast, observed = labelled(members, "realization", "x"), labelled(truth, "x")
    assert np.flatnonzero(np.isnan(crps(forecast, observed))).tolist() == [1, 3]
    assert np.flatnonzero(np.isnan(twcrps(forecast, observed, labelled(limit, "x")))).tolist() == [1, 3, 5]


def test_inputs_that_cannot_be_scored_are_refused():
    forecast = xr.DataArray(np.zeros((2, 2)), {"x": [0, 1]}, ("realization", "x"), attrs={"units": "K"})
    with pytest.raises(UserError, match="realization"):
        crps(forecast.rename(realization="number"), forecast[0])
    with pytest.raises(UserError, match="different units"):
        crps(forecast, forecast[0].assign_attrs(units="degC"))
    with pytest.raises(UserError, match="no point in common"):
        crps(forecast, forecast[0].assign_coords(x=[5, 6]))


def test_efi_and_shift_of_tails():
    rng = np.random.default_rng(1)
    climate = np.quantile(rng.normal(size=(4000, 5)), np.linspace(0, 1, 101), axis=0)
    members = rng.normal(np.linspace(-2, 2, 5), size=(501, 5))
    ours = efi(labelled(members, "realization", "x"), labelled(climate[::-1], "sample", "x"))
    np.testing.assert_allclose(ours, earthkit.efi(climate, members), atol=1e-6)
    shift = shift_of_tails(labelled(members, "realization", "x"), labelled(climate, "sample", "x"))
    np.testing.assert_allclose(shift, earthkit.sot(climate, members, 90), atol=1e-6)
    for value, expected in ((9.0, 1), (-9.0, -1), (0.0, 0)):
        assert efi(labelled([value] * 3, "realization"), labelled([0.0] * 5, "sample")) == pytest.approx(
            expected, abs=1e-12
        )


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(2)
    signal = rng.normal(size=3000)
    members, truth = 10.2 + signal + rng.normal(size=(9, 3000)), 10 + signal + rng.normal(size=3000)
    normal = Normal(np.full(3000, 10.0), rng.uniform(1, 2, 3000), np.full((1, 3000), 0.7))
    observed_case = Case(truth, rng.uniform(size=(3000, 1)), np.full((1, 3000), 11.0), normal)
    sums = field_sums(members, observed_case, 9) | efi_sums(
        np.round(np.tanh(signal) * 50) / 50, observed_case
    )
    return (
        members,
        observed_case,
        sums,
        {name: value.item() for name, value in field_metrics(sums).items()},
        signal,
    )


def test_deterministic_and_event_scores_agree_with_scikit_learn_and_scores(case):
    members, observed_case, _, metrics, signal = case
    weights, mean, truth = observed_case.weights[:, 0], members.mean(axis=0), observed_case.truth
    events, warned, chance = truth > 11, mean > 11, (members > 11).mean(axis=0)
    weighted = {"sample_weight": weights}
    table = sklearn.confusion_matrix(events, warned, **weighted)
    counts = dict(
        zip(("tn_count", "fp_count", "fn_count", "tp_count"), map(xr.DataArray, table.ravel()), strict=True)
    )
    manager = scores.categorical.BasicContingencyManager(counts | {"total_count": xr.DataArray(table.sum())})
    hit, false_alarm = float(manager.hit_rate()), float(manager.false_alarm_rate())
    brier = sklearn.brier_score_loss(events, chance, **weighted)
    expected = {
        "rmse": sklearn.root_mean_squared_error(truth, mean, **weighted),
        "mae": sklearn.mean_absolute_error(truth, mean, **weighted),
        "bias": np.average(mean - truth, weights=weights),
        "acc": sklearn.pairwise.cosine_similarity(
            [(mean - 10) * weights**0.5], [(truth - 10) * weights**0.5]
        ).item(),
        "spread": np.average(members.var(axis=0, ddof=1), weights=weights) ** 0.5,
        "hit_rate": hit,
        "false_alarm_rate": false_alarm,
        "ets": float(manager.equitable_threat_score()),
        "edi": np.log(false_alarm / hit) / np.log(false_alarm * hit),
        "mcc": sklearn.matthews_corrcoef(events, warned, **weighted),
        "brier": brier,
        "brier_skill": 1
        - brier
        / sklearn.brier_score_loss(events, np.full(3000, np.average(events, weights=weights)), **weighted),
        "roc_area": sklearn.roc_auc_score(events, chance, **weighted),
        "roc_area_efi": sklearn.roc_auc_score(events, np.round(np.tanh(signal) * 50), **weighted),
    }
    expected["spread_error_ratio"] = (10 / 9) ** 0.5 * expected["spread"] / expected["rmse"]
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)


def test_conditional_scores_are_the_plain_formulas(case):
    members, observed_case, _, metrics, _ = case
    weights = observed_case.weights[:, 0]
    f, o = (
        (values - 10) / observed_case.normal.std for values in (members.mean(axis=0), observed_case.truth)
    )
    bias = np.average(f - o, weights=weights)
    for name, chosen in (("observed", o > 0.7), ("either", (o > 0.7) | (f > 0.7))):
        assert metrics[f"rmse_debiased_{name}"] == pytest.approx(
            np.average((f - bias - o) ** 2, weights=weights * chosen) ** 0.5
        )
        covariance = np.cov(f, o, aweights=weights * chosen)
        assert metrics[f"ancc_{name}"] == pytest.approx(
            covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
        )


def test_histograms_value_and_divergence(case):
    members, observed_case, sums, _, _ = case
    weights, events, votes = observed_case.weights[:, 0], observed_case.truth > 11, (members > 11).sum(axis=0)
    np.testing.assert_allclose(
        sums["ranks"][0], np.bincount((members < observed_case.truth).sum(axis=0), weights)
    )
    np.testing.assert_allclose(sums["events_by_probability"][0, 0], np.bincount(votes, weights * events))
    base, ratio = np.average(events, weights=weights), 0.2
    expense = min(np.average(np.where(votes >= least, ratio, events), weights=weights) for least in range(10))
    value = economic_value(sums["events_by_probability"], sums["others_by_probability"], np.array([ratio]))
    assert value.item() == pytest.approx((min(ratio, base) - expense) / (min(ratio, base) - base * ratio))
    edges = np.linspace(-8, 8, 65)
    observed = np.histogram((observed_case.truth - 10) / observed_case.normal.std, edges, weights=weights)[0]
    np.testing.assert_allclose(sums["observed_anomalies"][0], observed, atol=1e-9)
    assert kl_divergence(np.array([1.0, 2, 5]), np.array([3.0, 3, 2])) == pytest.approx(
        stats.entropy([1, 2, 5], [3, 3, 2]), rel=1e-5
    )


def test_tied_ranks_share_their_weight():
    sums = field_sums(
        np.array([[0.0], [1], [1], [2]]), Case(np.ones(1), np.ones((1, 1)), np.empty((0, 1))), 4
    )
    np.testing.assert_allclose(sums["ranks"][0], [0, 1 / 3, 1 / 3, 1 / 3, 0])


@given(seeds)
def test_sums_merge_in_any_order(seed):
    rng = np.random.default_rng(seed)
    members, truth, weights = (
        np.round(rng.normal(size=(4, 30))),
        np.round(rng.normal(size=30)),
        rng.uniform(size=(30, 2)),
    )

    def sums(at):
        return field_sums(members[:, at], Case(truth[at], weights[at], np.zeros((1, len(at)))), 4)

    parts = [sums(at) for at in np.array_split(rng.permutation(30), 3)]
    for name, whole in sums(np.arange(30)).items():
        np.testing.assert_allclose(sum(part[name] for part in parts), whole, atol=1e-12)


def test_a_harmonic_has_all_its_power_at_its_degree():
    grid = LatLonGrid.gaussian(16)
    latitude, longitude = np.radians(grid.centres())
    expected = np.zeros(16)
    expected[[0, 2]] = 4, 4 / 15
    np.testing.assert_allclose(
        power_spectrum(2 + np.cos(latitude) ** 2 * np.cos(2 * longitude), grid), expected, atol=1e-12
    )
