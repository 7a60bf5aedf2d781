"""`heatcast forecast --feed`, as a user runs it, against a mirror of the feeds."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from builders import NOISY, experiment_file, heatcast, registered_for, settings
from heatcast.data.feeds.cycles import cycle_before
from mirror import temperature


@pytest.fixture(scope="module")
def model(source):
    return str(registered_for(settings(source, name="live", **NOISY)))


@pytest.mark.parametrize(("feed", "centre"), [("ifs", "ECMWF"), ("gfs", "NOAA")])
def test_a_forecast_starts_from_the_latest_analyses(source, model, mirror_of, tmp_path, feed, centre):
    newest = cycle_before(datetime.now(UTC))
    start = newest - timedelta(hours=newest.hour % 12)  # the model knows 00 and 12 UTC
    mirror = mirror_of({newest - timedelta(hours=6 * back): 0 for back in range(8)}, degrees=5)
    experiment = experiment_file(tmp_path, source, name="live", **NOISY)
    done = heatcast(
        "forecast",
        experiment,
        f"--model={model}",
        f"--feed={feed}",
        "--start=latest",
        "--out",
        tmp_path / "out",
    )
    assert centre in done.stderr
    assert set(mirror.sent.values()) == {1}

    members, products = (
        xr.open_zarr(tmp_path / "out/forecast.zarr")["t2m"],
        xr.open_dataset(tmp_path / "out/products.nc"),
    )
    assert members["time"].values.tolist() == np.array([start], "datetime64[ns]").tolist()
    analysis = temperature(start, 0, 0, members["latitude"].values[:, None], members["longitude"].values)
    assert np.corrcoef(members[0, 1].mean("realization").values.ravel(), analysis.ravel())[0, 1] > 0.6
    assert centre in products.attrs["credit"]
    assert products["date"].values[0, 0] == np.datetime64(start.date())
