import numpy as np
import pytest

from heatcast.data import open_source
from heatcast.errors import UserError


@pytest.mark.parametrize(
    ("pattern", "variable", "latitude", "longitude", "expected"),
    [
        ("reanalysis/t2mmax_daily_2012*", "t2m", 47.5, 2.5, 283.180),
        ("reanalysis/t2mmax_daily_2015*", "t2m", 47.5, 2.5, 284.009),
        ("static/lsm_era5.nc", "lsm", 48, 3, 0.998),
        ("static/surface_geopotential_0.75deg.nc", "z_surface", 30, 90, 49042.9),
        ("formats/ERA5_2026_04.nc", "t2m", 22, 114, 294.108),
        ("formats/air.2m.gauss.1979.nc", "t2m", 48.57, 1.875, 264.62),
        ("formats/erai_z_19870909.nc", "z500", 48, 3, 56411.80),
        ("formats/era5_tl31_19590102T00.nc", "z500", 47.07, 0, 54479.41),
        ("formats/earthkit_tz_v2.zarr", "z500", 48, 2, 54294.26),
        ("formats/era5-levels-members.grib", "z500", 48, 3, 55472.70),
        ("formats/z500_ens.grib", "z500", 48, 3, 55428.69),
        ("formats/tasmax_day_HadGEM2-CC*", "tasmax", 44.04, 360 - 72.96, 277.09),
    ],
)
def test_known_values(outside_data, pattern, variable, latitude, longitude, expected):
    path = outside_data(pattern)
    beside = set(path.parent.iterdir())
    field = open_source(path)[variable]
    assert field.dims[-2:] == ("latitude", "longitude")
    assert (np.diff(field.latitude) > 0).all()
    assert (np.diff(field.longitude) > 0).all()
    first = field.isel(dict.fromkeys(field.dims[:-2], 0))
    value = first.sel(latitude=latitude, longitude=longitude, method="nearest").item()
    assert value == pytest.approx(expected, rel=2e-6, abs=6e-3 if expected > 1 else 6e-4)
    assert set(path.parent.iterdir()) == beside


def test_static_fields_have_no_time_and_orography_becomes_geopotential(outside_data):
    assert open_source(outside_data("static/lsm_era5.nc")).lsm.dims == ("latitude", "longitude")
    constants = open_source(outside_data("static/constants_5.625deg.nc"))
    assert constants.z_surface.max() == pytest.approx(48152, abs=1)


def test_a_static_field_from_another_grid_joins_the_source(outside_data):
    source = open_source([outside_data("reanalysis/t2mmax_daily_2012*"), outside_data("static/lsm_era5.nc")])
    assert source.lsm.shape == (73, 144)
    assert source.lsm.weighted(np.cos(np.radians(source.latitude))).mean() == pytest.approx(0.29, abs=0.01)


def test_the_control_joins_the_perturbed_members(outside_data):
    forecast = open_source(outside_data("formats/z500_ens.grib"))
    assert forecast.z500.shape == (1, 1, 51, 46, 71)
    assert (forecast.time + forecast.prediction_timedelta).values[0, 0] == np.datetime64("2012-09-24")
    assert not forecast.z500.isnull().any()


def test_an_analysis_has_no_lead(outside_data):
    assert open_source(outside_data("formats/era5-levels-members.grib")).z500.dims[:2] == (
        "time",
        "realization",
    )
    assert dict(open_source(outside_data("formats/ERA5_2026_04.nc")).sizes) == {
        "time": 192, "latitude": 21, "longitude": 17,
    }  # fmt: skip


def test_a_360_day_year_keeps_its_days(outside_data):
    assert open_source(outside_data("formats/tasmax_day_HadGEM2-CC*")).sizes["time"] == 360


@pytest.mark.parametrize(
    ("pattern", "message"),
    [("formats/reduced_gg.grib", "reduced Gaussian"), ("reanalysis/t2m_daily_1959*", "not a gridded field")],
)
def test_what_is_not_a_regular_field_is_refused(outside_data, pattern, message):
    with pytest.raises(UserError, match=message):
        open_source(outside_data(pattern))
