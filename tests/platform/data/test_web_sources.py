"""Sources on a plain web server, which lists no folder and ignores byte ranges."""

import os
import shutil

import numpy as np
import pytest

from builders import weather
from heatcast.data import open_source
from heatcast.errors import UserError
from heatcast.runtime import storage


@pytest.fixture(scope="module")
def data():
    return weather().isel(time=slice(8))


@pytest.mark.parametrize("name", ["a.nc", "a.nc?signature=1", "classic.nc", "a.zip", "2.zarr", "3.zarr#t2m"])
def test_the_values_are_those_of_the_file(site, data, tmp_path, name):
    data.to_netcdf(tmp_path / "a.nc")
    data.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_64BIT")
    shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path, "a.nc")
    for version in (2, 3):
        data.to_zarr(tmp_path / f"{version}.zarr", zarr_format=version, consolidated=True)
    np.testing.assert_array_equal(open_source(f"{site}/{name}")["t2m"], data["t2m"])


def test_a_replaced_file_is_fetched_again(site, data, tmp_path):
    for warming in (0, 1):
        data.assign(t2m=data["t2m"].copy(data=data["t2m"].values + warming)).to_netcdf(tmp_path / "a.nc")
        os.utime(tmp_path / "a.nc", (warming, warming))
        np.testing.assert_array_equal(open_source(f"{site}/a.nc")["t2m"], data["t2m"] + warming)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent.nc", "Cannot read .*absent.nc"), ("", "name each file"), ("bare.zarr", "(?i)consolidated")],
)
def test_a_wrong_address_gets_its_cause(site, data, tmp_path, name, cause):
    data.to_zarr(tmp_path / "bare.zarr", consolidated=False)
    with pytest.raises(UserError, match=cause):
        open_source(f"{site}/{name}")


def test_nothing_is_written_to_the_web(site):
    with pytest.raises(UserError, match="Cannot write"):
        storage.check_writable(site)
