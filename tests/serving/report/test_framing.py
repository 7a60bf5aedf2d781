import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast_serving.report.framing import Focus, places_among, shape_of

GLOBE = LatLonGrid.regular(18, 36)
GUIANA = LatLonGrid.at(np.arange(0.0, 8), np.arange(300.0, 312))


@pytest.mark.parametrize(
    ("country", "grid", "kept", "left_out"),
    [
        ("France", GLOBE, [(2.3, 48.9), (9.1, 42.2)], [(-53, 4), (55.5, -21.1)]),
        ("France", GUIANA, [(-53, 4)], []),  # the grid holds only a part overseas
        ("United States", GLOBE, [(-112, 33.4), (-81, 27)], [(-155.5, 19.6)]),
        ("Russia", GLOBE, [(37.6, 55.8), (-175, 66.5)], []),
        ("Indonesia", GLOBE, [(106.8, -6.4), (139, -4)], []),
    ],
)
def test_a_country_loses_only_its_parts_overseas(country, grid, kept, left_out):
    (place,) = places_among(map(Region.model_validate, ["land", "tropics", country]), grid)
    is_inside = shapely.contains(shape_of(place), shapely.points([*kept, *left_out]))
    assert is_inside.tolist() == [True] * len(kept) + [False] * len(left_out)


@given(st.integers(-180, 359), st.integers(1, 100))
def test_a_frame_holds_its_region_with_two_cells_to_spare(west, width):
    region = Region(name="box", box=Box(south=10, north=88, west=west, east=west + width))
    frame = Focus.on([region], GLOBE).frame
    assert (frame.south, frame.north, frame.west % 360, frame.width) == (
        -10,
        90,
        (west - 20) % 360,
        width + 40,
    )
