import numpy as np
import pytest
import torch
from scipy.special import sph_harm_y

from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.harmonics import SphericalHarmonics
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.noise import SphericalNoise


@pytest.fixture(params=[0, 1000], ids=["fft", "product"])
def either_fourier_transform(request, monkeypatch):
    monkeypatch.setattr("heatcast.sphere.harmonics._FEW_ORDERS", request.param)


def random_coefficients(degrees):
    real, imaginary = np.random.default_rng(0).standard_normal((2, degrees, degrees))
    imaginary[:, 0] = 0
    return np.tril(real + 1j * imaginary)


@pytest.mark.parametrize(
    ("grid", "degrees"),
    [
        (LatLonGrid.gaussian(24), 24),
        (LatLonGrid.regular(33, 64, poles=True), 16),
        (LatLonGrid.regular(32, 64), 16),
    ],
)
def test_transform_agrees_with_scipy(grid, degrees, either_fourier_transform):
    coefficients = random_coefficients(degrees)
    latitude, longitude = np.radians(grid.centres())
    field = sum(
        (2 if m else 1) * (coefficients[n, m] * sph_harm_y(n, m, np.pi / 2 - latitude, longitude)).real
        for n in range(degrees)
        for m in range(n + 1)
    )
    harmonics = SphericalHarmonics(grid, degrees)
    np.testing.assert_allclose(harmonics.analyse(torch.tensor(field).float()), coefficients, atol=1e-5)
    synthesised = harmonics.synthesise(torch.tensor(coefficients).to(torch.complex64))
    np.testing.assert_allclose(synthesised, field, atol=1e-5 * abs(field).max())


def test_analysis_of_any_field_agrees_with_ducc0(either_fourier_transform):
    ducc0 = pytest.importorskip("ducc0")
    field = np.random.default_rng(1).standard_normal((96, 192))
    packed = ducc0.sht.analysis_2d(map=field[None, ::-1].copy(), spin=0, lmax=95, geometry="GL")[0]
    ours = SphericalHarmonics(LatLonGrid.gaussian(96), 96).analyse(torch.tensor(field).float()).numpy()
    np.testing.assert_allclose(
        np.concatenate([ours[m:, m] for m in range(96)]), packed, atol=1e-5 * abs(packed).max()
    )


def test_gradients_check(either_fourier_transform):
    harmonics = SphericalHarmonics(LatLonGrid.gaussian(6), 5, dtype=torch.float64)
    field = torch.randn(2, 6, 12, dtype=torch.float64, requires_grad=True, generator=torch.manual_seed(0))
    assert torch.autograd.gradcheck(harmonics.analyse, field)
    assert torch.autograd.gradcheck(lambda x: harmonics.synthesise(harmonics.analyse(x) * (1 + 2j)), field)


@pytest.mark.parametrize("grid", [LatLonGrid.regular(73, 144, poles=True), CubedSphere(48)], ids=str)
def test_noise_has_unit_variance_at_every_latitude(grid):
    noise, rng = SphericalNoise(grid, 500), np.random.default_rng(0)
    variance = np.var([noise.draw(rng) for _ in range(100)], axis=0)
    latitude = abs(grid.centres()[0])
    for band in (latitude < 20, latitude > 60):
        assert variance[band].mean() == pytest.approx(1, abs=0.08)


def test_noise_decorrelates_over_its_length_scale():
    noise, rng = SphericalNoise(LatLonGrid.regular(81, 160, poles=True), 500), np.random.default_rng(0)
    equator = np.array([noise.draw(rng)[40] for _ in range(200)])
    at_500_km = np.mean(equator * np.roll(equator, 2, axis=1))
    assert at_500_km == pytest.approx(np.exp(-0.5), abs=0.04)


def test_the_inverse_fft_gets_a_spectrum_that_every_library_reads_alike(monkeypatch):
    """Some of cuFFT's kernels transform two rows as one complex row, so an imaginary mean leaks into the other."""
    monkeypatch.setattr("heatcast.sphere.harmonics._FEW_ORDERS", 0)
    harmonics, irfft = SphericalHarmonics(LatLonGrid.gaussian(8), 8), torch.fft.irfft
    coefficients = torch.tensor(random_coefficients(8) * (1 + 1j)).to(torch.complex64)
    given, expected = coefficients.clone(), harmonics.synthesise(coefficients)

    def leaking(spectrum, n, dim, norm):
        return irfft(spectrum, n=n, dim=dim, norm=norm) + spectrum.narrow(dim, 0, 1).imag

    monkeypatch.setattr(torch.fft, "irfft", leaking)
    assert torch.equal(harmonics.synthesise(coefficients), expected)
    assert torch.equal(coefficients, given)
