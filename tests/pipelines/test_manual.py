"""The examples in docs/scores.md give what the page says."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import heatcast_pipelines as hc
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY

PAGE = Path(__file__).parents[2] / "docs/scores.md"


def test_the_functions_give_the_shown_values():
    assert doctest.testfile(str(PAGE), module_relative=False) == (0, 7)


def test_the_command_gives_the_worked_examples_values(tmp_path):
    example = PAGE.read_text().split("### An example")[1].split("###")[0]
    rows = re.findall(r"^\| (?:Member \d|Truth) \|(.*)\|$", example, re.MULTILINE)
    *members, truth = np.array([row.split("|") for row in rows], float)
    grid, days = LatLonGrid.regular(4, 8), np.datetime64("2020-07-02", "ns") + np.arange(6) * DAY

    def everywhere(values, dims, name, **coords):
        field = xr.DataArray(values, coords, dims).expand_dims(
            latitude=grid.shape[0], longitude=grid.shape[1]
        )
        field.assign_coords(grid.coords).assign_attrs(units="K").rename("t2m").to_netcdf(tmp_path / name)
        return tmp_path / name

    dims, starts = ("realization", "prediction_timedelta", "time"), days - DAY
    forecast = everywhere(np.array(members)[:, None], dims, "a.nc", time=starts, prediction_timedelta=[DAY])
    table = hc.score(forecast, everywhere(truth, ("time",), "b.nc", time=days), thresholds=[303])
    found = table.query("system == 'forecast' and region == 'global'").set_index("metric")["value"]
    shown = {
        name: float(value) for name, value in re.findall(r"^\| `(\w+)` \| (\S+) ", example, re.MULTILINE)
    }
    assert len(shown) == 20
    assert found[list(shown)].to_dict() == pytest.approx(shown, abs=6e-4)
