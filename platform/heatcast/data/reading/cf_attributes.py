"""What the attributes of a NetCDF or Zarr variable say about its values."""

import re
from collections.abc import Collection

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.reading.pieces import Statistic
from heatcast.data.reading.time_roles import is_named_as_time

STATISTICS: dict[str, Statistic] = {
    **dict.fromkeys(("point", "instant"), "point"),
    **dict.fromkeys(("maximum", "max"), "maximum"),
    **dict.fromkeys(("minimum", "min"), "minimum"),
    **dict.fromkeys(("mean", "avg"), "mean"),
    **dict.fromkeys(("sum", "accum"), "sum"),
}
_CELL_METHOD = re.compile(r"((?:\w+:\s*)+)(\w+)(\s+(?:within|over)\s+(?:days|years))?")
_NETCDF_FILLS = {"int16": -32767, "int32": -2147483647}


def statistic(data: xr.DataArray, time_dims: Collection[str]) -> Statistic | None:
    """What a variable is over time, by its `cell_methods` or the GRIB that it came from."""
    methods = re.sub(r"\(.*?\)", "", str(data.attrs.get("cell_methods", "")))
    stated: Statistic | None = None
    for names, method, climatological in _CELL_METHOD.findall(methods):
        if any(name in time_dims or is_named_as_time(name, data) for name in re.findall(r"\w+", names)):
            if climatological:  # such as the monthly mean of daily maxima
                return "mean"
            stated = STATISTICS.get(method.lower(), stated)
    from_grib = STATISTICS.get(str(data.attrs.get("GRIB_stepType")))
    # Daily means of ERA5 keep the attribute "instant" of the hours that they came from.
    return stated or (from_grib if from_grib != "point" else None)


def is_preliminary(versions: Array) -> Array:
    """Whether each `expver` is ERA5T's: 5, or "0005"."""
    distinct, which = np.unique(versions.astype(str), return_inverse=True)
    return np.array([bool(re.fullmatch(r"0*5(\.0*)?", version.strip())) for version in distinct])[which]


def unambiguous(name: str, neighbours: Collection[str]) -> str:
    """In earth2studio's names `u100m` is a height, and `u100` a pressure level."""
    if name in ("u10", "v10", "u100", "v100"):
        spells_heights = any(f"{part}{height}m" in neighbours for part in "uv" for height in (10, 100))
        if spells_heights:
            return f"{name}hPa"
    return name


def decoded(dataset: xr.Dataset, *, is_zarr: bool) -> xr.Dataset:
    """Unpack a dataset and mask its fill values. Times stay as the numbers that the file holds."""
    unwritten = {}
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        described = variables.describe(str(name))
        is_coordinate = variable.ndim <= 1 or is_named_as_time(str(name), variable)
        is_often_zero = is_coordinate or not described.units or described.static or described.non_negative
        is_packed = "scale_factor" in attrs
        if is_zarr and np.array_equal(attrs.get("_FillValue", np.nan), 0) and is_often_zero and not is_packed:
            del attrs["_FillValue"]  # Zarr 2's default, which would mask longitude 0 and lead 0
        elif "_FillValue" not in attrs and not is_often_zero:
            fill = variable.encoding.get("fill_value") if is_zarr else _NETCDF_FILLS.get(variable.dtype.name)
            if fill is not None and np.isfinite(fill):
                unwritten[name] = float(fill) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name, value in unwritten.items():
        dataset.variables[name].encoding["unwritten"] = float(value)
    return dataset
