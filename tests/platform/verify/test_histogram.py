import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heatcast.histogram import CellHistogram
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.verify.kernels import crps_from, ensemble_terms


def counted(*blocks):
    histogram = CellHistogram.empty(blocks[0].shape[1:])
    for block in blocks:
        histogram.add(block)
    return histogram


@given(st.integers(0, 10_000), st.integers(1, 60), st.integers(1, 6), st.sampled_from([1e-3, 1, 300]))
def test_blocks_add_in_any_order_with_ties_and_empty_blocks(seed, size, blocks, scale):
    rng = np.random.default_rng(seed)
    members = (280 + scale * np.round(4 * rng.normal(size=(size, 5)))).astype("float32")
    in_blocks = counted(*np.array_split(rng.permutation(members), blocks))
    np.testing.assert_array_equal(in_blocks.counts, counted(members).counts)


def test_quantiles_and_crps_are_within_the_stated_error():
    rng = np.random.default_rng(0)
    members, truth = rng.gamma(4, size=(2000, 200)).astype("float32"), rng.gamma(4, size=200)
    histogram, levels = counted(members), np.array([0, 0.01, 0.5, 0.95, 1])
    error = np.abs(histogram.quantiles(levels) - np.quantile(members, levels, axis=0, method="inverted_cdf"))
    assert (error <= 2 * np.ptp(members, axis=0) / 127).all()
    distribution = histogram.quantiles(DISTRIBUTION_LEVELS)
    exact, rough = (ensemble_terms(values, truth) for values in (members, distribution))
    scores = [crps_from(terms.distance, terms.pairs, 2000, fair=False).mean() for terms in (exact, rough)]
    assert abs(scores[1] / scores[0] - 1) < 0.002
