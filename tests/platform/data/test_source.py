import numpy as np
import pytest

from builders import weather
from heatcast.data.source import Source
from heatcast.times import hours


@pytest.mark.parametrize("order", [np.arange(12), np.arange(12)[::-1], np.roll(np.arange(12), 5)])
def test_a_band_of_rows_is_that_part_of_the_whole(tmp_path, order):
    data = weather(np.datetime64("2001-01-01") + hours([0, 6, 12]))
    data.isel(latitude=order).to_netcdf(tmp_path / "a.nc")
    band = Source(tmp_path / "a.nc").read(["t2m"], {"time": np.array([2, 0])}, range(3, 8))
    np.testing.assert_array_equal(band["t2m"], data["t2m"][[2, 0], 3:8])
