"""Puts labelled arrays on a forecast's points, so that no cell is dropped or multiplied in silence."""

import warnings
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD
from heatcast.data.canonical.units import is_stated, same_units
from heatcast.errors import UserError

_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon")
_PLACES_AND_TIMES = (*_LATITUDES, *_LONGITUDES, "x", "y", "time", "valid_time")
_ROUNDING_DEGREES = 2e-3  # GRIB 1 holds thousandths of a degree
_SINGLE_PRECISION = 2e-7


def labelled(data: object, what: str) -> xr.DataArray:
    """A DataArray, or one number. Anything else has no names by which to match its dimensions."""
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, int | float | np.number) or (isinstance(data, np.ndarray) and not data.ndim):
        return xr.DataArray(data)
    raise UserError(
        f"The {what} must be an xarray.DataArray with named dimensions, but it is a {type(data).__name__}. "
        "Take one variable of a Dataset, or wrap an array as in xr.DataArray(values, dims=('latitude', 'longitude'))."
    )


def check_units(arrays: Collection[xr.DataArray]) -> None:
    stated = [units for array in arrays if is_stated(units := str(array.attrs.get("units", "")))]
    if not all(same_units(stated[0], other) for other in stated[1:]):
        listed = ", ".join(sorted(set(stated)))
        raise UserError(f"The inputs are in different units ({listed}). Convert them to one.")


def on_common_points(
    forecast: xr.DataArray, others: Mapping[str, xr.DataArray], samples: Collection[str]
) -> list[xr.DataArray]:
    """The forecast, and the others under its labels. `samples` are dimensions that are not matched."""
    renamed = {what: _with_names_of(forecast, other) for what, other in others.items()}
    for what, other in renamed.items():
        _refuse_outer_product(forecast, other, what, samples)
        forecast = _at_times_of(other, forecast, what)
    matched = []
    for what, other in renamed.items():
        for dim in forecast.dims:
            if dim in other.dims and dim not in samples:
                other = _along(dim, forecast, other, what)
        matched.append(other)
    return [forecast, *matched]


def _with_names_of(forecast: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    for names in (_LATITUDES, _LONGITUDES):
        forecast_dims, other_dims = (
            [dim for dim in array.dims if dim in names] for array in (forecast, other)
        )
        if len(forecast_dims) == len(other_dims) == 1 and forecast_dims != other_dims:
            other = other.drop_vars(forecast_dims, errors="ignore").rename({other_dims[0]: forecast_dims[0]})
    return other


def _refuse_outer_product(
    forecast: xr.DataArray, other: xr.DataArray, what: str, samples: Collection[str]
) -> None:
    def only_in(first: xr.DataArray, second: xr.DataArray) -> list[str]:
        dims = (dim for dim, size in first.sizes.items() if size > 1 and dim not in second.dims)
        return [str(dim) for dim in dims if dim not in samples]

    extra, unmatched = only_in(other, forecast), only_in(forecast, other)
    if what == "threshold":  # several thresholds may lie along a dimension of their own
        extra = [
            dim for dim in extra if dim in _PLACES_AND_TIMES or (dim.startswith("dim_") and other.ndim > 1)
        ]
    if extra and (unmatched or any(dim in forecast.coords for dim in extra)):
        raise UserError(
            f"The {what} has the dimensions ({', '.join(extra)}), which the forecast lacks, so each point of one "
            f"would meet every point of the other. The forecast has ({', '.join(map(str, forecast.dims))}). "
            "Rename them to match, or select from them."
        )
    if what == "truth" and LEAD in unmatched and "time" in other.dims:
        warnings.warn(
            "The truth has no leads, so every lead meets the truth at its start. For the valid times, "
            f"use truth.sel(time=forecast.time + forecast.{LEAD}).",
            stacklevel=5,
        )


def _at_times_of(other: xr.DataArray, forecast: xr.DataArray, what: str) -> xr.DataArray:
    """A forecast often runs past its truth. Those times go, with a warning."""
    for dim in forecast.dims:
        if dim in other.dims and dim in other.coords and forecast[dim].dtype.kind in "Mm":
            is_held = _positions(dim, forecast[dim].values, other[dim].values, what) >= 0
            if is_held.any() and not is_held.all():
                count = f"{(~is_held).sum()} of the forecast's {len(is_held)}"
                warnings.warn(f"The {what} lacks {count} values of '{dim}'. They are left out.", stacklevel=5)
                forecast = forecast.isel({dim: is_held})
    return forecast


def _along(dim: Hashable, forecast: xr.DataArray, other: xr.DataArray, what: str) -> xr.DataArray:
    size, other_size = forecast.sizes[dim], other.sizes[dim]
    if dim not in forecast.coords or dim not in other.coords:
        if size != other_size:
            raise UserError(
                f"The forecast has {size} values along '{dim}' and the {what} has {other_size}, with no "
                "coordinate to match them by. Give both one."
            )
        return other
    at = _positions(dim, forecast[dim].values, other[dim].values, what)
    if (at < 0).all() and size:
        raise UserError(f"The inputs have no point in common. Check that their '{dim}' coordinates agree.")
    if (at < 0).any():
        raise UserError(
            f"The {what} lacks {(at < 0).sum()} of the forecast's {size} values of '{dim}', such as "
            f"{forecast[dim].values[at < 0][0]}. Select the part that they share, or put them on one grid."
        )
    if other_size > size and dim in (*_LATITUDES, *_LONGITUDES):
        warnings.warn(
            f"Only the forecast's {size} values of '{dim}' are used, of the {what}'s {other_size}.",
            stacklevel=5,
        )
    if not np.array_equal(at, np.arange(other_size)):
        other = other.isel({dim: at})
    return other.assign_coords({dim: forecast[dim].variable})


def _positions(dim: Hashable, wanted: Array, held: Array, what: str) -> Array:
    """Where each wanted label lies among the held ones, within rounding, or -1."""
    if np.array_equal(wanted, held):
        return np.arange(len(held))
    if len(np.unique(held)) < len(held):
        raise UserError(f"The {what} repeats some values of '{dim}'. Keep each once.")
    kinds = {wanted.dtype.kind, held.dtype.kind}
    if not (kinds <= set("iuf") and len(held) and ("f" in kinds or dim in _LONGITUDES)):
        return np.asarray(xr.IndexVariable(dim, held).to_index().get_indexer(wanted))
    wanted, held = wanted.astype(np.float64), held.astype(np.float64)
    order = np.argsort(held)
    tolerance = _SINGLE_PRECISION * np.abs(held).max()
    if dim in (*_LATITUDES, *_LONGITUDES):
        tolerance = _ROUNDING_DEGREES
    tolerance = min(tolerance, np.diff(held[order]).min(initial=np.inf) / 4)
    positions = np.full(len(wanted), -1)
    for turn in (360, -360, 0) if dim in _LONGITUDES else (0,):
        at = order[np.minimum(np.searchsorted(held[order], wanted + turn - tolerance), len(held) - 1)]
        positions = np.where(np.abs(held[at] - wanted - turn) <= tolerance, at, positions)
    return positions
