import numpy as np
import pytest

from heatcast.sphere.cube import CubedSphere, unit_vectors
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper, sharp_remapper

GRIDS = {
    "poles": LatLonGrid.regular(73, 144, poles=True),
    "no poles": LatLonGrid.regular(32, 64),
    "gaussian": LatLonGrid.gaussian(32),
    "odd": LatLonGrid.regular(19, 37, poles=True),
    "fine": LatLonGrid.regular(181, 360, poles=True),
    "offset": LatLonGrid.at(np.arange(-85, 90, 10), np.arange(5, 360, 10)),
}


def smooth_field(grid):
    x, y, z = np.moveaxis(unit_vectors(*grid.centres()), -1, 0)
    return x + 2 * y * z + z**2


@pytest.mark.parametrize("make", [remapper, sharp_remapper])
@pytest.mark.parametrize(
    "other", [CubedSphere(4), CubedSphere(15), CubedSphere(32), LatLonGrid.gaussian(24)], ids=str
)
@pytest.mark.parametrize("name", GRIDS)
def test_both_directions_keep_integrals_and_constants(name, other, make):
    for source, target in [(GRIDS[name], other), (other, GRIDS[name])]:
        if make is sharp_remapper and source is GRIDS["fine"]:
            continue
        remap = make(source, target)
        field = np.random.default_rng(0).uniform(size=source.shape)
        assert np.sum(remap(field) * target.areas()) == pytest.approx(
            np.sum(field * source.areas()), rel=1e-9
        )
        np.testing.assert_allclose(remap(np.full(source.shape, 3.0)), 3.0, rtol=1e-12)


def test_a_smooth_field_lands_in_the_right_place():
    grid, cube = GRIDS["poles"], CubedSphere(32)
    np.testing.assert_allclose(remapper(grid, cube)(smooth_field(grid)), smooth_field(cube), atol=0.02)
    np.testing.assert_allclose(
        remapper(cube, grid)(smooth_field(cube)), smooth_field(grid), atol=0.08
    )  # slope x half a cell diagonal


def test_the_sharp_return_loses_less_than_the_plain_one():
    grid, cube = GRIDS["gaussian"], CubedSphere(24)
    latitude, longitude = np.radians(grid.centres())
    field = np.cos(latitude) ** 4 * np.sin(12 * longitude)
    on_cube = remapper(grid, cube)(field)
    plain, sharp = (np.std(make(cube, grid)(on_cube) - field) for make in (remapper, sharp_remapper))
    assert sharp < 0.5 * plain


def test_the_sharp_return_adds_the_remapped_residual_on_a_grid_that_goes_field_by_field():
    grid, cube = LatLonGrid.regular(200, 400), CubedSphere(4)
    forth, back = remapper(cube, grid), remapper(grid, cube)
    fields = np.random.default_rng(0).normal(size=(2, *cube.shape))
    expected = forth(fields) + forth(fields - back(forth(fields)))
    np.testing.assert_allclose(forth(fields)[1].ravel(), forth.matrix @ fields[1].ravel())
    np.testing.assert_allclose(sharp_remapper(cube, grid)(fields), expected, atol=1e-12)
    np.testing.assert_allclose(
        sharp_remapper(cube, grid).single(fields.astype("float32")), expected, atol=1e-5
    )


def test_cells_outside_a_regional_source_are_missing():
    europe = LatLonGrid.at(np.arange(40, 61), np.arange(-10, 21))
    target = GRIDS["no poles"]
    remapped = remapper(europe, target)(np.ones(europe.shape))
    latitude, longitude = target.centres()
    assert np.allclose(remapped[(abs(latitude - 50) < 5) & (longitude > 352)], 1)
    assert np.isnan(remapped[latitude < 30]).all()
