"""The tiles of scoring and of the diagnostics, and what one task of each holds. All is worked out from sizes."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from heatcast.data.climate.climatology import QUANTILE_LEVELS
from heatcast.data.climate.lazy_fields import tile_cache_bytes
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import Tiling, bands, chunk_rows, rows_within
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.verify.spectra import exact_degrees, table_bytes
from heatcast_serving.store.forecast_store import Chunk, chunk_for

LAGGED_MEMBERS = 9
SPECTRUM_MEMBERS = 4
_SUMMARY_FIELDS = len(DISTRIBUTION_LEVELS) + 8  # with its moments and its counts
_CHUNKS_AT_ONCE = 10  # that Zarr decodes side by side
_CLIMATE_FIELDS = 64  # that scoring a case reads
_TRUTH_FIELDS = 24  # two readings of eight leads, and persistence


class StoreFootprint(NamedTuple):
    """One variable of a store, at one lead."""

    fields: int  # its members, or all that a summary has
    chunk: Chunk

    @classmethod
    def of(cls, members: int, chunk: Chunk, is_summary: bool = False) -> "StoreFootprint":
        return cls(_SUMMARY_FIELDS if is_summary else members, chunk)

    @classmethod
    def planned(
        cls, shape: tuple[int, ...], leads: int, members: int, block: int, is_summary: bool
    ) -> "StoreFootprint":
        """For a store that does not exist yet."""
        if is_summary:
            members = block = len(DISTRIBUTION_LEVELS)
        return cls.of(members, chunk_for(shape, leads, members, block), is_summary)

    @property
    def bytes_per_cell(self) -> int:
        """Two readings of a chunk's leads, and three copies of a lead: uncalibrated, and without dropped members."""
        return 4 * self.fields * (2 * self.chunk.leads + 3)

    def decoding_bytes(self, columns: int) -> int:
        """Chunks are decoded whole, however little of them a tile takes."""
        members = min(self.fields, _CHUNKS_AT_ONCE * self.chunk.members)
        return 6 * members * self.chunk.leads * self.chunk.rows * columns  # compressed, too


def case_bytes_per_cell(regions: int, thresholds: int, has_climate: bool = True) -> int:
    """What scoring holds beside the forecasts: the truth, the baselines, weights and limits."""
    climatology = 3 * len(QUANTILE_LEVELS) if has_climate else 0
    return 4 * (_TRUTH_FIELDS + climatology + 4 * thresholds) + 24 * regions


def fitted_tiling(shape: tuple[int, ...], bytes_per_cell: float, other_bytes: int, most_rows: int) -> Tiling:
    """The tallest tiles, up to `most_rows`, that fit the budget beside what a task holds in any case."""
    rows, columns = shape
    budget = Settings().task_memory_bytes
    room = max(
        budget - other_bytes, budget / 4
    )  # lower tiles would only decode the same large chunks more often
    height = min(rows_within(shape, bytes_per_cell, room), most_rows)
    return Tiling(bands(rows, height), int(height * columns * bytes_per_cell + other_bytes))


def climate_cache_bytes(shape: tuple[int, ...]) -> int:
    return min(tile_cache_bytes(), 4 * _CLIMATE_FIELDS * shape[0] * shape[1])


def _stored_tiling(
    shape: tuple[int, ...], stored: Sequence[StoreFootprint], more_bytes_per_cell: int
) -> Tiling:
    """Tiles are no taller than chunks, since that would only push them out of the processor's cache."""
    bytes_per_cell = sum(footprint.bytes_per_cell for footprint in stored) + more_bytes_per_cell
    other_bytes = max(footprint.decoding_bytes(shape[1]) for footprint in stored) + climate_cache_bytes(shape)
    most_rows = max(chunk_rows(shape), *(footprint.chunk.rows for footprint in stored))
    return fitted_tiling(shape, bytes_per_cell, other_bytes, most_rows)


def _companions(shape: tuple[int, ...], leads: int, *sizes: int) -> list[StoreFootprint]:
    return [StoreFootprint.planned(shape, leads, size, size, is_summary=False) for size in sizes]


def scoring_tiling(
    shape: tuple[int, ...],
    forecasts: Sequence[StoreFootprint],
    leads: int,
    checkpoints: int = 1,
    diagnostics: Collection[str] = (),
    regions: int = 3,
    thresholds: int = 2,
) -> Tiling:
    """There is a task for each start and tile. It takes one variable at a time."""
    companions = _companions(shape, leads, 2)  # the calibration's offset and scale
    if "design" in diagnostics:
        companions += _companions(shape, leads, checkpoints)
    if "lagged" in diagnostics:
        companions += _companions(shape, leads, LAGGED_MEMBERS)
    return _stored_tiling(shape, [*forecasts, *companions], case_bytes_per_cell(regions, thresholds))


def design_tiling(shape: tuple[int, ...], forecast: StoreFootprint, leads: int, checkpoints: int) -> Tiling:
    """There is a task for each variable, start and tile."""
    in_double_precision = 8 * (forecast.fields + 2 * checkpoints)
    return _stored_tiling(shape, [forecast, *_companions(shape, leads, 2, checkpoints)], in_double_precision)


def free_run_tiling(shape: tuple[int, ...], run: StoreFootprint) -> Tiling:
    """There is a task for each variable and tile."""
    return _stored_tiling(shape, [run], 4 * _TRUTH_FIELDS)


def spectrum_members(members: int) -> range:
    """The few members whose spectra are averaged."""
    return range(0, members, max(1, members // SPECTRUM_MEMBERS))


def spectra_tiling(
    grid: LatLonGrid, forecast: StoreFootprint, leads: int, checkpoints: int
) -> tuple[Tiling, int]:
    """The tiles from which a task puts a few whole fields together, and how many leads a task takes."""
    rows, columns = grid.shape
    fields = 3 + len(spectrum_members(forecast.fields))  # with the control, the mean and the truth
    lead_bytes = 4 * fields * rows * columns
    leads_at_once = min(leads, max(1, int(Settings().task_memory_bytes / (4 * lead_bytes))))
    if forecast.chunk.leads < leads_at_once < leads:
        leads_at_once -= leads_at_once % forecast.chunk.leads

    stored = [forecast, *_companions(grid.shape, leads, 2, checkpoints)]
    transform_bytes = table_bytes(grid) + 8 * fields * rows * exact_degrees(grid.shape)
    decoding_bytes = max(footprint.decoding_bytes(columns) for footprint in stored)
    other_bytes = leads_at_once * lead_bytes + transform_bytes + decoding_bytes
    bytes_per_cell = sum(footprint.bytes_per_cell for footprint in stored) + 8 * leads_at_once
    return fitted_tiling(grid.shape, bytes_per_cell, other_bytes, rows), leads_at_once
