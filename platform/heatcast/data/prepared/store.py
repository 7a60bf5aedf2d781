"""Reads a prepared store. docs/formats.md describes what is in it."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import zarr
from pydantic_core import to_json

from heatcast.arrays import Array
from heatcast.config import Config, added, check_format, chosen
from heatcast.data.canonical.derived import Derivation, derivation
from heatcast.data.climate.climatology import Climate, out_of_sample_widening
from heatcast.data.climate.drift import DriftPatterns, drift_phases, drift_size
from heatcast.data.earlier_releases import read_format_1
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.samples import window_index
from heatcast.data.prepared.shards import ARRAY_NAME, Shards
from heatcast.data.prepared.splits import Splits, within
from heatcast.errors import UserError
from heatcast.runtime import relocation, storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import damaged
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid, remapper
from heatcast.sphere.tiles import as_slice
from heatcast.times import hours, positions

PREPARED_FORMAT = 2
Side = Literal["model", "source"]

_MOST_BLOCK_STEPS = 512
_DRIFTED = "#drifted"  # ends the URI of a store that is read with a drift


def block_bytes() -> int:
    """The most that one of `PreparedStore.blocks` takes, in double precision."""
    return int(min(1 << 25, Settings().task_memory_bytes / 16))


def climate_owner(name: str, recipe: DataConfig) -> str:
    """The variable whose climate this one has: with one step a day, a daily statistic is its variable."""
    rule = derivation(name, recipe.variables) if name in recipe.daily else None
    if rule and recipe.step_hours == 24 and rule.inputs[0] in chosen(recipe.targets):
        return rule.inputs[0]
    return name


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
    credit: str | None = added(None)  # that the data's provider asks for


class PreparedStore:
    """Every variable on the model's grid, and the targets on the source's grid as well."""

    def __init__(self, uri: str, spec: StoreSpec | None = None) -> None:
        """`spec` is for `prepare`, which reads the store before it is complete."""
        self.is_drifted, uri = uri.endswith(_DRIFTED), uri.removesuffix(_DRIFTED)
        self.uri = uri
        self._group = zarr.open_group(storage.zarr_store(uri), mode="r", use_consolidated=False)
        if spec is None:
            described: Any = self._group.attrs.get("heatcast_prepared")
            if described is None:
                raise UserError(f"{uri} is not a complete prepared store. Run `heatcast prepare` again.")
            check_format(uri, described["format"], PREPARED_FORMAT)
            spec = StoreSpec.model_validate_json(relocation.located(to_json(described).decode(), uri))
        self.spec, self.recipe, self.source_grid = spec, spec.recipe, spec.source_grid
        self.grid: Grid = spec.recipe.model_grid(spec.source_grid)
        self.step_hours: int = chosen(spec.recipe.step_hours)
        self.splits: Splits = chosen(spec.recipe.splits)
        self.targets: tuple[str, ...] = chosen(spec.recipe.targets)
        self.verifiable = (*self.targets, *spec.recipe.daily)  # known on the source's grid, with a climate
        self.climate_folder = spec.climate_uri or f"{uri.rsplit('/', 1)[0]}/climate"
        self._arrays: dict[str, zarr.Array[Any]] = {}
        self._shards: dict[Side, Shards] = {}
        self._drift_patterns: dict[Side, Array] = {}
        self._climates: dict[tuple[str, Side, range | None], Climate] = {}  # they hold no field

    def _side(self, side: Side) -> Side:
        return "model" if self.recipe.grid == "source" else side

    def _array(self, name: str, side: Side = "model") -> "zarr.Array[Any]":
        path = f"{self._side(side)}/{name}"
        if path not in self._arrays:
            array = self._group[path]
            assert isinstance(array, zarr.Array)
            self._arrays[path] = array
        return self._arrays[path]

    def shards(self, side: Side = "model") -> Shards:
        """Where the fields are, from format 2 on."""
        side = self._side(side)
        if side not in self._shards:
            self._shards[side] = Shards.of(f"{self.uri}/{side}/{ARRAY_NAME}", self._array(ARRAY_NAME, side))
        return self._shards[side]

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
        return lasting_fingerprint(
            recipe, self.spec.source_fingerprint, np.flatnonzero(~self.usable).tolist()
        )

    @property
    def chunk_steps(self) -> int:
        """How many times a chunk on the model's grid holds."""
        name = self.recipe.variables[0] if self.spec.format == 1 else ARRAY_NAME
        return int(self._array(name).chunks[0])

    def in_split(self, split: str) -> Array:
        return np.asarray(self.usable & within(self.splits.periods(split), self.times))

    @cached_property
    def validation_narrowing(self) -> float:
        """The size of the validation period's anomalies over a new year's. It is under 1 if the climate saw it."""
        if self.is_drifted or not self.climate_saw_validation:
            return 1.0
        return 1 / out_of_sample_widening(self.times[self.in_split("climatology")], self.recipe.harmonics)

    @property
    def climate_saw_validation(self) -> bool:
        return bool(self.in_split("climatology")[self.in_split("validation")].all())

    @property
    def drifted_uri(self) -> str:
        """Opens this store with a drift added to its fields, so that the climate's own days look like a new year's."""
        return self.uri + _DRIFTED

    @cached_property
    def drift_size(self) -> float:
        return drift_size(self.times[self.in_split("climatology")], self.recipe.harmonics)

    def _drift(self, names: Sequence[str], at: Array, side: Side, rows: range | None) -> Array:
        """(time, name, *tile). It is the same in every process, on both grids and for every variable."""
        if (side := self._side(side)) not in self._drift_patterns:
            patterns = DriftPatterns(self.source_grid).draw(np.random.default_rng(0))
            self._drift_patterns[side] = remapper(self.source_grid, self.grid_of(side))(patterns)
        patterns = self._drift_patterns[side][:, as_slice(rows) if rows else slice(None)]
        sizes = self.drift_size * np.stack([self.climate(name, side, rows).typical_std() for name in names])
        return np.asarray(np.tensordot(drift_phases(self.times[at]), patterns, axes=1)[:, None] * sizes)

    def windows(self, split: str, offsets_hours: list[int]) -> Array:
        """Positions (window, offset) of each unbroken run of usable times inside a split."""
        return window_index(self.times, self.in_split(split), self.step_hours, offsets_hours)

    def read(self, name: str, index: Array | slice, side: Side = "model", rows: range | None = None) -> Array:
        """(time, *grid) at positions on the time axis. `rows` picks a tile of a latitude-longitude grid."""
        return self.read_together([name], index, side, rows)[:, 0]

    def read_together(
        self, names: Sequence[str], index: Array | slice, side: Side = "model", rows: range | None = None
    ) -> Array:
        """(time, name, *grid). Reading most of the variables takes one request for each chunk of times."""
        at = np.arange(len(self.times))[index]
        try:
            if self.spec.format == 1:
                fields = read_format_1([self._array(name, side) for name in names], at, rows, self.usable)
            else:
                fields = self.shards(side).read(names, at, rows)
        except (FileNotFoundError, RuntimeError, ValueError) as error:
            raise damaged(self.uri, f"{', '.join(names[:3])}: {error}") from error
        if self.is_drifted:
            fields += self._drift(names, at, side, rows)
        return fields

    def at(self, name: str, times: Array, side: Side = "model", rows: range | None = None) -> Array:
        """(time, *grid), and NaN at times that the store lacks. A daily statistic is made as it is read."""
        if rule := self._daily_rule(name):
            day_steps = times - hours(np.arange(0, 24, self.step_hours))[:, None]  # (step of the day, time)
            wanted, inverse = np.unique(day_steps, return_inverse=True)
            return np.asarray(rule.function(self.at(rule.inputs[0], wanted, side, rows)[inverse]))
        index = positions(self.times, times)
        held = index >= 0
        if held.all():
            return self.read(name, index, side, rows)
        fields = np.full((len(times), *self._tile_shape(side, rows)), np.nan, dtype=np.float32)
        if held.any():
            fields[held] = self.read(name, index[held], side, rows)
        return fields

    def _daily_rule(self, name: str) -> Derivation | None:
        rule = None if name in self.recipe.variables else derivation(name, self.recipe.variables)
        return rule if rule and rule.is_daily else None

    def grid_of(self, side: Side) -> Grid:
        return self.grid if side == "model" else self.source_grid

    def _tile_shape(self, side: Side, rows: range | None) -> tuple[int, ...]:
        shape = self.grid_of(side).shape
        return (len(rows), *shape[1:]) if rows else shape

    def blocks(
        self, name: str, times: Array, side: Side = "model", rows: range | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """The values at many times, a bounded number at once, as (times, values)."""
        fields_per_time = 24 // self.step_hours if self._daily_rule(name) else 1
        bytes_per_time = 8 * fields_per_time * math.prod(self._tile_shape(side, rows))
        steps = min(max(1, block_bytes() // bytes_per_time), _MOST_BLOCK_STEPS)
        for start in range(0, len(times), steps):
            block = times[start : start + steps]
            yield block, self.at(name, block, side, rows)

    def static(self, name: str, side: Side = "model", rows: range | None = None) -> Array:
        return np.asarray(self._array(name, side)[as_slice(rows) if rows else slice(None)])

    def climate_uri(self, name: str, side: Side = "model") -> str:
        return f"{self.climate_folder}/{self._side(side)}/{climate_owner(name, self.recipe)}.safetensors"

    def climate(self, name: str, side: Side = "model", rows: range | None = None) -> Climate:
        """The climate of a tile or of the whole grid. Its fields are read as they are used."""
        key = (name, self._side(side), rows)
        if key not in self._climates:
            self._climates[key] = (
                self.climate(name, side).tile(rows) if rows else Climate.open(self.climate_uri(name, side))
            )
        return self._climates[key]


@lru_cache(maxsize=4)
def shared_store(uri: str) -> PreparedStore:
    """For workers, which open a store once for all their items. A complete store never changes."""
    return PreparedStore(uri)
