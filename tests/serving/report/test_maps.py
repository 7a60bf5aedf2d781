import numpy as np
import pytest

from heatcast.times import hours
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.stage import forecast
from heatcast_serving.report import sampling
from heatcast_serving.report.maps import Maps
from heatcast_serving.store.forecast_store import open_forecast


@pytest.fixture
def maps(tiny, monkeypatch):
    """They show every third cell, and read tiles of four rows."""
    made = forecast(Inference.of(*tiny).request)
    monkeypatch.setattr(sampling, "_MAP_CELLS_ACROSS", 8)
    monkeypatch.setenv("HEATCAST_TASK_MEMORY_GB", "0.000025")
    return Maps("t2m", made, open_forecast(made.uri), None)


def test_tiles_join_into_every_third_cell_of_the_mean(maps):
    members = maps.dataset["t2m"]
    expected = members[1, 2].mean("realization")
    shown = expected.sel(
        latitude=list(maps.sampled.grid.latitude), longitude=list(maps.sampled.grid.longitude)
    )
    assert shown.shape == (4, 8)
    np.testing.assert_allclose(maps.sampled.stored(members, 1, 36), shown, rtol=1e-6)


def test_the_case_is_the_largest_anomaly_on_warm_land(maps):
    record, excesses = maps.forecast.record, []
    land = record.land()[::3, ::3] > 0.5
    for start in maps.forecast.starts:  # a forecast of three days is one spell
        times = start + hours(maps.forecast.lead_hours)
        normal = record.climate("t2m").mean(times).mean(axis=0)[::3, ::3]
        anomaly = record.observed("t2m", times).mean(axis=0)[::3, ::3] - normal
        excesses.append(np.where(land & (normal >= np.median(normal[land])), anomaly, -np.inf))
    position, row, column = np.unravel_index(np.argmax(excesses), np.shape(excesses))
    assert maps.worst_spell() == (position, 48, 3 * row, 3 * column)
    assert [picture.title for picture in maps.case_study()] == ["Case study: the worst heatwave"]
