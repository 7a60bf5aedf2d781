"""A two-layer quasi-geostrophic atmosphere with a surface temperature tracer, in spherical harmonics.

Lengths are in planetary radii and time is in days. The contrast between equator and poles keeps the flow
baroclinically unstable, so storms grow, travel east and decay chaotically with no random forcing.
"""

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.legendre import legendre_table, quadrature_weights, recurrence

_ROTATION = 2 * np.pi
_COUPLING = 50.0  # 1 / (2 x deformation radius squared), for a radius of about 640 km
_RADIATION_DAYS, _FRICTION_DAYS, _DIFFUSION_DAYS, _TRACER_DAYS = 10.0, 3.0, 1.0, 3.5
_SHEAR = 0.2  # the thermal wind towards which radiation pulls


class Atmosphere:
    """The state is the potential vorticity of each layer and the tracer, as (field, order, degree)."""

    def __init__(self, grid: LatLonGrid, rng: np.random.Generator) -> None:
        rows, self._columns = grid.shape
        size = (2 * rows - 1) // 3 + 1  # no aliasing in quadratic terms
        self.steps_per_day = 4 * int(np.ceil(size * 0.5))
        latitude = np.array(grid.latitude)
        self.sine = np.sin(np.radians(latitude))[:, None]
        order, degree = np.ogrid[:size, :size]
        table = legendre_table(latitude, size + 1, size)
        self._values = table[:, :size]
        lower = np.concatenate([0 * table[:, :1], table[:, : size - 1]], axis=1)
        rising, falling = degree * recurrence(degree + 1, order), (degree + 1) * recurrence(degree, order)
        self._northward = (falling[..., None] * lower - rising[..., None] * table[:, 1:]) / (
            1 - self.sine.T**2
        )
        self._projection = self._values * (2 * np.pi * quadrature_weights(grid))
        self._eastward = 1j * order
        self._laplacian = -1.0 * degree * (degree + 1)
        self._inverse_laplacian = (degree > 0) / np.minimum(self._laplacian, -1)
        self._damping = np.exp(
            -((self._laplacian / self._laplacian.min()) ** 4) / _DIFFUSION_DAYS / self.steps_per_day
        )
        flat = np.ones(grid.shape)
        self._contrast, self._tilt = self._analyse(
            np.stack([-_SHEAR * self.sine**3 * flat, self.sine**4 * flat])
        )
        self.state = 0.3 * self._analyse(rng.standard_normal((3, *grid.shape))) * (degree > 0)
        self._tendencies: list[Array] = []

    def _synthesise(self, coefficients: Array, table: Array) -> Array:
        pairs = np.ascontiguousarray(coefficients.transpose(1, 2, 0)).view(np.float64)
        waves = (table.transpose(0, 2, 1) @ pairs).view(np.complex128)
        return np.fft.irfft(waves.transpose(2, 1, 0), self._columns, norm="forward")

    def _analyse(self, fields: Array) -> Array:
        waves = np.fft.rfft(fields, norm="forward")[..., : len(self._values)]
        pairs = np.ascontiguousarray(waves.transpose(2, 1, 0)).view(np.float64)
        return np.asarray((self._projection @ pairs).view(np.complex128).transpose(2, 0, 1))

    def _streamfunctions(self) -> tuple[Array, Array]:
        """The mean of the two layers, and half their difference."""
        upper, lower, _ = self.state
        return (upper + lower) / 2 * self._inverse_laplacian, (upper - lower) / 2 / (
            self._laplacian - 2 * _COUPLING
        )

    def step(self, northern_summer: float) -> None:
        """Third-order Adams-Bashforth. `northern_summer` runs from -1 to 1 and weakens that hemisphere's jet."""
        mean, shear = self._streamfunctions()
        fields = np.stack([mean + shear, mean - shear, *self.state])
        east, north = (
            self._synthesise(fields * self._eastward, self._values),
            self._synthesise(fields, self._northward),
        )
        north[2:4] += 2 * _ROTATION
        north[4] -= (
            100 * self.sine
        )  # the tracer is the departure, in kelvin, from a climate that cools poleward
        carrier_east = np.stack([east[0], east[1], 0.3 * east[0] + 0.7 * east[1]])
        carrier_north = np.stack([north[0], north[1], 0.3 * north[0] + 0.7 * north[1]])
        tendency = -self._analyse(carrier_east * north[2:] - carrier_north * east[2:])
        equilibrium = self._contrast + 0.12 * _SHEAR * northern_summer * self._tilt
        radiation = 2 * _COUPLING * (shear - equilibrium) / _RADIATION_DAYS
        tendency[0] += radiation
        tendency[1] -= radiation + self._laplacian * (mean - shear) / _FRICTION_DAYS
        tendency[2] -= self.state[2] / _TRACER_DAYS
        history = [tendency, *self._tendencies][:3]
        weights = {1: (1.0,), 2: (1.5, -0.5), 3: (23 / 12, -16 / 12, 5 / 12)}[len(history)]
        change = sum(weight * past for weight, past in zip(weights, history, strict=True))
        self.state = (self.state + change / self.steps_per_day) * self._damping
        self._tendencies = history

    def fields(self) -> Array:
        """The upper and lower streamfunctions and the tracer, on the grid."""
        mean, shear = self._streamfunctions()
        return self._synthesise(np.stack([mean + shear, mean - shear, self.state[2]]), self._values)
