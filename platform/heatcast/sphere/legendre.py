"""Associated Legendre functions and quadrature in latitude."""

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid


def legendre_table(latitude: Array, degrees: int, orders: int, first_order: int = 0) -> Array:
    """P[m - first_order, l, row] such that P exp(i m longitude) are orthonormal on the unit sphere.

    It is zero for l < m, and includes the Condon-Shortley phase, as SciPy and ducc0 do.
    """
    sine, cosine = np.sin(np.radians(latitude)), np.cos(np.radians(latitude))
    table = np.zeros((orders - first_order, degrees, len(latitude)))
    diagonal = np.full(len(latitude), np.sqrt(1 / (4 * np.pi)))
    for degree in range(degrees):
        if first_order <= degree < orders:
            table[degree - first_order, degree] = diagonal
        diagonal = -np.sqrt((2 * degree + 3) / (2 * degree + 2)) * cosine * diagonal
        m = np.arange(first_order, min(degree, orders))[:, None]  # the orders under this degree
        if len(m):
            previous = sine * table[: len(m), degree - 1]
            if degree > 1:
                previous -= recurrence(degree - 1, m) * table[: len(m), degree - 2]
            table[: len(m), degree] = previous / recurrence(degree, m)
    return table


def recurrence(degree: Array | int, order: Array) -> Array:
    """e(l, m) in sin(latitude) P(l, m) = e(l + 1, m) P(l + 1, m) + e(l, m) P(l - 1, m)."""
    return np.asarray(np.sqrt(np.maximum(degree**2 - order**2, 0) / np.abs(4 * degree**2 - 1)))


def quadrature_weights(grid: LatLonGrid) -> Array:
    """Row weights that integrate polynomials in sin(latitude) exactly up to the number of rows less one.

    They sum to 2. This gives Gauss's weights on a Gaussian grid (exact to twice that degree), Clenshaw and
    Curtis's on a regular grid with poles, and Fejer's on one without.
    """
    rows = len(grid.latitude)
    if grid.is_gaussian:
        return np.polynomial.legendre.leggauss(rows)[1]
    polynomials = np.polynomial.legendre.legvander(np.sin(np.radians(grid.latitude)), rows - 1).T
    return np.linalg.solve(polynomials, 2 * np.eye(rows)[0])
