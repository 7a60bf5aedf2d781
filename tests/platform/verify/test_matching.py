"""No cell is dropped or multiplied in silence."""

import numpy as np
import pytest
import xarray as xr

from file_forms import analysis
from heatcast.errors import UserError
from heatcast.verify import crps, efi, twcrps

TRUTH = analysis([0, 6])["t2m"]
FORECAST = (TRUTH + 1).expand_dims(realization=2).assign_attrs(units="K")


def test_coordinates_match_within_rounding():
    latitude = np.arange(400, 420) / 10
    truth = xr.DataArray(latitude, {"latitude": latitude})
    forecast = (truth + 1).assign_coords(latitude=latitude.astype("float32")).expand_dims(realization=2)
    np.testing.assert_allclose(crps(forecast, truth), np.ones(20))


@pytest.mark.parametrize(
    "truth",
    [
        TRUTH.assign_coords(longitude=(TRUTH["longitude"] + 180) % 360 - 180).sortby("longitude"),
        TRUTH.assign_coords(longitude=TRUTH["longitude"] - 1e-5).isel(latitude=slice(None, None, -1)),
        TRUTH.rename(latitude="lat", longitude="lon"),
        TRUTH.assign_attrs(units="kelvin"),
        analysis([12, 6, 0])["t2m"],
    ],
)
def test_other_conventions_give_the_same_score(truth):
    xr.testing.assert_allclose(crps(FORECAST, truth), xr.ones_like(TRUTH))
    xr.testing.assert_allclose(twcrps(FORECAST, truth, truth + 0.75), xr.full_like(TRUTH, 0.25))
    xr.testing.assert_allclose(efi(FORECAST, truth.expand_dims(sample=3)), xr.ones_like(TRUTH))


@pytest.mark.parametrize(
    ("forecast", "truth", "cause"),
    [
        (FORECAST, TRUTH.values, "truth must be an xarray.DataArray"),
        (FORECAST.values, TRUTH, "forecast must be an xarray.DataArray"),
        (FORECAST, TRUTH.to_dataset(), "it is a Dataset"),
        (FORECAST, xr.DataArray(TRUTH.values), "would meet every point"),
        (FORECAST, TRUTH.rename(time="valid_time"), "would meet every point"),
        (FORECAST.isel(latitude=0), TRUTH, "would meet every point"),
        (FORECAST, TRUTH.isel(latitude=slice(1, None)), "lacks 1 of the forecast's 6"),
        (FORECAST, TRUTH.isel(time=[0, 0, 1]), "repeats"),
        (FORECAST, TRUTH.assign_coords(longitude=TRUTH["longitude"] + 0.1), "no point in common"),
    ],
)
def test_what_does_not_match_is_refused(forecast, truth, cause):
    with pytest.raises(UserError, match=cause):
        crps(forecast, truth)


def test_what_is_left_out_is_said():
    with pytest.warns(UserWarning, match="lacks 1 of the forecast's 2 values of 'time'"):
        assert crps(FORECAST, TRUTH[:1]).shape == (1, 6, 12)
    with pytest.warns(UserWarning, match="Only the forecast's 2 values of 'latitude'"):
        assert crps(FORECAST.isel(latitude=[1, 2]), TRUTH).shape == (2, 2, 12)


def test_several_thresholds_keep_their_own_dimension():
    assert twcrps(FORECAST, TRUTH, xr.DataArray([280, 290, 300], dims="threshold")).shape == (2, 6, 12, 3)
