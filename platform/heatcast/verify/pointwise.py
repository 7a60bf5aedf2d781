"""Scores at each point of labelled arrays. Members lie along `realization`."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import MEMBER
from heatcast.errors import UserError
from heatcast.verify import matching
from heatcast.verify.kernels import crps_from, crps_terms, forecast_index

SAMPLE = "sample"


def _require(data: xr.DataArray, what: str, dim: str, least: int = 1) -> None:
    if matching.labelled(data, what).sizes.get(dim, 0) < least:
        raise UserError(
            f"The {what} needs at least {least} values along a dimension '{dim}', but has {dict(data.sizes)}. "
            "Rename the dimension, or add it with expand_dims."
        )


def _apply(
    function: Callable[..., Array],
    name: str,
    forecast: xr.DataArray,
    others: Mapping[str, object],
    sample_dims: Sequence[str] = (),
) -> xr.DataArray:
    """Call a function on plain arrays at each point, with the members last, and the others' samples last."""
    labelled = {what: matching.labelled(other, what) for what, other in others.items()}
    matching.check_units([forecast, *labelled.values()])
    for what, other in labelled.items():
        if MEMBER in other.dims:
            raise UserError(
                f"Only the forecast may have the dimension '{MEMBER}'. Select one member of the others."
            )
        labelled[what] = other.drop_vars(MEMBER, errors="ignore")
    arrays = matching.on_common_points(forecast, labelled, (MEMBER, *sample_dims))
    core_dims = [[MEMBER], *[list(sample_dims)] * len(others)]
    result: xr.DataArray = xr.apply_ufunc(
        function, *arrays, input_core_dims=core_dims, join="exact", dask="allowed", keep_attrs=False
    )
    return result.rename(name)


def _crps(members: Array, truth: Array, floor: Array | float, fair: bool) -> Array:
    shape, size = np.broadcast_shapes(members.shape[:-1], np.shape(truth), np.shape(floor)), members.shape[-1]
    by_member = np.moveaxis(np.broadcast_to(members, (*shape, size)), -1, 0)
    distance, pairs = crps_terms(by_member, np.broadcast_to(truth, shape), floor)
    return crps_from(distance, pairs, size, fair=fair)


def crps(forecast: xr.DataArray, truth: xr.DataArray, fair: bool = False) -> xr.DataArray:
    """The continuous ranked probability score, in the units of the data.

    mean |x_i - y| - sum |x_i - x_j| / (2 N^2), or with `fair` over 2 N (N - 1), which makes it unbiased in the
    ensemble's size (Ferro 2014) and NaN for one member. A NaN in the truth or in any member gives NaN.

    >>> float(crps(xr.DataArray([1.0, 3.0], dims="realization"), xr.DataArray(2.0)))
    0.5
    """
    _require(forecast, "forecast", MEMBER)
    return _apply(lambda x, y: _crps(x, y, -np.inf, fair), "crps", forecast, {"truth": truth})


def twcrps(
    forecast: xr.DataArray, truth: xr.DataArray, threshold: xr.DataArray | float, *, fair: bool = False
) -> xr.DataArray:
    """The CRPS of max(value, threshold), which weighs the upper tail alone (Gneiting and Ranjan 2011).

    >>> float(twcrps(xr.DataArray([1.0, 3.0], dims="realization"), xr.DataArray(2.0), 2.0))
    0.25
    """
    _require(forecast, "forecast", MEMBER)
    if isinstance(threshold, list | tuple | np.ndarray) and np.ndim(threshold) == 1:
        threshold = xr.DataArray(threshold)  # several thresholds, along a dimension of their own
    others = {"truth": truth, "threshold": threshold}
    return _apply(lambda x, y, limit: _crps(x, y, limit, fair), "twcrps", forecast, others)


def extreme_forecast_index(members: Array, climate: Array) -> Array:
    """`efi` on plain arrays, with members and samples last."""
    shape = np.broadcast_shapes(members.shape[:-1], climate.shape[:-1])
    dtype = np.result_type(members.dtype, climate.dtype, np.float32)
    rows = (
        np.ascontiguousarray(np.broadcast_to(np.sort(x, axis=-1), (*shape, x.shape[-1])), dtype).reshape(
            -1, x.shape[-1]
        )
        for x in (members, climate)
    )
    return np.asarray(forecast_index(*rows).reshape(shape))


def efi(forecast: xr.DataArray, climate: xr.DataArray) -> xr.DataArray:
    """The extreme forecast index, from -1 to 1: (2 / pi) x the integral of (p - F(p)) / sqrt(p (1 - p)).

    F(p) is the share of members below the climate's p-quantile; a tie counts half. The climate's values along
    `sample` stand for evenly spaced quantiles from 0 to 1, and F is linear between them.

    >>> round(float(efi(xr.DataArray([5.0, 6.0], dims="realization"), xr.DataArray([1, 2, 3], dims="sample"))), 6)
    1.0
    """
    _require(forecast, "forecast", MEMBER)
    _require(climate, "climate", SAMPLE, 2)
    return _apply(extreme_forecast_index, "efi", forecast, {"climate": climate}, [SAMPLE])


def upper_tail_shift(members: Array, climate: Array) -> Array:
    """`shift_of_tails` on plain arrays, with members and samples last."""
    usual, rare = np.quantile(climate, [0.9, 0.99], axis=-1)
    return np.asarray(
        (np.quantile(members, 0.9, axis=-1) - rare) / np.where(rare > usual, rare - usual, np.nan)
    )


def shift_of_tails(forecast: xr.DataArray, climate: xr.DataArray) -> xr.DataArray:
    """(Qf(90) - Qc(99)) / (Qc(99) - Qc(90)): positive where a tenth of the members pass Qc(99)."""
    _require(forecast, "forecast", MEMBER)
    _require(climate, "climate", SAMPLE, 2)
    return _apply(upper_tail_shift, "shift_of_tails", forecast, {"climate": climate}, [SAMPLE])
