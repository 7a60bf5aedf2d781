import numpy as np
import pytest

from heatcast.sphere.cube import FACE_AXES, CubedSphere, halo_index, unit_vectors


def test_areas_cover_the_sphere():
    assert CubedSphere(12).areas().sum() == pytest.approx(4 * np.pi, rel=1e-12)


def test_each_centre_lies_in_its_own_cell():
    cube = CubedSphere(7)
    assert np.array_equal(cube.locate(unit_vectors(*cube.centres())).ravel(), np.arange(6 * 49))


@pytest.mark.parametrize(("size", "width"), [(8, 1), (8, 3), (5, 5)])
def test_halos_match_the_geometry_at_all_twelve_edges(size, width):
    """The cell k steps beyond an edge is the mirror image, in that edge's plane, of the one k steps inside."""
    points = unit_vectors(*CubedSphere(size).centres())
    padded = points.reshape(-1, 3)[halo_index(size, width)]
    inner = slice(width, -width)
    edges = set()
    for face, (centre, x, y) in enumerate(FACE_AXES):
        assert np.array_equal(padded[face, inner, inner], points[face])
        sides = [
            (x, padded[face, inner, -width:], points[face, :, ::-1][:, :width]),
            (-x, padded[face, inner, :width], points[face, :, :width][:, ::-1]),
            (y, padded[face, -width:, inner], points[face, ::-1][:width]),
            (-y, padded[face, :width, inner], points[face, :width][::-1]),
        ]
        for outward, halo, inside in sides:
            normal = (centre - outward) / np.sqrt(2)
            np.testing.assert_allclose(halo, inside - 2 * (inside @ normal)[..., None] * normal, atol=1e-12)
            edges.add(tuple(centre + outward))
    assert len(edges) == 12


def test_corners_come_from_the_padded_neighbour():
    index = halo_index(6, 2)
    for face in range(4):
        assert np.array_equal(index[face, :, -2:], index[(face + 1) % 4, :, 2:4])
