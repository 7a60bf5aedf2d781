"""Forecast stores: WeatherBench 2's dimensions in Zarr, with members or with a summary. See docs/formats.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from heatcast.arrays import Array
from heatcast.config import check_format
from heatcast.data.axes import LEAD, MEMBER
from heatcast.data.source import FORECAST_FORMAT
from heatcast.data.variables import cf_attributes
from heatcast.errors import UserError
from heatcast.forecaster import Fields
from heatcast.runtime import storage
from heatcast.runtime.stages import damaged
from heatcast.sphere.latlon import LatLonGrid
from heatcast.summary import DISTRIBUTION_LEVELS, RunningSummary, Summary
from heatcast.times import hours
from heatcast.verify.thresholds import Threshold

_CHUNK_BYTES = 1 << 22
_COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 3, "shuffle": 1}


@dataclass(frozen=True)
class Frame:
    """The axes that a store's arrays share."""

    starts: Array
    lead_hours: Sequence[int]
    grid: LatLonGrid
    attrs: Mapping[str, Any]


class StoreWriter:
    """Each write is of whole chunks, so that any number of workers can write at once."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def _group(self) -> zarr.Group:
        store = storage.zarr_store(self.uri, read_only=False)
        return zarr.open_group(store, mode="r+", zarr_format=2, use_consolidated=False)

    def array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            store = storage.zarr_store(self.uri, read_only=False)
            array = zarr.open_array(store, path=name, mode="r+", zarr_format=2)
            # Otherwise every chunk is first compared with the fill value.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def begin(self, frame: Frame, coords: Mapping[str, Any]) -> None:
        attrs = {
            **frame.attrs,
            "Conventions": "CF-1.8",
            "heatcast_format": FORECAST_FORMAT,
            "heatcast_complete": False,
        }
        axes = {"time": frame.starts, LEAD: hours(list(frame.lead_hours)), **frame.grid.coords, **coords}
        encoding = {
            "time": {"units": "hours since 1970-01-01", "dtype": "int64"},
            LEAD: {"units": "hours", "dtype": "int64"},
        }
        store = storage.zarr_store(self.uri, read_only=False)
        xr.Dataset(coords=axes, attrs=attrs).to_zarr(
            store, mode="w", zarr_format=2, consolidated=False, encoding=encoding
        )

    def add(
        self,
        name: str,
        frame: Frame,
        attrs: Mapping[str, str],
        extra: tuple[str, int, int] | None = None,  # a third dimension: its name, size and chunk size
        dtype: str = "float32",
    ) -> None:
        dims, sizes, chunks = ([extra[0]], [extra[1]], [extra[2]]) if extra else ([], [], [])
        lead_bytes = 4 * int(np.prod([*chunks, *frame.grid.shape]))
        self._group().create_array(
            name,
            shape=(len(frame.starts), len(frame.lead_hours), *sizes, *frame.grid.shape),
            chunks=(
                1,
                int(np.clip(_CHUNK_BYTES // lead_bytes, 1, len(frame.lead_hours))),
                *chunks,
                *frame.grid.shape,
            ),
            dtype=dtype,
            fill_value=np.nan if dtype == "float32" else None,
            compressors=_COMPRESSOR,
            attributes={**attrs, "_ARRAY_DIMENSIONS": ["time", LEAD, *dims, *frame.grid.dims]},
        )

    def begin_members(
        self, frame: Frame, variables: Sequence[str], identities: Mapping[str, Array], block: int
    ) -> None:
        size = len(next(iter(identities.values()))) if identities else block
        self.begin(
            frame,
            {MEMBER: np.arange(size), **{name: (MEMBER, values) for name, values in identities.items()}},
        )
        for name in variables:
            self.add(name, frame, cf_attributes(name), (MEMBER, size, block))

    def begin_summary(
        self, frame: Frame, thresholds: Mapping[str, Sequence[Threshold]], quantiles: Sequence[float]
    ) -> None:
        labels = {
            f"{name}_threshold": np.array([t.label for t in own], dtype=object)
            for name, own in thresholds.items()
            if own
        }
        self.begin(frame, {"quantile": np.array(quantiles), "sample": DISTRIBUTION_LEVELS, **labels})
        for name, own in thresholds.items():

            def described(what: str, name: str = name, **changes: str) -> dict[str, str]:
                attrs = cf_attributes(name)
                return attrs | {"long_name": f"{what} {attrs['long_name']}", **changes}

            for part, what in (
                ("mean", "mean"),
                ("spread", "standard deviation of"),
                ("min", "lowest"),
                ("max", "highest"),
            ):
                self.add(f"{name}_{part}", frame, described(what))
            self.add(
                f"{name}_max_member", frame, described("member with the highest", units="1"), dtype="int32"
            )
            self.add(
                f"{name}_quantile",
                frame,
                described("quantiles of"),
                ("quantile", len(quantiles), max(len(quantiles), 1)),
            )
            self.add(
                f"{name}_distribution",
                frame,
                described("equally likely"),
                ("sample", len(DISTRIBUTION_LEVELS), len(DISTRIBUTION_LEVELS)),
            )
            if own:
                counts = described("members above each threshold of", units="1")
                self.add(
                    f"{name}_exceedances", frame, counts, (f"{name}_threshold", len(own), len(own)), "int32"
                )
        shape = len(frame.starts), len(frame.lead_hours)
        attributes: Any = {"long_name": "finite members", "units": "1", "_ARRAY_DIMENSIONS": ["time", LEAD]}
        self._group().create_array(
            "members",
            shape=shape,
            chunks=(1, shape[1]),
            dtype="int32",
            fill_value=None,
            attributes=attributes,
        )

    def write_summary(
        self, position: int, name: str, by_lead: Sequence[RunningSummary], quantiles: Sequence[float]
    ) -> None:
        summaries = [running.summary() for running in by_lead]
        parts = {
            "mean": [summary.mean for summary in summaries],
            "spread": [np.sqrt(summary.variance) for summary in summaries],
            "distribution": [summary.distribution for summary in summaries],
            "quantile": [running.histogram.quantiles(np.array(quantiles)) for running in by_lead],
            "min": [np.where(running.count, running.histogram.lowest, np.nan) for running in by_lead],
            "max": [np.where(running.count, running.histogram.highest, np.nan) for running in by_lead],
            "max_member": [running.highest_member for running in by_lead],
            "exceedances": [running.exceedances for running in by_lead],
        }
        for part, values in parts.items():
            if values[0].size:
                self.array(f"{name}_{part}")[position] = np.stack(values)
        self.array("members")[position] = [summary.members for summary in summaries]

    def finish(self, **attrs: Any) -> None:
        self._group().attrs.update({**attrs, "heatcast_complete": True})
        zarr.consolidate_metadata(storage.zarr_store(self.uri, read_only=False), zarr_format=2)


def open_forecast(uri: str) -> xr.Dataset:
    """Lazily. A partial store, or one from a later release, is refused."""
    try:
        dataset = xr.open_dataset(
            storage.zarr_store(uri), engine="zarr", chunks=None, cache=False, zarr_format=2
        )
    except (FileNotFoundError, ValueError) as error:
        raise UserError(f"{uri} is not a forecast store ({error}).") from error
    check_format(uri, dataset.attrs.get("heatcast_format", 0), FORECAST_FORMAT)
    if not dataset.attrs.get("heatcast_complete"):
        raise UserError(f"{uri} is a forecast that was not finished. Run its command again to complete it.")
    return dataset


def _has_gap(values: Array, attrs: Mapping[str, Any]) -> bool:
    """A missing chunk reads as NaN, which a store whose members all stayed finite never holds."""
    return attrs.get("non_finite_count") == 0 and values.ndim == 4 and bool(np.isnan(values[..., 0, 0]).any())


def _by_lead(
    uri: str, names: Sequence[str], start: np.datetime64, lead_hours: Sequence[int]
) -> Iterator[dict[str, Array]]:
    """Reads each chunk once."""
    dataset = open_forecast(uri).sel(time=start)
    wanted = dataset.indexes[LEAD].get_indexer(hours(list(lead_hours)))
    assert (wanted >= 0).all()
    held: dict[str, tuple[int, Array]] = {}
    for position in wanted:
        fields = {}
        for name in names:
            size = dataset[name].encoding["chunks"][1]
            if name not in held or held[name][0] != position // size:
                first = position // size * size
                try:
                    held[name] = position // size, dataset[name].variable[first : first + size].values
                except (RuntimeError, ValueError) as error:
                    raise damaged(uri, f"{name}: {error}") from error
                if _has_gap(held[name][1], dataset.attrs):
                    raise damaged(uri, f"a chunk of {name} is missing")
            fields[name] = held[name][1][position % size]
        yield fields


@dataclass(frozen=True)
class StoredMembers:
    uri: str
    variables: Sequence[str]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for fields in _by_lead(self.uri, self.variables, start, lead_hours):
            yield {name: values.reshape(-1, *values.shape[-2:]) for name, values in fields.items()}


@dataclass(frozen=True)
class StoredSummary:
    uri: str
    variables: Sequence[str]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Mapping[str, Summary]]:
        parts = [
            f"{name}_{part}"
            for name in self.variables
            for part in ("mean", "spread", "distribution", "exceedances")
        ]
        held = open_forecast(self.uri).data_vars
        for fields in _by_lead(
            self.uri, ["members", *(part for part in parts if part in held)], start, lead_hours
        ):
            yield {
                name: Summary(
                    int(fields["members"]),
                    fields[f"{name}_mean"].astype(np.float64),
                    fields[f"{name}_spread"].astype(np.float64) ** 2,
                    fields[f"{name}_distribution"],
                    fields.get(f"{name}_exceedances"),
                )
                for name in self.variables
            }
