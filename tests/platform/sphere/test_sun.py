import datetime

import numpy as np
import pytest
from earthkit.meteo import solar

from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.sun import cos_zenith, daily_insolation, insolation

GRID = LatLonGrid.regular(18, 36)


@pytest.mark.parametrize("when", ["1979-01-15T06", "2015-06-21T12", "2023-10-01T18"])
def test_zenith_angle_agrees_with_earthkit(when):
    theirs = solar.cos_solar_zenith_angle(datetime.datetime.fromisoformat(when), *GRID.centres())
    ours = cos_zenith(np.array(when, dtype="datetime64[ns]"), *GRID.centres())
    np.testing.assert_allclose(np.maximum(ours, 0), theirs, atol=0.015)


def test_daily_insolation_is_the_mean_over_the_day():
    minutes = np.datetime64("2015-07-01") + np.arange(0, 1440, 5).astype("timedelta64[m]")
    mean = insolation(minutes, *GRID.centres()).mean(axis=0)
    np.testing.assert_allclose(daily_insolation(minutes[144:145], GRID.centres()[0])[0], mean, atol=1.0)
