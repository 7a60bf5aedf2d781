"""Fits a climate to someone's analysis, outside the period of their forecasts, one tile to a task."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import (
    Climate,
    add_tails,
    fit_harmonics,
    fitting_bytes_per_cell,
    with_variance_floor,
)
from heatcast.data.climate.tiles import join_tiles
from heatcast.data.prepared.store import block_bytes
from heatcast.parallel import Mapper
from heatcast.sphere.tiles import Tiling
from heatcast.times import DAY, hour_of_day, year_fraction
from heatcast_serving.scoring.memory import fitted_tiling
from heatcast_serving.store.outside import Files

PERCENTILES = (75.0, 95.0)
HARMONICS = 3
_LONGEST_DAYS = 30 * 365
_SHORTEST_DAYS = 45
_SEASONS = 24  # parts of the year, each of which the record must reach if a forecast does


def climate_times(record: Array, first_start: np.datetime64, valid: Array) -> Array | None:
    """The record's times outside the forecasts' period. None if they lack its seasons or its times of day."""
    is_outside = (record < first_start) | (record > valid.max())
    is_near = abs(record - first_start) < _LONGEST_DAYS * DAY
    times = record[is_outside & is_near & np.isin(hour_of_day(record), hour_of_day(valid))]
    if len(np.unique(times.astype("datetime64[D]"))) < _SHORTEST_DAYS:
        return None
    wanted_seasons, seasons = ((year_fraction(moments) * _SEASONS).astype(int) for moments in (valid, times))
    has_hours = np.isin(hour_of_day(valid), hour_of_day(times)).all()
    return times if has_hours and np.isin(wanted_seasons, seasons).all() else None


@dataclass(frozen=True)
class OutsideClimate:
    """The fit of one variable. Cells that the record never covers count as zero, and times with gaps are skipped."""

    files: Files
    variable: str
    times: Array
    folder: str  # for the tiles and the result

    def fit(self, mapper: Mapper) -> str | None:
        """Write the climate and return where it is, or None if the record holds no complete field."""
        tiling = self._tiling()
        each_tile = partial(mapper, items=tiling.tiles, memory_bytes=tiling.memory_bytes)
        surveys = [
            whole
            for whole in each_tile(self._whole_times, description="check the record")
            if whole is not None
        ]
        if not surveys or not (is_whole := np.logical_and.reduce(surveys)).any():
            return None
        usable = self.times[is_whole]
        variance = sum(each_tile(partial(self._fit_harmonics, usable), description="climatology"))
        list(each_tile(partial(self._add_tails, usable, variance), description="thresholds"))
        uri = f"{self.folder}/climate.safetensors"
        tile_uris = [self._tile_uri(rows) for rows in tiling.tiles]
        list(mapper(partial(join_tiles, tile_uris), [uri], "climate", memory_bytes=tiling.memory_bytes))
        return uri

    def _tiling(self) -> Tiling:
        shape = self.files.grid.shape
        per_cell = fitting_bytes_per_cell(
            len(np.unique(hour_of_day(self.times))), HARMONICS, len(PERCENTILES)
        )
        return fitted_tiling(shape, per_cell, 3 * block_bytes(), shape[0])

    def _tile_uri(self, rows: range) -> str:
        return f"{self.folder}/{rows.start}.safetensors"

    def _covered(self, rows: range) -> Array:
        samples = self.times[[0, len(self.times) // 2, -1]]
        return np.asarray(np.isfinite(self.files.read(self.variable, samples, rows=rows)[:, 0]).any(axis=0))

    def _blocks(
        self, rows: range, covered: Array, usable: Array, times: Array
    ) -> Iterator[tuple[Array, Array]]:
        """The usable ones of these times, a bounded number at once, with their values."""
        times = times[np.isin(times, usable)]
        size = max(1, block_bytes() // math.ceil(8 * covered.size * self.files.fineness))
        for first in range(0, len(times), size):
            block = times[first : first + size]
            values = self.files.read(self.variable, block, rows=rows)[:, 0]
            yield block, values if covered.all() else np.where(covered, values, 0)

    def _whole_times(self, rows: range) -> Array | None:
        """Whether each time has all of the tile's covered cells. None for a tile that has no such cell."""
        covered = self._covered(rows)
        if not covered.any():
            return None
        blocks = self._blocks(rows, covered, self.times, self.times)
        return np.concatenate([np.isfinite(values).all(axis=(1, 2)) for _, values in blocks])

    def _fit_harmonics(self, usable: Array, rows: range) -> float:
        """Save the tile's harmonics, and return its share of the whole grid's mean variance."""
        read = partial(self._blocks, rows, self._covered(rows), usable)
        climate = fit_harmonics(read, self.times, HARMONICS)
        climate.save(f"{self._tile_uri(rows)}.harmonics")
        return (
            float(np.mean(climate.typical_variance, dtype=np.float64)) * len(rows) / self.files.grid.shape[0]
        )

    def _add_tails(self, usable: Array, mean_variance: float, rows: range) -> None:
        climate = with_variance_floor(Climate.load(f"{self._tile_uri(rows)}.harmonics"), mean_variance)
        read = partial(self._blocks, rows, self._covered(rows), usable)
        add_tails(climate, read, self.times, PERCENTILES).save(self._tile_uri(rows))
