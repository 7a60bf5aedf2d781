import ducc0
import numpy as np
import pytest

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.summary import Summary
from heatcast.verify.spectra import power_spectrum
from heatcast.verify.statistics import Case, Normal, field_sums
from plain_sums import plain_sums


def temperatures(rng, shape, dtype):
    """On a coarse ladder, so that members tie with each other, the truth and the limits."""
    return (290 + np.round(rng.normal(0, 3, shape) * 4) / 4).astype(dtype)


def random_case(rng, cells, dtype="float32"):
    weights = rng.uniform(size=(cells, 3))
    weights[: cells // 2, 1] = weights[:, 2] = 0
    limits = np.stack([temperatures(rng, cells, float), np.full(cells, 291.1)])
    extremes = np.stack([rng.normal(size=cells), np.full(cells, np.nan)]).astype(dtype)
    normal = Normal(temperatures(rng, cells, dtype), rng.choice([0.5, 2, 4], cells).astype(dtype), extremes)
    return Case(temperatures(rng, cells, dtype), weights, limits, normal)


def assert_plain(forecast, case, nominal_size, rtol):
    sums, expected = field_sums(forecast, case, nominal_size), plain_sums(forecast, case, nominal_size)
    assert sums.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(sums[name], values, rtol=rtol, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 3e-5), ("float64", 1e-9)])
@pytest.mark.parametrize(
    ("size", "nominal_size", "cells"), [(1, 1, 700), (2, 2, 1), (8, 8, 513), (7, 8, 256), (150, 153, 130)]
)
def test_the_kernel_gives_the_plain_sums(dtype, rtol, size, nominal_size, cells):
    rng = np.random.default_rng(size)
    members = temperatures(rng, (size, cells), dtype)
    before = members.copy()
    assert_plain(members, random_case(rng, cells, dtype), nominal_size, rtol)
    np.testing.assert_array_equal(members, before)


@pytest.mark.parametrize("with_counts", [True, False])
def test_a_summary_is_scored_by_its_own_moments_and_counts(with_counts):
    rng = np.random.default_rng(0)
    quantiles = np.sort(temperatures(rng, (100, 300), "float32"), axis=0)
    counts = rng.integers(7425, size=(2, 300)) if with_counts else None
    summary = Summary(7424, rng.normal(290, 1, 300), rng.uniform(size=300), quantiles, counts)
    assert_plain(summary, random_case(rng, 300), 100, 3e-5)


def test_counts_beyond_a_summarys_members_are_refused():
    rng = np.random.default_rng(0)
    summary = Summary(3, np.zeros(5), np.ones(5), temperatures(rng, (4, 5), "float32"), np.full((2, 5), 4))
    with pytest.raises(UserError, match="do not fit its number of members"):
        field_sums(summary, random_case(rng, 5), 4)


def test_single_precision_moves_no_value_across_a_limit_and_overflows_nothing():
    just_above = np.float32(291.1)
    assert float(just_above) > 291.1
    members = np.array([[just_above], [1e25]], np.float32)
    case = Case(members[0], np.ones((1, 1)), np.array([[291.1]]))
    sums = field_sums(members, case, 2)
    assert (sums["events"].item(), sums["brier"].item()) == (1, 0)
    assert sums["variance"].item() == pytest.approx(0.5e50)


@pytest.mark.parametrize(
    ("grid", "geometry"),
    [
        (LatLonGrid.regular(73, 144, poles=True), "CC"),
        (LatLonGrid.regular(40, 80), "F1"),
        (LatLonGrid.gaussian(35), "GL"),
        (LatLonGrid.at(np.arange(-90, 90, 180 / 36.5), np.arange(0, 360, 5)), "MW"),
    ],
)
def test_spectra_agree_with_ducc0(grid, geometry):
    """The last grid holds one pole only, so its hemispheres are not mirror images."""
    degrees = power_spectrum(np.zeros(grid.shape), grid).shape[-1]
    order, degree = np.triu_indices(degrees)
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=len(order)) + 1j * rng.normal(size=len(order)) * (order > 0)
    coefficients *= 30 / (1 + degree) ** 2
    coefficients[0] = 1000
    rows, columns = grid.shape
    field = ducc0.sht.synthesis_2d(
        alm=coefficients[None], spin=0, lmax=degrees - 1, geometry=geometry, ntheta=rows, nphi=columns
    )[0, ::-1]
    expected = np.bincount(degree, np.abs(coefficients) ** 2 * (1 + (order > 0))) / (4 * np.pi)
    np.testing.assert_allclose(power_spectrum(field, grid), expected, rtol=1e-8)
    np.testing.assert_allclose(power_spectrum(field.astype(np.float32), grid), expected, rtol=1e-4)
