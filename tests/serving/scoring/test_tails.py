from itertools import combinations

import numpy as np
import pytest

from heatcast_serving.scoring.tails import exceedances


def test_the_share_above_the_hottest_is_the_mean_over_all_draws():
    rng = np.random.default_rng(0)
    members, truth = rng.normal(size=(7, 50)), rng.normal(size=50)
    expected = [
        np.mean([truth > members[list(drawn)].max(axis=0) for drawn in combinations(range(7), size)], axis=0)
        for size in (3, 7)
    ]
    np.testing.assert_allclose(exceedances(members, truth, [3, 7])["above_hottest"], expected)


def test_rare_chances_hold_in_a_perfect_ensemble_that_is_large_enough_to_count_them():
    draws = np.random.default_rng(0).standard_normal((1001, 20_000), dtype=np.float32)
    shares = {
        name: cases.mean(axis=-1) for name, cases in exceedances(draws[1:], draws[0], [32, 1000]).items()
    }
    assert shares["above_hottest"][0] == pytest.approx(1 / 33, rel=0.1)
    assert shares["above_counted"][0] == pytest.approx([1 / 33, 1 / 33], rel=0.1)
    for name in ("above_counted", "above_normal"):
        assert shares[name][1] == pytest.approx([0.01, 0.001], rel=0.15, abs=5e-4)
