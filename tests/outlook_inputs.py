"""Small ensembles and climates in files, and the outlook of them."""

import numpy as np
import xarray as xr

from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.operations.outlooks import make_outlook

GLOBE = LatLonGrid.regular(6, 12)
EUROPE = LatLonGrid.at(np.arange(36.0, 60), np.arange(-10.0, 20))
START = np.datetime64("2021-07-01T00", "ns")
SIX_HOURLY = range(0, 73, 6)


def ensemble(leads=SIX_HOURLY, members=range(4), grid=GLOBE, start=START, **kelvin):
    """Each variable has one value throughout."""
    coords = {
        "time": [start],
        "number": list(members),
        "step": np.array(leads, "timedelta64[h]").astype("m8[ns]"),
    }
    shape = *map(len, coords.values()), *grid.shape
    fields = {
        name: ((*coords, *grid.dims), np.full(shape, value, "f4"), {"units": "K"})
        for name, value in kelvin.items()
    }
    return xr.Dataset(fields, coords | grid.coords)


def record(times, grid=GLOBE, **kelvin):
    """Noise of 1 K around each value."""
    noise = np.random.default_rng(0).normal(size=(len(times), *grid.shape))
    fields = {
        name: (("time", *grid.dims), (value + noise).astype("f4"), {"units": "K"})
        for name, value in kelvin.items()
    }
    return xr.Dataset(fields, {"time": times, **grid.coords})


def summer_times(step_hours, hour=0):
    """Of 2019 and 2020."""
    summers = [
        np.arange(f"{year}-06-01", f"{year}-08-01", step_hours, dtype="M8[h]") for year in (2019, 2020)
    ]
    return (np.concatenate(summers) + hour).astype("M8[ns]")


def saved(folder, name, data):
    """Under a new name each time, since a file is known by its name, size and time."""
    if isinstance(data, str):
        return data
    path = folder / f"{name}-{len(list(folder.glob('*.nc')))}.nc"
    data.to_netcdf(path)
    return str(path)


def outlook_files(folder, forecast, *overrides, climate=None, observed=None):
    climates = [] if climate is None else [saved(folder, "climate", climate)]
    observations = [] if observed is None else [saved(folder, "observed", observed)]
    settings = load(None, climates, overrides)[-1]
    return make_outlook(settings, None, [saved(folder, "forecast", forecast)], observed=observations)


def products(folder, forecast, *overrides, **sources):
    """With the dates as the axis of the days."""
    files = outlook_files(folder, forecast, *overrides, **sources)
    return xr.load_dataset(files["products.nc"]).isel(time=0).swap_dims(prediction_timedelta="date")


def at(layers, latitude=45, longitude=30):
    return layers.sel(latitude=latitude, longitude=longitude, method="nearest")
