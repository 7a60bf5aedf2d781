import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heatcast.summary import RunningSummary
from heatcast.verify.kernels import crps_from, ensemble_terms


def summarised(members, numbers, bins=128):
    running = RunningSummary.empty(members.shape[1:], 1, bins)
    running.add(members[numbers], numbers, np.full((1, *members.shape[1:]), 280.0))
    return running


@given(st.integers(0, 10_000), st.integers(1, 60), st.integers(1, 6), st.sampled_from([1e-3, 1, 300]))
def test_blocks_merge_in_any_order_with_ties_and_empty_blocks(seed, size, blocks, scale):
    rng = np.random.default_rng(seed)
    members = (280 + scale * np.round(4 * rng.normal(size=(size, 5)))).astype("float32")
    merged, whole = summarised(members, np.arange(0)), summarised(members, np.arange(size))
    for block in np.array_split(rng.permutation(size), blocks):
        merged.merge(summarised(members, np.sort(block)))
    np.testing.assert_array_equal(merged.histogram.counts, whole.histogram.counts)
    np.testing.assert_array_equal(merged.highest_member, members.argmax(axis=0))
    np.testing.assert_array_equal(merged.exceedances[0], (members > 280).sum(axis=0))
    np.testing.assert_allclose(merged.summary().mean, members.mean(axis=0, dtype=float))
    if size > 1:
        np.testing.assert_allclose(
            merged.summary().variance, members.var(axis=0, ddof=1, dtype=float), atol=1e-9
        )


def test_quantiles_and_crps_are_within_the_stated_error():
    rng = np.random.default_rng(0)
    members, truth = rng.gamma(4, size=(2000, 200)).astype("float32"), rng.gamma(4, size=200)
    running, levels = summarised(members, np.arange(2000)), np.array([0, 0.01, 0.5, 0.95, 1])
    error = np.abs(
        running.histogram.quantiles(levels) - np.quantile(members, levels, axis=0, method="inverted_cdf")
    )
    assert (error <= 2 * np.ptp(members, axis=0) / 127).all()
    exact, rough = (ensemble_terms(values, truth) for values in (members, running.summary().distribution))
    scores = [crps_from(terms.distance, terms.pairs, 2000, fair=False).mean() for terms in (exact, rough)]
    assert abs(scores[1] / scores[0] - 1) < 0.002
