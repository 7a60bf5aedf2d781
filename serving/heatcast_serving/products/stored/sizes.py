"""How the products' work is divided to fit the memory budget, and how much they store. It needs no store."""

import math
from typing import NamedTuple

from heatcast.data.climate.lazy_fields import tile_cache_bytes
from heatcast.runtime.settings import Settings
from heatcast.sphere.tiles import bands, chunk_rows, rows_within
from heatcast_serving.products.definitions.layers import Layer, ProductSet

_CHUNK_CELLS = 12_000  # 8 rows at 0.25 degrees. A point query decodes one chunk of each layer
_LEAST_BLOCK, _LARGEST_BLOCK = 8, 64
_BACKGROUND_BYTES = 400  # a cell's 32 days before, and the days that stand for its year
_CLIMATE_BYTES = 500  # of one variable in one cell
_RANKING_BYTES = 12  # for each member: one day's highs, as they are read, picked and sorted
_FIELD_BYTES_IN_EXPORT = 120  # a cell of one day's GeoJSON or CSV

# Bytes for each value after compression, measured on ERA-Interim interpolated to 0.25 degrees with 8 members.
_PACKED_BYTES = {"zarr": 0.49, "netcdf": 0.56}
_UNPACKED_BYTES = 2.4  # a temperature or an index in single precision
_COUNTED_BYTES = 0.18  # chances and the like, which are zero in most cells
_LARGE_CITIES = 6000
_CSV_ROW_BYTES, _WARNED_SHARE = 130, 0.012


def packing_step(layer: Layer, shape: tuple[int, ...]) -> float | None:
    """What a layer is rounded to, if anything. Only grids finer than 1 degree are large enough to need it."""
    return _step(layer) if chunk_rows(shape) < shape[0] else None


def _step(layer: Layer) -> float | None:
    if layer.kind == "index":
        return 1 / 128
    return 1 / 16 if layer.units == "K" else None


def _fields(product_set: ProductSet, layer: Layer) -> int:
    return math.prod(layer.leading_shape(product_set.days))


class Division(NamedTuple):
    """A task writes one tile of one start. It works through it by bands of rows, and each by blocks of members."""

    tiles: tuple[range, ...]
    chunk_rows: int
    band_rows: int
    members: int
    block: int
    holds_highs: bool  # whether all members' daily highs fit, so that they are read only once
    memory_bytes: int


def _cell_bytes(product_set: ProductSet, members: int, block: int, holds_highs: bool) -> int:
    """What a band holds for each cell: what it keeps throughout, and the largest of its three steps."""
    days, variables, chances = product_set.days, len(product_set.variables), len(product_set.chances)
    kept = _BACKGROUND_BYTES + days * (20 + 24 * variables + 4 * chances)
    highs = 4 * days * variables * members if holds_highs else 0
    member_day = (
        4 * len(product_set.read_variables) * product_set.steps_per_day + 18 + chances + 4 * variables
    )
    if product_set.criteria:  # one condition's values, and the verdicts of all of them
        conditions = max(len(criterion.comparisons) for criterion in product_set.criteria.values())
        member_day += (20 + 6 * conditions) * (days + product_set.config.days_before) // days
    counting = days * (block * member_day + 4 * chances + 24)
    ranking = _layer_bytes(product_set) + _RANKING_BYTES * members
    verifying = _layer_bytes(product_set) + days * (member_day + 12 * chances + 60)
    return kept + max(highs + max(counting, ranking), verifying)


def site_bytes(product_set: ProductSet, members: int) -> int:
    """What a task holds for one district or place: all its members, summed in double precision."""
    return (
        _cell_bytes(product_set, members, members, holds_highs=True) + 32 * len(product_set.leads) * members
    )


def _layer_bytes(product_set: ProductSet) -> int:
    """Of one cell's finished layers."""
    return 4 * sum(_fields(product_set, layer) for layer in product_set.layers.values())


def division(product_set: ProductSet, shape: tuple[int, ...], members: int) -> Division:
    """Divide a start's work to fit HEATCAST_TASK_MEMORY_GB. One row with a few members is the least."""
    columns, budget, cache = shape[1], Settings().task_memory_bytes, tile_cache_bytes()
    chunk = min(
        rows_within(shape, 1, _CHUNK_CELLS), rows_within(shape, _layer_bytes(product_set), budget / 3)
    )
    chunk_bytes = (
        chunk * columns * _layer_bytes(product_set)
    )  # bands lower than a chunk are gathered into one
    left = budget - cache - chunk_bytes

    block = min(members, _LEAST_BLOCK)
    holds_highs = columns * _cell_bytes(product_set, members, block, holds_highs=True) <= left
    band = rows_within(shape, _cell_bytes(product_set, members, block, holds_highs), left)

    def band_bytes(block: int) -> int:
        return band * columns * _cell_bytes(product_set, members, block, holds_highs)

    while block < min(members, _LARGEST_BLOCK) and band_bytes(2 * block) <= left:
        block = min(members, 2 * block)
    cached_climate = min(cache, _CLIMATE_BYTES * len(product_set.variables) * math.prod(shape))
    memory = band_bytes(block) + cached_climate + (chunk_bytes if band < chunk else 0)
    return Division(bands(shape[0], max(band, chunk)), chunk, band, members, block, holds_highs, memory)


def _stored_bytes(
    product_set: ProductSet, shape: tuple[int, ...], layers: list[Layer], packed_bytes: float
) -> int:
    total = 0.0
    for layer in layers:
        unpacked_bytes = _UNPACKED_BYTES if _step(layer) else _COUNTED_BYTES
        each = packed_bytes if packing_step(layer, shape) else unpacked_bytes
        total += each * _fields(product_set, layer)
    return int(total * math.prod(shape))


def products_bytes(product_set: ProductSet, shape: tuple[int, ...], starts: int) -> int:
    """The rough size of products.zarr, after compression."""
    return starts * _stored_bytes(
        product_set, shape, list(product_set.layers.values()), _PACKED_BYTES["zarr"]
    )


def saved_layers_bytes(product_set: ProductSet, shape: tuple[int, ...], starts: int) -> int:
    """The rough size of what a summary saves for the products, after compression."""
    layers = [layer for layer in product_set.layers.values() if layer.needs_members]
    return starts * _stored_bytes(product_set, shape, layers, _PACKED_BYTES["zarr"])


def exports_bytes(product_set: ProductSet, shape: tuple[int, ...], starts: int) -> int:
    """The rough size of the exported files: NetCDF of every start, and tables of the latest."""
    netcdf = starts * _stored_bytes(
        product_set, shape, list(product_set.layers.values()), _PACKED_BYTES["netcdf"]
    )
    cell_days = min(starts, product_set.config.exported_starts) * product_set.days * math.prod(shape)
    city_days = min(starts, product_set.config.exported_starts) * product_set.days * _LARGE_CITIES
    return netcdf + city_days * _CSV_ROW_BYTES + int(cell_days * _WARNED_SHARE * _CSV_ROW_BYTES)


def export_memory_bytes(shape: tuple[int, ...], days: int) -> int:
    """An export task holds a few fields of one day, or all days of a layer on one band of rows."""
    return _FIELD_BYTES_IN_EXPORT * math.prod(shape) + 64 * days * chunk_rows(shape) * shape[1]
