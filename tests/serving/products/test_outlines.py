import numpy as np
import pytest
import shapely

from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.products.delivery.outlines import outline

GRIDS = [
    LatLonGrid.regular(9, 16, poles=True),
    LatLonGrid.gaussian(8, 15),
    LatLonGrid.at(np.arange(5.0), np.arange(170.0, 200, 4)),
    LatLonGrid.at(np.arange(5.0), np.arange(-10.0, 12, 2)),
]


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("share", [0.2, 0.5, 0.8, 1])
def test_an_outline_is_the_union_of_its_cells(grid, share):
    is_inside = np.random.default_rng(0).random(grid.shape) < share
    latitude, longitude = grid.latitude_edges().round(4), grid.longitude_edges().round(4)
    cells = [
        shapely.box(longitude[column] + turn, latitude[row], longitude[column + 1] + turn, latitude[row + 1])
        for row, column in np.argwhere(is_inside)
        for turn in (-360, 0)
    ]
    expected = shapely.union_all(cells).intersection(shapely.box(-180, -90, 180, 90))
    traced = outline(is_inside, grid)
    assert traced.is_valid
    assert traced.symmetric_difference(expected).area < 1e-9
    assert all(
        part.exterior.is_ccw and not any(hole.is_ccw for hole in part.interiors) for part in traced.geoms
    )
