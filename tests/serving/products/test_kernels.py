import numpy as np
import pytest
from earthkit.meteo.extreme import efi

from heatcast.data.climate.climatology import QUANTILE_LEVELS
from heatcast_serving.products.counting.kernels import (
    Distribution,
    chance_above,
    pooled_quantile,
    summed_forecast_index,
)


def climate(days):
    """On more cells than the kernels take at once, with its values (day, sample, row, column)."""
    rng, shape = np.random.default_rng(days), (7, 90)
    mean, std = rng.normal(290, 4, (days, *shape)), rng.uniform(0.5, 5, (days, *shape))
    anomalies = np.sort(rng.normal(size=(40, *shape)), axis=0)
    distribution = Distribution(*(part.astype("f4") for part in (mean, std, anomalies)))
    return distribution, distribution.mean[:, None] + distribution.std[:, None] * distribution.anomalies


@pytest.mark.parametrize(("days", "level"), [(1, 0.95), (13, 0.95), (25, 0.95), (3, 0.1)])
def test_a_pooled_quantile_is_numpys(days, level):
    distribution, values = climate(days)
    np.testing.assert_allclose(
        pooled_quantile(distribution, level), np.quantile(values, level, axis=(0, 1)), atol=1e-4
    )


def test_a_value_at_the_limit_is_not_above_it():
    distribution, values = climate(2)
    np.testing.assert_array_equal(chance_above(distribution, 292.0), (values > 292).mean(axis=1))
    np.testing.assert_array_equal(
        chance_above(distribution, values[:, 29]), (values > values[:, 29:30]).mean(axis=1)
    )


@pytest.mark.parametrize("deviations", [-3, -1, 0, 0.5, 2, 3])
def test_the_forecast_index_is_earthkits_on_101_percentiles(deviations):
    rng = np.random.default_rng(0)
    record = rng.normal(size=(1980, 1, 200))  # as many values as ECMWF's model climate has
    anomalies = np.quantile(record, QUANTILE_LEVELS, axis=0).astype("f4")
    distribution = Distribution(np.zeros((1, 1, 200), "f4"), np.ones((1, 1, 200), "f4"), anomalies)
    members = rng.normal(deviations, 0.3, (1, 50, 1, 200)).astype("f4")
    summed = sum(summed_forecast_index(distribution, block) for block in (members[:, :20], members[:, 20:]))
    expected = efi(np.percentile(record[:, 0], np.arange(101), axis=0), members[0, :, 0])
    assert summed.mean() / 50 == pytest.approx(expected.mean(), abs=0.015)
    np.testing.assert_allclose(summed.ravel() / 50, expected, atol=0.05)
