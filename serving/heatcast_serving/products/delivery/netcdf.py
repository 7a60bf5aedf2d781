"""Writes the products as one CF NetCDF file, a band of rows at a time."""

import re
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from heatcast import __version__
from heatcast.data.canonical.axes import LEAD
from heatcast_serving.products.stored.layer_store import MISSING_CODE, read_stored, step_of
from heatcast_serving.products.stored.reading import Products

_STANDARD_NAMES = {
    "time": "forecast_reference_time",
    LEAD: "forecast_period",
    "latitude": "latitude",
    "longitude": "longitude",
}


def write_netcdf(products: Products, path: str) -> None:
    skeleton = _skeleton(products)
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in skeleton.coords}
    for name in (name for name, coord in skeleton.coords.items() if coord.dtype.kind in "mM"):
        encoding[name]["dtype"] = "int32"  # CF 1.8 has no 64-bit integers
    skeleton.drop_encoding().to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as file:
        if "coordinates" in file.ncattrs():  # xarray's place for those that no variable names yet
            file.delncattr("coordinates")
        for name in products.attrs:
            variable = _add_variable(file, products, name)
            for position in range(len(products.starts)):
                for rows in products.bands:
                    index = position, ..., rows, slice(None)
                    variable[index] = read_stored(products.uri, products.arrays[name], index)


def _skeleton(products: Products) -> xr.Dataset:
    """All but the layers: the axes, the attributes and the skill."""
    attrs: dict[str, Any] = {
        key: int(value) if isinstance(value, bool) else value  # NetCDF has no booleans
        for key, value in products.dataset.attrs.items()
        if key != "heatcast_products"
    }
    attrs["checkpoints"] = " ".join(attrs["checkpoints"])
    attrs["comment"] = products.notes
    attrs["history"] = f"Made by heatcast {__version__}"
    skeleton = xr.Dataset(coords=products.dataset.coords, attrs=attrs)
    skeleton["quantile"].attrs.update(long_name="share of the members at or below", units="1")
    for name, standard in _STANDARD_NAMES.items():
        skeleton[name].attrs["standard_name"] = standard
    for name in products.probabilities:
        skill = [products.skill(name, day + 1) for day in range(products.days)]
        about = {
            "long_name": f"Brier skill of {name} over land",
            "units": "1",
            "comment": "; ".join(f"day {n}: {day_skill['verdict']}" for n, day_skill in enumerate(skill, 1)),
        }
        skeleton[f"{name}_skill"] = (
            LEAD,
            np.array([day_skill["value"] for day_skill in skill], dtype=float),
            about,
        )
    return skeleton


def _add_variable(file: Any, products: Products, name: str) -> Any:
    """An empty variable that takes a layer's values as they are stored, packed or not."""
    array, attrs = products.arrays[name], products.attrs[name]
    step = step_of(array)
    variable = file.createVariable(
        name,
        "i2" if step else "f4",
        products.dataset[name].dims,
        zlib=True,
        complevel=1,
        # Chances take few distinct values, which compress better and faster whole than byte by byte.
        shuffle=attrs["units"] != "1" or attrs["kind"] == "index",
        chunksizes=(*[1] * (array.ndim - 2), products.bands[0].stop, array.shape[-1]),
        fill_value=MISSING_CODE if step else np.nan,
    )
    variable.set_auto_maskandscale(False)
    variable.set_var_chunk_cache(size=1 << 20)  # each variable keeps its cache until the file is closed
    variable.setncatts({"long_name": attrs["long_name"], "units": attrs["units"]})
    if "date" in products.dataset[name].coords:
        variable.coordinates = "date"
    if step:
        variable.scale_factor = np.float32(step)
    if attrs["verified_by"]:
        variable.ancillary_variables = f"{attrs['verified_by']}_skill"
    if name == "warning_level":
        names = products.metadata.level_names
        variable.flag_values = np.arange(len(names), dtype="f4")
        variable.flag_meanings = " ".join(re.sub(r"[^A-Za-z0-9_.+@-]+", "_", level) for level in names)
    return variable
