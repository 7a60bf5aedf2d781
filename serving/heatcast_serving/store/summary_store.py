"""The layout of a summary store, which holds statistics of the members in place of the members."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.data.canonical.axes import LEAD
from heatcast.data.canonical.variables import cf_attributes
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.verify.thresholds import Threshold
from heatcast_serving.store.forecast_store import Chunk, Frame, StoreWriter


def begin_summary(
    writer: StoreWriter,
    frame: Frame,
    thresholds: Mapping[str, Sequence[Threshold]],
    quantiles: Sequence[float],
    chunk: Chunk,
) -> None:
    """Begin a store with every statistic of each variable in `thresholds`. All have the same leads and rows a chunk."""
    labels = {
        f"{name}_threshold": np.array([threshold.label for threshold in variable_thresholds], dtype=object)
        for name, variable_thresholds in thresholds.items()
        if variable_thresholds
    }
    writer.begin(frame, {"quantile": np.array(quantiles), "sample": DISTRIBUTION_LEVELS, **labels})
    for name, variable_thresholds in thresholds.items():
        _add_variable(writer, frame, name, len(variable_thresholds), len(quantiles), chunk)
    shape = len(frame.starts), len(frame.lead_hours)
    attributes: Any = {"long_name": "finite members", "units": "1", "_ARRAY_DIMENSIONS": ["time", LEAD]}
    writer.group().create_array(
        "members", shape=shape, chunks=(1, shape[1]), dtype="int32", fill_value=None, attributes=attributes
    )


def _add_variable(
    writer: StoreWriter, frame: Frame, name: str, thresholds: int, quantiles: int, chunk: Chunk
) -> None:
    def add(part: str, what: str, extra: tuple[str, int] | None = None, *, is_count: bool = False) -> None:
        attrs = cf_attributes(name)
        attrs["long_name"] = f"{what} {attrs['long_name']}"
        if is_count:
            attrs["units"] = "1"
        unsplit = chunk._replace(members=extra[1] if extra else 1)
        writer.add(f"{name}_{part}", frame, attrs, unsplit, extra, "int32" if is_count else "float32")

    add("mean", "mean")
    add("spread", "standard deviation of")
    add("min", "lowest")
    add("max", "highest")
    add("max_member", "member with the highest", is_count=True)
    add("quantile", "quantiles of", ("quantile", quantiles))
    add("distribution", "equally likely", ("sample", len(DISTRIBUTION_LEVELS)))
    if thresholds:
        add(
            "exceedances", "members above each threshold of", (f"{name}_threshold", thresholds), is_count=True
        )
