"""Fits the climates and the moments of a prepared store, one tile of one variable to a task.

There are three rounds of tasks. The first fits the harmonics. The second applies the floor on the variance, which
needs a sum over all tiles, and adds the tails. The third joins each variable's tiles into one file.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import (
    Climate,
    add_tails,
    fit_harmonics,
    stored_fields,
    with_variance_floor,
)
from heatcast.data.climate.tiles import join_tiles
from heatcast.data.prepared.store import Moments, PreparedStore, StoreSpec
from heatcast.data.preparing.records import records_of
from heatcast.data.preparing.sizes import ClimateToFit, PrepareSizes
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal
from heatcast.sphere.tiles import as_slice
from heatcast.tensors import ArrayFile
from heatcast.times import hour_of_day, hours

_SMALL_CLIMATES_BYTES = 1 << 30


class _Tile(NamedTuple):
    climate_to_fit: ClimateToFit
    rows: range

    def __str__(self) -> str:
        return f"{self.climate_to_fit.side}-{self.climate_to_fit.name}-{self.rows.start}-{self.rows.stop}"


@dataclass(frozen=True)
class _Job:
    store_uri: str
    spec: StoreSpec
    journal: Journal
    scratch: str

    def open_store(self) -> PreparedStore:
        return PreparedStore(self.store_uri, self.spec)

    def tile_uri(self, round_name: str, tile: _Tile) -> str:
        return f"{self.scratch}/{round_name}/{tile}.safetensors"


def once(journal: Journal, item: str, compute: Callable[[], Any]) -> Any:
    """Do the work and record its result, or give the result that an earlier run recorded."""
    try:
        return journal.read(item)
    except FileNotFoundError:
        result = compute()
    journal.record(item, result)
    return result


def fit_climates(
    store: PreparedStore, sizes: PrepareSizes, folder: str, mapper: Mapper
) -> dict[str, Moments]:
    """Write the store's climates, and return each variable's moments. `folder` is the stage's."""
    job = _Job(store.uri, store.spec, Journal(f"{folder}/fitted"), f"{folder}/climate-tiles")
    finished = job.journal.finished()
    if "moments" not in finished:
        job.journal.record("moments", _fit_all(job, sizes, mapper))
    storage.remove(job.scratch)
    return {name: Moments(**values) for name, values in job.journal.read("moments").items()}


def _fit_all(job: _Job, sizes: PrepareSizes, mapper: Mapper) -> dict[str, Moments]:
    tiles = {
        climate_to_fit: [_Tile(climate_to_fit, rows) for rows in sizes.climate_tiling(climate_to_fit).tiles]
        for climate_to_fit in sizes.climates
    }
    all_tiles = [tile for variable_tiles in tiles.values() for tile in variable_tiles]
    memory_bytes = sizes.climate_task_bytes

    fitted = mapper(partial(_fit_tile, job), all_tiles, "climatology", memory_bytes=memory_bytes)
    totals: dict[ClimateToFit, dict[str, float]] = {climate_to_fit: {} for climate_to_fit in tiles}
    for tile, shares in zip(all_tiles, fitted, strict=True):
        for key, share in shares.items():
            totals[tile.climate_to_fit][key] = totals[tile.climate_to_fit].get(key, 0.0) + share

    with_floors = [(tile, totals[tile.climate_to_fit]["typical_variance"]) for tile in all_tiles]
    list(mapper(partial(_complete_tile, job), with_floors, "thresholds", memory_bytes=memory_bytes))
    list(mapper(partial(_join, job), list(tiles.values()), "climate", memory_bytes=sizes.joining_task_bytes))
    return {
        climate_to_fit.name: _moments(total) for climate_to_fit, total in totals.items() if "mean" in total
    }


def _fitted_times(store: PreparedStore, name: str) -> Array:
    """The usable times of the climatology's period. A daily statistic needs the whole day before each."""
    if name in store.recipe.daily:
        return np.asarray(store.times[store.windows("climatology", [0, store.step_hours - 24])[:, 0]])
    return np.asarray(store.times[store.in_split("climatology")])


def _fit_tile(job: _Job, tile: _Tile) -> dict[str, float]:
    """Save a tile's harmonics, and give its share of each mean over the whole grid."""

    def fit() -> dict[str, float]:
        store, (side, name, _) = job.open_store(), tile.climate_to_fit
        times, grid = _fitted_times(store, name), store.grid_of(side)
        read = partial(store.blocks, name, side=side, rows=tile.rows)
        if side == "source" or name in store.recipe.daily:
            climate = fit_harmonics(read, times, store.recipe.harmonics)
            shares = {}
        else:
            areas = grid.areas()
            sums = _MomentSums(areas[as_slice(tile.rows)] / areas.sum(), store.step_hours)
            climate = fit_harmonics(lambda at: sums.watching(read(at)), times, store.recipe.harmonics)
            shares = sums.shares(climate, times)
        climate.save(job.tile_uri("harmonics", tile))
        mean_variance = np.mean(np.nan_to_num(climate.typical_variance), dtype=np.float64)
        return shares | {"typical_variance": float(mean_variance) * len(tile.rows) / grid.shape[0]}

    return dict(once(job.journal, f"harmonics-{tile}", fit))


class _MomentSums:
    """Area-weighted sums over a tile, taken while the fit first reads it, which saves a pass over the record."""

    def __init__(self, weights: Array, step_hours: int) -> None:
        self._weights, self._step = weights.ravel(), hours(step_hours)
        self._mean = self._square = self._change = 0.0
        self._times = self._changes = 0
        self._area = self._change_area = 0.0  # that had values

    def watching(self, blocks: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
        if self._times:  # a later pass
            yield from blocks
            return
        last_time, last_field = None, np.empty(0)
        for times, values in blocks:
            for time, field in zip(times, values, strict=True):
                cells = field.ravel().astype(np.float64)
                values_only = np.nan_to_num(cells)
                self._mean += self._weights @ values_only
                self._square += self._weights @ values_only**2
                self._area += self._weights @ np.isfinite(cells)
                self._times += 1
                if last_time is not None and time - last_time == self._step:
                    changes = cells - last_field
                    self._change += self._weights @ np.nan_to_num(changes) ** 2
                    self._change_area += self._weights @ np.isfinite(changes)
                    self._changes += 1
                last_time, last_field = time, cells
            yield times, values

    def shares(self, climate: Climate, times: Array) -> dict[str, float]:
        """Before its floor, the typical variance is the mean squared anomaly at each time of day."""
        _, counts = np.unique(hour_of_day(times), return_counts=True)
        by_hour = np.nan_to_num(climate.typical_variance).reshape(len(counts), -1) @ self._weights
        return {
            "area": float(self._area / self._times),
            "change_area": float(self._change_area / max(self._changes, 1)),
            "climate_area": float(np.isfinite(climate.typical_variance[0]).ravel() @ self._weights),
            "mean": float(self._mean / self._times),
            "square": float(self._square / self._times),
            "squared_anomaly": float(np.average(by_hour, weights=counts)),
            "squared_change": float(self._change / max(self._changes, 1)),
        }


def _moments(shares: dict[str, float]) -> Moments:
    """Over the part of the grid that has values."""
    areas = {
        "mean": "area",
        "square": "area",
        "squared_anomaly": "climate_area",
        "squared_change": "change_area",
    }
    means = {name: shares[name] / (round(shares.get(area, 1), 12) or 1) for name, area in areas.items()}

    def deviation(variance: float) -> float:
        """A field that never varies is left unscaled."""
        return float(np.sqrt(variance)) if variance > 1e-12 * means["square"] else 1.0

    return Moments(
        mean=means["mean"],
        std=deviation(means["square"] - means["mean"] ** 2),
        anomaly_std=deviation(means["squared_anomaly"]),
        change_std=deviation(means["squared_change"]),
    )


def _complete_tile(job: _Job, item: tuple[_Tile, float]) -> None:
    tile, mean_variance = item

    def complete() -> None:
        climate = with_variance_floor(Climate.load(job.tile_uri("harmonics", tile)), mean_variance)
        if tile.climate_to_fit.has_tails:
            store, (side, name, _) = job.open_store(), tile.climate_to_fit
            read = partial(store.blocks, name, side=side, rows=tile.rows)
            climate = add_tails(climate, read, _fitted_times(store, name), store.recipe.percentiles)
            climate = replace(climate, **records_of(store, name, climate, tile.rows))
        climate.save(job.tile_uri("complete", tile))

    once(job.journal, f"complete-{tile}", complete)
    storage.remove(job.tile_uri("harmonics", tile))


def _join(job: _Job, tiles: Sequence[_Tile]) -> None:
    side, name, _ = tiles[0].climate_to_fit
    uris = [job.tile_uri("complete", tile) for tile in tiles]
    once(
        job.journal,
        f"joined-{side}-{name}",
        lambda: join_tiles(uris, job.open_store().climate_uri(name, side)),
    )
    for uri in uris:
        storage.remove(uri)


def copy_climates(store: PreparedStore, folder: str, mapper: Mapper = serial_map) -> None:
    """Copy the climates that forecasts use, so that `folder` can stand in for the store's own.

    Forecasts need those of the verified variables. The others serve only to explain a forecast, and are left
    out where they are large: for 74 variables at 0.25 degrees they take 18 GB.
    """
    uris = {store.climate_uri(name, "source") for name in store.verifiable}
    others = {store.climate_uri(name, "model") for name in store.recipe.variables} - uris
    fields = len(others) * stored_fields(24 // store.step_hours, store.recipe.harmonics, None)
    if store.recipe.grid != "source" or 4 * fields * math.prod(store.grid.shape) <= _SMALL_CLIMATES_BYTES:
        uris |= others
    files = [uri.removeprefix(store.climate_folder) for uri in sorted(uris)]
    list(mapper(partial(_copy, store.climate_folder, folder), files, "copy the climate"))


def _copy(source_folder: str, target_folder: str, file: str) -> None:
    ArrayFile.open(source_folder + file)  # refuses one that is missing or cut short
    storage.copy(source_folder + file, target_folder + file)
