"""A budget that forces tiles of one row must give what the whole grid gives."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from builders import weather
from heatcast.parallel import serial_map
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours
from heatcast.verify.statistics import warm_up
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.location import request_of
from heatcast_serving.engine.stage import forecast
from heatcast_serving.scoring.diagnostics import diagnose
from heatcast_serving.scoring.memory import StoreFootprint, design_tiling, scoring_tiling, spectra_tiling
from heatcast_serving.scoring.outside import compare
from heatcast_serving.scoring.stage import make_companions, scorer_of
from heatcast_serving.scoring.systems import RunStores
from heatcast_serving.store.outside import Comparison

QUARTER = LatLonGrid.regular(721, 1440, poles=True)


def assert_same_sums(tiled, whole, **tolerance):
    assert (list(tiled.sums), tiled.left_out) == (list(whole.sums), whole.left_out)
    for key, sums in whole.sums.items():
        for name, values in sums.items():
            np.testing.assert_allclose(tiled.sums[key][name], values, err_msg=f"{key} {name}", **tolerance)


@pytest.mark.parametrize("output", ["members", "summary"])
def test_a_runs_scores_and_diagnostics_do_not_depend_on_the_tiles(tiny, monkeypatch, output):
    request = Inference.of(*tiny).request
    config = request.config.model_copy(update={"output": output, "variables": ("t2m",), "days": 1})
    made = forecast(replace(request, config=config, starts=request.starts[:2]))
    wanted = ScoresConfig(diagnostics=("spectra", "design"))
    make_companions(request_of(made), wanted, serial_map)

    def scored():
        scorer = scorer_of(made, wanted)
        groups = diagnose(RunStores.of(made), wanted.diagnostics, serial_map)
        return len(scorer.tiling.tiles), scorer.gather(made.starts), groups

    whole = scored()
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "2e-5")
    tiled = scored()
    assert (whole[0], tiled[0]) == (1, 12)
    assert_same_sums(tiled[1], whole[1], rtol=1e-9, atol=1e-9)
    assert list(tiled[2]) == ["spectra/t2m", "design/t2m"]
    for name, group in whole[2].items():
        assert all(np.isfinite(values).all() for values in group.values())
        xr.testing.assert_allclose(tiled[2][name], group, rtol=1e-5)


def test_outside_files_are_remapped_and_get_the_same_climate_by_tile(tmp_path, monkeypatch):
    truth = weather()[["t2m"]].sel(time=slice("2002", None))
    truth["t2m"][:, 0, 0] = 280  # a cell that never varies takes its spread from the whole grid
    truth["t2m"][7, 9, 3] = np.nan  # a gap in one tile takes that time out of every tile's climate
    truth.to_netcdf(tmp_path / "truth.nc")
    grid = LatLonGrid.regular(20, 36)
    coords = {"time": np.datetime64("2003-07-01") + hours([0, 48]), "prediction_timedelta": hours([24])}
    values = np.random.default_rng(0).normal(290, 5, (2, 1, 3, *grid.shape))
    values[0, 0, 1, 4, 4] = np.nan
    dims = (*coords, "realization", *grid.dims)
    predicted = xr.DataArray(values, coords | grid.coords, dims, "t2m", {"units": "K"})
    predicted.sel(latitude=slice(-90, 50)).to_netcdf(tmp_path / "forecast.nc")
    files = {name: (str(tmp_path / f"{name}.nc"),) for name in ("forecast", "truth")}
    request = Comparison(variables=("t2m",), regions=("land",), **files)

    whole = compare(request)[0]
    assert ("climatology_probabilistic", "t2m") in whole.sums
    assert whole.left_out == {"non-finite member fields of t2m in forecast": 1}
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "2e-4")
    assert_same_sums(compare(request)[0], whole, rtol=1e-3, atol=1e-4)


def test_scoring_outside_files_holds_a_tile_and_not_the_members(tmp_path, monkeypatch):
    grid, times = LatLonGrid.regular(128, 256), np.datetime64("2003-07-01") + hours([0])
    values = np.random.default_rng(0).normal(290, 5, (1, 201, *grid.shape)).astype(np.float32)
    dims = ("time", "realization", *grid.dims)
    fields = xr.DataArray(values, {"time": times, **grid.coords}, dims, "t2m", {"units": "K"})
    fields[:, 1:].to_netcdf(tmp_path / "forecast.nc")
    fields[:, 0].to_netcdf(tmp_path / "truth.nc")
    files = {name: (str(tmp_path / f"{name}.nc"),) for name in ("forecast", "truth")}
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.008")
    warm_up()
    tracemalloc.start()
    try:
        compare(Comparison(variables=("t2m",), **files))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 8e6 < values.nbytes / 3


@pytest.mark.parametrize(("members", "is_summary"), [(8, False), (80, False), (7424, False), (7424, True)])
def test_tasks_fit_the_budget_at_a_quarter_of_a_degree(members, is_summary):
    stored = StoreFootprint.planned(QUARTER.shape, 60, members, min(members, 16), is_summary)
    tilings = (
        scoring_tiling(QUARTER.shape, [stored], 60, 29, ("design", "lagged")),
        design_tiling(QUARTER.shape, stored, 60, 29),
        spectra_tiling(QUARTER, stored, 60, 29)[0],
    )
    assert max(tiling.memory_bytes for tiling in tilings) <= 0.5e9
