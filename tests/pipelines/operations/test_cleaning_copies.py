"""Cleaning the copies of sources. A command makes them, so that no living process has used them."""

import json
import os
import shutil

import numpy as np
import pytest

from builders import heatcast, weather
from heatcast.data import open_source


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


def publish(path, days):
    data = weather().isel(time=slice(days))
    data.to_netcdf(path)
    return data


def age(folder):
    for path in [folder, *folder.rglob("*")]:
        os.utime(path, (0, 0))


def test_old_copies_go_unless_they_are_in_use_and_come_back_when_needed(home, site, tmp_path):
    data = publish(tmp_path / "a.nc", 8)
    archive = shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path, "a.nc")
    heatcast("inspect", archive)
    in_use = open_source(f"{site}/a.nc")
    age(home)

    listed = json.loads(heatcast("list", "--json").stdout)["copies"]
    assert [item["name"].split("/")[0] for item in listed] == ["downloads", "unpacked"]
    size = (tmp_path / "a.nc").stat().st_size
    assert [item["size_bytes"] for item in listed] == pytest.approx([size, size], abs=100)  # and its date

    assert "Removed: 1," in heatcast("clean", "--yes").stdout
    assert not list((home / "unpacked").iterdir())
    assert len(list(home.glob("downloads/*/*.nc"))) == 1
    np.testing.assert_array_equal(in_use["t2m"], data["t2m"])
    np.testing.assert_array_equal(open_source(archive)["t2m"], data["t2m"])


def test_of_a_file_that_has_changed_only_the_old_version_goes(home, site, tmp_path):
    publish(tmp_path / "a.nc", 8)
    heatcast("inspect", f"{site}/a.nc")
    age(home)
    publish(tmp_path / "a.nc", 12)
    heatcast("inspect", f"{site}/a.nc")
    assert len(list(home.glob("downloads/*/*.nc"))) == 2

    heatcast("clean", "--yes")
    (kept,) = home.glob("downloads/*/*.nc")
    assert kept.read_bytes() == (tmp_path / "a.nc").read_bytes()
