"""One known temperature field, and ways to write it as other people's files."""

import io

import eccodes
import numpy as np
import xarray as xr

from heatcast import progress
from heatcast.times import HOUR, hours
from heatcast.verify.table import score_tables, select
from heatcast_serving.scoring.outside import compare
from heatcast_serving.store.outside import Comparison

START = np.datetime64("2021-07-01", "ns")
LATITUDE, LONGITUDE = np.arange(-75.0, 90, 30), np.arange(0.0, 360, 30)
GRID = {"latitude": LATITUDE, "longitude": LONGITUDE}


def kelvin(hour, latitude=LATITUDE[:, None], longitude=LONGITUDE):
    """Each cell differs, and all warm by 0.25 K an hour, so a shift in place or time shows."""
    return 280 + latitude / 10 + longitude % 360 / 100 + 0.25 * np.asarray(hour)[..., None, None]


def analysis(at=range(0, 97, 6), name="t2m", values=None, **attrs):
    values = kelvin(at) if values is None else values + 0 * kelvin(at)
    field = ("time", *GRID), values, {"units": "K"} | attrs
    return xr.Dataset({name: field}, {"time": START + hours(list(at)), **GRID})


def forecast(starts=(0, 24), leads=(0, 6, 12), name="t2m", **attrs):
    """1 K too warm."""
    field = ("time", "step", *GRID), kelvin(np.add.outer(starts, leads)) + 1, {"units": "K"} | attrs
    steps = "step", list(leads), {"units": "hours"}
    return xr.Dataset({name: field}, {"time": START + hours(list(starts)), "step": steps, **GRID})


def with_bounds(data, before, after):
    """Each time's window runs from so many hours before it to so many after."""
    bounds = data["time"].values[:, None] + hours([-before, after])
    data = data.assign(time_bnds=(("time", "bnds"), bounds))
    data["time"].attrs["bounds"] = "time_bnds"
    data["time"].encoding |= {"units": "minutes since 2021-01-01"}
    return data


def message(
    values=None, *, start=0, edition=2, mode=0, latitude=LATITUDE, longitude=LONGITUDE, sample=None, **keys
):
    """One GRIB message of (latitude, longitude) values, laid out as the WMO defines the scanning mode."""
    values = np.broadcast_to(kelvin(start) if values is None else values, (len(latitude), len(longitude)))
    rows, columns = slice(None, None, 1 if mode & 64 else -1), slice(None, None, -1 if mode & 128 else 1)
    lines = np.array(values[rows, columns].T if mode & 32 else values[rows, columns], dtype=float)
    if mode & 16:
        lines[1::2] = lines[1::2, ::-1].copy()
    time = (START + hours(start)).astype("datetime64[m]").item()
    header = {
        "Ni": len(longitude),
        "Nj": len(latitude),
        "scanningMode": mode,
        "latitudeOfFirstGridPointInDegrees": latitude[rows][0],
        "latitudeOfLastGridPointInDegrees": latitude[rows][-1],
        "longitudeOfFirstGridPointInDegrees": longitude[columns][0],
        "longitudeOfLastGridPointInDegrees": longitude[columns][-1],
        "iDirectionIncrementInDegrees": (longitude[1] - longitude[0]) % 360,
        "jDirectionIncrementInDegrees": latitude[1] - latitude[0],
        "dataDate": int(f"{time:%Y%m%d}"),
        "dataTime": int(f"{time:%H%M}"),
        "bitsPerValue": 24,
    }
    handle = eccodes.codes_grib_new_from_samples(sample or f"regular_ll_sfc_grib{edition}")
    for key, value in (header | (keys or {"shortName": "2t"})).items():
        eccodes.codes_set(handle, key, value)
    if np.isnan(lines).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, np.nan_to_num(lines, nan=9999).ravel())
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


def ncep(values, category, number, surface, level=0, steps=6, statistic=None, **keys):
    """A message of GFS or GEFS, by the WMO's numbers for its parameter and its type of level."""
    window = {"productDefinitionTemplateNumber": 8, "stepType": statistic} if statistic else {}
    return message(
        values,
        centre="kwbc",
        **window,
        parameterCategory=category,
        parameterNumber=number,
        typeOfFirstFixedSurface=surface,
        scaleFactorOfFirstFixedSurface=0,
        scaledValueOfFirstFixedSurface=level,
        stepRange=str(steps),
        **keys,
    )


def written(folder, name, data):
    """A dataset as NetCDF, or a list of messages as GRIB. A path stays as it is."""
    if isinstance(data, list | xr.Dataset):
        (folder / name).unlink(missing_ok=True)  # an earlier one may still be open
    if isinstance(data, list):
        (folder / name).write_bytes(b"".join(data))
    elif isinstance(data, xr.Dataset):
        data.to_netcdf(folder / name)
    else:
        return str(data)
    return str(folder / name)


def scored(folder, predicted, truth=None, variable="t2m", **options):
    """The global RMSE at each lead in hours, and all that was said on the way."""
    sides = {"forecast": predicted, "truth": analysis() if truth is None else truth}
    uris = {side: (written(folder, side, data),) for side, data in sides.items()}
    said = io.StringIO()
    with progress.copied_to(said.write):
        tally, _ = compare(Comparison(variables=(variable,), **uris, **options))
        tally.report_left_out()
    rows = select(score_tables(tally, "forecast")[0], "forecast", variable, "rmse")
    return {int(lead): round(rmse, 3) for lead, rmse in rows[["lead_hours", "value"]].values}, said.getvalue()


def lead_hours(data):
    return (data["prediction_timedelta"].values / HOUR).tolist()
