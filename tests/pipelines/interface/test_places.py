import math

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.interface.places import at_nearest_cell

CELLS = xr.Dataset(coords=LatLonGrid.regular(13, 24, poles=True).coords)  # 15 degrees apart


@given(st.floats(-90, 90), st.floats(-360, 360))
def test_the_nearest_cell_is_at_most_half_a_cell_away(latitude, longitude):
    cell = at_nearest_cell(CELLS, latitude, longitude)
    assert abs(cell["latitude"] - latitude) <= 7.5 + 1e-9
    assert abs(math.remainder(cell["longitude"].item() - longitude, 360)) <= 7.5 + 1e-9


@pytest.mark.parametrize("place", [(139.7, 35.7), (-90.1, 0), (math.nan, 0), (0, math.nan), (0, math.inf)])
def test_numbers_that_name_no_place_are_refused(place):
    with pytest.raises(UserError, match="name no place"):
        at_nearest_cell(CELLS, *place)
