"""Stations and forecasts at them, whose errors are known."""

import numpy as np
import xarray as xr

from heatcast.times import DAY, HOUR

FIRST_DAY = np.datetime64("2015-01-01", "ns")


def sites(count):
    return {
        "station": [f"{number:03}" for number in range(count)],
        "latitude": ("station", np.linspace(45, 50, count)),
        "longitude": ("station", np.linspace(0, 6, count)),
    }


def archive(days=400, stations=3, members=10, bias=2.0, spread=0.4, leads=(24, 48), seed=0):
    """A forecast and its truth. With no bias and a spread of 1, the truth is like any member."""
    rng = np.random.default_rng(seed)
    dates = FIRST_DAY + np.arange(days + max(leads) // 24) * DAY
    season = 288 + 8 * np.sin(2 * np.pi * np.arange(len(dates)) / 365.25)[:, None]
    predictable = season + 3 * rng.normal(size=(len(dates), stations))
    truth = predictable + rng.normal(size=predictable.shape)
    centres = np.stack([predictable[lead // 24 :][:days] for lead in leads], axis=1)[:, :, None]
    values = centres + bias + spread * rng.normal(size=(days, len(leads), members, stations))
    dims = ("time", "prediction_timedelta", "realization", "station")
    axes = {"time": dates[:days], "prediction_timedelta": (np.array(leads) * HOUR).astype("m8[ns]")}
    return (
        xr.Dataset({"t2m": (dims, values.astype("f4"), {"units": "K"})}, axes | sites(stations)),
        xr.Dataset(
            {"t2m": (("time", "station"), truth.astype("f4"), {"units": "K"})},
            {"time": dates} | sites(stations),
        ),
    )


def saved(folder, **datasets):
    """The paths, each as the one file of a source."""
    for name, dataset in datasets.items():
        dataset.to_netcdf(folder / f"{name}.nc")
    return [(str(folder / f"{name}.nc"),) for name in datasets]


def value(table, metric, system="forecast", region="global", lead_hours=24, column="value"):
    rows = table[(table["system"] == system) & (table["metric"] == metric) & (table["region"] == region)]
    return rows[rows["lead_hours"] == lead_hours][column].item()
