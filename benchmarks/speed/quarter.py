"""Scoring at 0.25 degrees, from Zarr to a table, beside xskillscore on Dask and beside merely reading the stores.

The data is generated: smooth fields, stored as heatcast stores its members. Set HEATCAST_BENCH_CHECKOUT to the top
folder of another checkout, to time that one too.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import xarray as xr
import xskillscore
import zarr
from checkout import METRICS, THRESHOLD, in_checkout, score_table
from race import OURS, Race
from scipy import ndimage

from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY, hours
from heatcast_serving.store.forecast_store import Frame, StoreWriter, chunk_for

GRID = LatLonGrid.regular(721, 1440, poles=True)
STARTS = np.datetime64("2015-07-01", "ns") + DAY * np.arange(4)
LEAD_HOURS = [24, 48, 72]
MEMBERS = 8
STEP_KELVIN = 2.0**-9  # what 16 bits leave of a global temperature field
READING = "only reading"


def _weather(rng: np.random.Generator, kelvin: float) -> np.ndarray:
    """One field of smooth noise, with about this standard deviation."""
    coarse = rng.normal(0, 1.5 * kelvin, (91, 180)).astype(np.float32)
    return ndimage.zoom(coarse, np.divide(GRID.shape, coarse.shape), order=1)


def write_stores(folder: str) -> tuple[str, str]:
    """A forecast, and a truth that lacks the first start, so that no baseline is scored beside the forecast."""
    rng = np.random.default_rng(0)
    climate = (250 + 50 * np.cos(np.radians(GRID.centres()[0]))).astype(np.float32)
    times = STARTS[0] + DAY * np.arange(1, len(STARTS) + len(LEAD_HOURS))
    observed = np.stack([climate + _weather(rng, 4) for _ in times])
    truth = xr.DataArray(
        observed, {"time": times, **GRID.coords}, ("time", *GRID.dims), "t2m", {"units": "K"}
    )
    truth_uri, forecast_uri = f"{folder}/truth.zarr", f"{folder}/forecast.zarr"
    truth.to_zarr(truth_uri, mode="w", zarr_format=2, encoding={"t2m": {"chunks": (1, *GRID.shape)}})

    writer = StoreWriter(forecast_uri)
    chunk = chunk_for(GRID.shape, len(LEAD_HOURS), MEMBERS, MEMBERS)
    writer.begin_members(Frame(STARTS, LEAD_HOURS, GRID, {}), ["t2m"], MEMBERS, chunk, {})
    errors = np.stack([_weather(rng, 1) for _ in range(MEMBERS + 1)])
    for start, lead in np.ndindex(len(STARTS), len(LEAD_HOURS)):
        lead_errors = (1 + lead) * np.roll(errors, rng.integers(GRID.shape[1]), axis=-1)
        values = observed[start + lead] + lead_errors[0] + lead_errors[1:]
        writer.array("t2m")[start, lead] = np.round(values / STEP_KELVIN) * STEP_KELVIN
    writer.finish()
    return forecast_uri, truth_uri


def _with_xskillscore(forecast_uri: str, truth_uri: str) -> list[np.ndarray]:
    """The same metrics by lead, in one Dask graph on every core. It works out no others, and no intervals."""
    chunks = {"time": 1, LEAD: 1, MEMBER: -1, "latitude": -1, "longitude": -1}
    forecast = xr.open_zarr(forecast_uri, chunks=chunks)["t2m"]
    valid = xr.DataArray(STARTS[:, None] + hours(LEAD_HOURS), dims=("start", LEAD))
    truth = xr.open_zarr(truth_uri)["t2m"].sel(time=valid).drop_vars("time").rename(start="time")
    truth = truth.chunk({"time": 1, LEAD: 1})
    mean = forecast.mean(MEMBER, skipna=False)
    tails = np.maximum(truth, THRESHOLD), np.maximum(forecast, THRESHOLD)
    pointwise = {
        "rmse": (mean - truth) ** 2,
        "spread": forecast.var(MEMBER, ddof=1, skipna=False),
        "crps": xskillscore.crps_ensemble(truth, forecast, member_dim=MEMBER, dim=[]),
        "twcrps": xskillscore.crps_ensemble(*tails, member_dim=MEMBER, dim=[]),
        "brier": xskillscore.brier_score(truth > THRESHOLD, (forecast > THRESHOLD).mean(MEMBER), dim=[]),
    }
    weights = xr.DataArray(GRID.areas()[:, 0] / GRID.areas().sum() / len(STARTS), dims="latitude")
    means = [(pointwise[name] * weights).sum(["time", *GRID.dims], skipna=False) for name in METRICS]
    computed = dict(zip(METRICS, dask.compute(*means), strict=True))
    return [
        np.sqrt(mean.values) if name in ("rmse", "spread") else mean.values for name, mean in computed.items()
    ]


def _read(forecast_uri: str, truth_uri: str) -> None:
    """Decode each chunk once, with Zarr alone."""
    forecast, truth = (zarr.open_array(f"{uri}/t2m", mode="r") for uri in (forecast_uri, truth_uri))
    for case in np.ndindex(forecast.shape[:2]):
        forecast[case]
    for time in range(truth.shape[0]):
        truth[time]


def races() -> Iterator[Race]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        uris = write_stores(folder)
        entrants = {
            OURS: lambda: score_table(*uris),
            "xskillscore on Dask": lambda: _with_xskillscore(*uris),
            READING: lambda: _read(*uris),
        }
        if other := os.environ.get("HEATCAST_BENCH_CHECKOUT"):
            entrants["the other checkout"] = stack.enter_context(in_checkout(Path(other), *uris))
        title = (
            f"Zarr to table, {len(STARTS)} starts x {len(LEAD_HOURS)} leads x {MEMBERS} members x 721 x 1440"
        )
        yield Race(title, entrants, rounds=3, without_result=(READING,))
