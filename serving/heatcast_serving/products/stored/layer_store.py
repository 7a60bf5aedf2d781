"""Writes layers to Zarr a tile at a time, and reads them back. On a fine grid, some are packed to 16 bits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numcodecs import Delta

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD
from heatcast.runtime.stages import damaged
from heatcast.sphere.tiles import as_slice
from heatcast_serving.products.definitions.days import dates_of
from heatcast_serving.products.definitions.layers import PLUME_LEVELS, Layer
from heatcast_serving.products.stored.sizes import packing_step
from heatcast_serving.store.forecast_store import Frame, StoreWriter

MISSING_CODE = np.iinfo(np.int16).min
COMPRESSOR: Any = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
_DIFFERENCES = [Delta("<i2")]  # neighbours differ little, which halves the size


def begin_layers(
    writer: StoreWriter,
    frame: Frame,
    layers: Mapping[str, Layer],
    chunk_rows: int,
    day_kind: str = "lead",
    days_to_first_date: int = 1,
) -> None:
    """Replace whatever is there with an unfinished store of empty layers. A chunk holds all days of a few rows."""
    coords: dict[str, Any] = {"quantile": np.array(PLUME_LEVELS)}
    if day_kind != "lead":
        dates = [
            dates_of(start, len(frame.lead_hours), day_kind, days_to_first_date) for start in frame.starts
        ]
        coords["date"] = (
            ("time", LEAD),
            np.array(dates, dtype="datetime64[ns]"),
            {"long_name": "calendar date"},
        )
    writer.begin(frame, coords)
    group = writer.group()
    for name, layer in layers.items():
        leading = layer.leading_shape(len(frame.lead_hours))
        attributes: dict[str, Any] = {
            "long_name": layer.title,
            "units": layer.units,
            "kind": layer.kind,
            "verified_by": layer.verified_by or "",
            "_ARRAY_DIMENSIONS": ["time", *(LEAD, "quantile")[: len(leading)], *frame.grid.dims],
        }
        encoding: dict[str, Any] = {"dtype": "float32", "fill_value": np.nan}
        if step := packing_step(layer, frame.grid.shape):
            attributes["scale_factor"] = step
            encoding = {"dtype": "int16", "fill_value": MISSING_CODE, "filters": _DIFFERENCES}
        group.create_array(
            name,
            shape=(len(frame.starts), *leading, *frame.grid.shape),
            chunks=(1, *leading, chunk_rows, frame.grid.shape[1]),
            compressors=COMPRESSOR,
            attributes=attributes,
            **encoding,
        )


def step_of(array: "zarr.Array[Any]") -> float | None:
    """The step of a packed layer."""
    step: Any = array.attrs.get("scale_factor")
    return None if step is None else float(step)


def write_layers(writer: StoreWriter, position: int, rows: range, layers: Mapping[str, Array]) -> None:
    for name, values in layers.items():
        array = writer.array(name)
        step = step_of(array)
        array[position, ..., as_slice(rows), :] = _packed(values, step) if step else values


def _packed(values: Array, step: float) -> Array:
    codes = values * (1 / step)
    np.rint(codes, out=codes)
    np.clip(codes, MISSING_CODE + 1, -MISSING_CODE - 1, out=codes)
    np.fmax(codes, MISSING_CODE, out=codes)  # replaces NaN alone
    return np.asarray(codes.astype(np.int16))


def read_stored(uri: str, array: "zarr.Array[Any]", index: tuple[Any, ...]) -> Array:
    """Part of an array of the store at `uri`, as it is stored."""
    try:
        return np.asarray(array[index])
    except (RuntimeError, ValueError) as error:
        raise damaged(uri, f"{array.basename}: {error}") from error


def read_layer(uri: str, array: "zarr.Array[Any]", index: tuple[Any, ...]) -> Array:
    """Part of a layer of the store at `uri`, as float32 with NaN where it has no value."""
    stored = read_stored(uri, array, index)
    if (step := step_of(array)) is None:
        return stored
    return np.where(stored == MISSING_CODE, np.float32(np.nan), stored * np.float32(step))
