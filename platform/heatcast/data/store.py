"""Reads a prepared store. docs/formats.md describes what is in it."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.config import Config, check_format, chosen, fingerprint
from heatcast.data.climatology import Climate
from heatcast.data.derived import derivation
from heatcast.data.recipe import DataConfig
from heatcast.data.samples import window_index
from heatcast.data.splits import Splits, within
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.stages import damaged
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast.sphere.tiles import as_slice
from heatcast.times import hours, positions

PREPARED_FORMAT = 1
Side = Literal["model", "source"]

_BLOCK_BYTES = 1 << 25


class Moments(Config):
    """Area-weighted, over the climatology's period, in the variable's units."""

    mean: float
    std: float
    anomaly_std: float
    change_std: float  # over one time step


class StoreSpec(Config):
    format: int = PREPARED_FORMAT
    recipe: DataConfig
    source_grid: LatLonGrid
    source_fingerprint: str
    data_kind: str
    is_daily: bool
    moments: dict[str, Moments]
    climate_uri: str | None = None  # where another store's climate is used in place of its own


class PreparedStore:
    """Every variable on the model's grid, and the targets on the source's grid as well."""

    def __init__(self, uri: str, spec: StoreSpec | None = None) -> None:
        """`spec` is for `prepare`, which reads the store before it is complete."""
        self.uri = uri
        self._group = zarr.open_group(storage.zarr_store(uri), mode="r", use_consolidated=False)
        if spec is None:
            described: Any = self._group.attrs.get("heatcast_prepared")
            if described is None:
                raise UserError(f"{uri} is not a complete prepared store. Run `heatcast prepare` again.")
            check_format(uri, described["format"], PREPARED_FORMAT)
            spec = StoreSpec.model_validate(described)
        self.spec, self.recipe, self.source_grid = spec, spec.recipe, spec.source_grid
        self.grid: Grid = spec.recipe.model_grid(spec.source_grid)
        self.step_hours: int = chosen(spec.recipe.step_hours)
        self.splits: Splits = chosen(spec.recipe.splits)
        self.targets: tuple[str, ...] = chosen(spec.recipe.targets)
        self.verifiable = (*self.targets, *spec.recipe.daily)  # known on the source's grid, with a climate
        self.climate_folder = spec.climate_uri or f"{uri.rsplit('/', 1)[0]}/climate"
        self._arrays: dict[str, zarr.Array[Any]] = {}
        self._climates: dict[str, Climate] = {}

    def _side(self, side: Side) -> Side:
        return "model" if self.recipe.grid == "source" else side

    def _array(self, name: str, side: Side = "model") -> "zarr.Array[Any]":
        path = f"{self._side(side)}/{name}"
        if path not in self._arrays:
            array = self._group[path]
            assert isinstance(array, zarr.Array)
            self._arrays[path] = array
        return self._arrays[path]

    @cached_property
    def times(self) -> Array:
        return np.asarray(self._array("time")[:]).astype("datetime64[s]").astype("datetime64[ns]")

    @cached_property
    def usable(self) -> Array:
        """Whether every variable is complete and physically possible at each time."""
        return np.asarray(self._array("usable")[:], dtype=bool)

    @cached_property
    def training_identity(self) -> str:
        """Stores that differ only in what is scored give the same checkpoints."""
        recipe = self.recipe.model_dump(
            exclude={"variables", "targets", "daily", "percentiles", "skip_absent"}
        )
        return fingerprint(recipe, self.spec.source_fingerprint, np.flatnonzero(~self.usable).tolist())

    @property
    def chunk_steps(self) -> int:
        return int(self._array(self.recipe.variables[0]).chunks[0])

    def in_split(self, split: str) -> Array:
        return np.asarray(self.usable & within(self.splits.periods(split), self.times))

    def windows(self, split: str, offsets_hours: list[int]) -> Array:
        """Positions (window, offset) of each unbroken run of usable times inside a split."""
        return window_index(self.times, self.in_split(split), self.step_hours, offsets_hours)

    def read(self, name: str, index: Array | slice, side: Side = "model", rows: range | None = None) -> Array:
        """(time, *grid) at positions on the time axis. `rows` picks a tile of a latitude-longitude grid."""
        try:
            values = np.asarray(
                self._array(name, side).oindex[index, as_slice(rows) if rows else slice(None)]
            )
        except (RuntimeError, ValueError) as error:
            raise damaged(self.uri, f"{name}: {error}") from error
        if np.isnan(values.reshape(len(values), -1)[:, 0])[self.usable[index]].any():
            raise damaged(self.uri, f"a chunk of {name} is missing")
        return values

    def at(self, name: str, times: Array, side: Side = "model", rows: range | None = None) -> Array:
        """(time, *grid), and NaN at times that the store lacks. A daily statistic is made as it is read."""
        if (
            name not in self.recipe.variables
            and (rule := derivation(name, self.recipe.variables))
            and rule.is_daily
        ):
            wanted, inverse = np.unique(
                times - hours(np.arange(0, 24, self.step_hours))[:, None], return_inverse=True
            )
            return np.asarray(rule.function(self.at(rule.inputs[0], wanted, side, rows)[inverse]))
        index = positions(self.times, times)
        if (index >= 0).all():
            return self.read(name, index, side, rows)
        shape = self._grid(side).shape
        fields = np.full((len(times), len(rows) if rows else shape[0], *shape[1:]), np.nan, dtype=np.float32)
        if (index >= 0).any():
            fields[index >= 0] = self.read(name, index[index >= 0], side, rows)
        return fields

    def _grid(self, side: Side) -> Grid:
        return self.grid if side == "model" else self.source_grid

    def blocks(self, name: str, times: Array, side: Side = "model") -> Iterator[tuple[Array, Array]]:
        """The values at many times, a bounded number at once."""
        steps = max(1, _BLOCK_BYTES // (8 * int(np.prod(self._grid(side).shape))))
        for start in range(0, len(times), min(steps, 512)):
            block = times[start : start + min(steps, 512)]
            yield block, self.at(name, block, side)

    def static(self, name: str, side: Side = "model") -> Array:
        return np.asarray(self._array(name, side)[:])

    def climate_uri(self, name: str, side: Side = "model") -> str:
        return f"{self.climate_folder}/{self._side(side)}/{name}.safetensors"

    def climate(self, name: str, side: Side = "model", rows: range | None = None) -> Climate:
        uri = self.climate_uri(name, side)
        if uri not in self._climates:
            self._climates[uri] = Climate.load(uri)
        whole = self._climates[uri]
        return whole.mapped(lambda fields: fields[..., as_slice(rows), :]) if rows else whole


@lru_cache(maxsize=4)
def shared_store(uri: str) -> PreparedStore:
    """For workers, which open a store and its climate once for all their items. A complete store never changes."""
    return PreparedStore(uri)
