import numpy as np
import pytest
from scipy.signal import lfilter

from heatcast.verify.intervals import estimates


@pytest.mark.parametrize(("starts", "correlation"), [(24, 0.0), (40, 0.4), (200, 0.7)])
def test_a_95_percent_interval_covers_about_that_often(starts, correlation):
    noise = np.random.default_rng(0).normal(size=(starts + 100, 1500))
    series = lfilter([1], [1, -correlation], noise, axis=0)[100:]
    _, low, high = estimates(
        lambda counts: {"mean": counts @ series / counts.sum(axis=1, keepdims=True)}, starts
    )["mean"]
    assert 0.925 <= np.mean((low < 0) & (high > 0)) <= 0.98


def test_too_few_starts_give_a_value_and_no_interval():
    value, low, high = estimates(lambda counts: {"sum": counts @ np.ones(3)}, 3)["sum"]
    assert value == 3
    assert np.isnan([low, high]).all()
