"""Impossible values are skipped and reported, and no value is relabelled without being converted."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from file_forms import analysis, forecast, kelvin, scored, written
from heatcast.data import open_source
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import open_analysis
from heatcast.errors import UserError

ONE = {0: 1, 6: 1, 12: 1}
REGION = {"latitude": slice(2, 5), "longitude": slice(0, 4)}


@pytest.mark.parametrize("bad", [-9999, -999, 0, 9999, 1e20, np.inf])
@pytest.mark.parametrize("side", ["truth", "forecast"])
def test_an_undeclared_missing_cell_is_skipped_and_reported(tmp_path, side, bad):
    sides = {"forecast": forecast(), "truth": analysis()}
    sides[side]["t2m"].values.reshape(-1, 6, 12)[2, 3, 4] = bad
    rmse, said = scored(tmp_path, *sides.values())
    assert rmse == ONE
    assert f"{side} has impossible values, such as {bad:.6g} at 2021-07-01 12:00" in said


def test_netcdfs_default_fill_in_a_field_that_was_never_written(tmp_path):
    predicted = forecast()
    predicted["t2m"][-1, -1] = netCDF4.default_fillvals["f4"]
    rmse, said = scored(tmp_path, predicted)
    assert rmse == ONE
    assert "1 cases of t2m" in said


def test_a_packed_field_that_was_never_written_is_missing(tmp_path):
    packed = np.round((kelvin([0, 6]) - 280) / 0.001).astype("int16")
    packed[1] = netCDF4.default_fillvals["i2"]  # it would unpack to a plausible 247 K
    data = analysis([0, 6], scale_factor=0.001, add_offset=280.0)
    opened = open_source(written(tmp_path, "a.nc", data.copy(data={"t2m": packed})))["t2m"]
    np.testing.assert_allclose(opened[0], kelvin(0), atol=1e-3)
    assert opened[1].isnull().all()


@pytest.mark.parametrize(
    ("name", "units", "usual", "bad"),
    [("z500", "m2 s-2", 55e3, -9999), ("z1000", "m", 90, -999), ("sst", "K", 290, 0), ("rain", "mm", 2, -9999),
     ("swvl1", "m3 m-3", 0.3, 77)],
)  # fmt: skip
def test_training_and_python_skip_the_same_values(tmp_path, name, units, usual, bad):
    data = analysis([0, 6], name, usual, units=units)
    data[name][1, 2, 3] = bad
    record = open_analysis(DataConfig(sources=(path := written(tmp_path, "a.nc", data),)))
    with pytest.warns(UserWarning, match="impossible values"):
        opened = open_source(path)[name].values
    for values in (record.read([name], record.times)[name], opened):
        assert np.argwhere(np.isnan(values)).tolist() == [[1, 2, 3]]


def test_zarr_2s_fill_value_of_zero_masks_no_coordinate_and_no_sea(tmp_path):
    data = forecast().assign(lsm=(("latitude", "longitude"), np.eye(6, 12)))
    data = data.assign_coords(time=("time", [0, 24], {"units": "hours since 2021-07-01"}))
    for name, variable in data.variables.items():
        attrs = variable.attrs | {"_ARRAY_DIMENSIONS": list(variable.dims)}
        zarr.create_array(
            tmp_path / "a.zarr",
            name=name,
            data=variable.values,
            fill_value=0,
            attributes=attrs,
            zarr_format=2,
        )
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    assert scored(tmp_path, tmp_path / "a.zarr")[0] == ONE
    np.testing.assert_array_equal(open_source(tmp_path / "a.zarr")["lsm"], np.eye(6, 12))


def in_celsius(data, **attrs):
    return data.assign(t2m=(data["t2m"].dims, data["t2m"].values - 273.15, attrs)).isel(REGION)


@pytest.mark.parametrize(
    ("predicted", "truth", "option"),
    [
        (in_celsius(forecast()), analysis(), "t2m"),
        (in_celsius(forecast()), analysis(units=""), "t2m"),
        (in_celsius(forecast(), units="K"), analysis(), "t2m"),
        (forecast(), in_celsius(analysis()), "t2m"),
        (in_celsius(forecast()), in_celsius(analysis()), "t2m"),
        (in_celsius(forecast()), analysis(), "forecast:t2m"),
    ],
)
def test_units_go_to_the_side_that_needs_them(tmp_path, predicted, truth, option):
    assert scored(tmp_path, predicted, truth, units={option: "degC"})[0] == ONE


def test_units_whose_side_is_unclear_are_asked_about(tmp_path):
    fahrenheit = in_celsius(analysis()) * 1.8 + 32
    with pytest.raises(UserError, match=r"unclear which side.*lack units"):
        scored(tmp_path, in_celsius(forecast()), fahrenheit, units={"t2m": "degC"})
    both = {"forecast:t2m": "degC", "truth:t2m": "degF"}
    assert scored(tmp_path, in_celsius(forecast()), fahrenheit, units=both)[0] == ONE
    wind = analysis(name="u10", values=5.0, units="m s-1")
    with pytest.raises(UserError, match=r"unclear which side.*each states"):
        scored(tmp_path, wind, wind, "u10", units={"u10": "knots"})
    with pytest.raises(UserError, match="Did you mean 'truth'"):
        scored(tmp_path, forecast(), units={"true:t2m": "K"})


@pytest.mark.parametrize(
    ("name", "units", "value", "expected"),
    [("air", "degC", 20, (293.15, "K")), ("t2m_daily_max", "degC", 20, (293.15, "K")),
     ("uwnd", "km/h", 36, (10, "m s-1")), ("air", "furlongs", 20, (20, "furlongs")), ("ta", "", 20, (20, None))],
)  # fmt: skip
def test_a_value_is_converted_or_keeps_its_units(tmp_path, name, units, value, expected):
    opened = open_source(written(tmp_path, "a.nc", analysis([0], name, value, units=units)))[name]
    assert (opened.values[0, 0, 0], opened.attrs.get("units")) == (pytest.approx(expected[0]), expected[1])


def test_a_variable_in_unknown_units_blocks_only_itself(tmp_path):
    truth = analysis().merge(analysis(name="sp", values=30.0, units="inHg"))
    assert scored(tmp_path, forecast(), truth)[0] == ONE
    with pytest.raises(UserError, match="'inHg', which cannot be converted"):
        open_analysis(
            DataConfig(sources=(str(tmp_path / "truth"),), variables=("t2m", "sp"), skip_absent=True)
        )


def test_sunshine_keeps_the_files_name_and_units_unless_it_is_named_as_the_flux(tmp_path):
    coords = {"time": np.array(["2020-07-01T12"], "M8[ns]"), "latitude": [0.0, 1.0], "longitude": [0.0, 1.0]}
    ones = xr.DataArray(np.ones((1, 2, 2)), coords, tuple(coords))
    sunshine = {
        "ssrd": (2e6 * ones).assign_attrs(units="J m**-2"),
        "rsds": (500 * ones).assign_attrs(units="W m-2"),
    }
    xr.Dataset(sunshine).to_netcdf(path := tmp_path / "sun.nc")
    assert [open_source(path)[name].max() for name in sunshine] == [2e6, 500]
    assert open_source(path, names={"rsds": "solar_flux"})["solar_flux"].max() == 500
