"""The weight of each cell in the skill, in a long-lasting heatwave and in a region. They are made once, in a task."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely
import zarr

from heatcast.arrays import Array
from heatcast.heat.events import area_weights
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region
from heatcast.sphere.tiles import as_slice, chunk_rows
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.metadata import RegionPlace
from heatcast_serving.products.stored.layer_store import COMPRESSOR, read_stored
from heatcast_serving.products.stored.reading import REGION_SHARES

MASK_BYTES_PER_CELL = 80  # a few fields in double precision, and 16 samples of the coasts


class Weights(NamedTuple):
    land: Array  # (row, column): the area of land, or of all cells if there is none
    event: Array  # (region, row, column), each summing to 1 over the whole grid


def read_weights(uri: str, rows: range) -> Weights:
    array = zarr.open_array(storage.zarr_store(uri), mode="r", zarr_format=2)
    fields = read_stored(uri, array, (slice(None), as_slice(rows)))
    return Weights(fields[0], fields[1:])


def make_weights(
    grid: LatLonGrid,
    record: PreparedRecord | None,
    config: ProductsConfig,
    uri: str,
    mapper: Mapper,
    products_uri: str | None = None,
) -> dict[str, RegionPlace]:
    """Store the weights at `uri`, and the regions' shares in the products. Returns where each region is found."""
    rows, columns = grid.shape
    # The files are read here, because a worker on another machine may not see them.
    wanted = *config.regions, *(config.event.regions if config.event else ())
    shapes = {region: read_shape(region.geojson) for region in wanted if region.geojson}
    make = partial(_make, grid, record, config, shapes, products_uri)
    list(mapper(make, [uri], "regions", memory_bytes=MASK_BYTES_PER_CELL * rows * columns))
    return {
        region.name: RegionPlace(
            position=number, outside_share=0.0 if grid.is_global else region.outside_share(grid)
        )
        for number, region in enumerate(config.regions)
    }


def _create(uri: str, shape: tuple[int, ...], **options: Any) -> "zarr.Array[Any]":
    """An array (field, row, column). Chunks of zeros are stored too, so a missing one reads as NaN."""
    return zarr.create_array(
        storage.zarr_store(uri, read_only=False),
        shape=shape,
        chunks=(1, chunk_rows(shape[1:]), shape[2]),
        dtype="float64",
        fill_value=np.nan,
        compressors=COMPRESSOR,
        zarr_format=2,
        overwrite=True,
        **options,
    )


def _make(
    grid: LatLonGrid,
    record: PreparedRecord | None,
    config: ProductsConfig,
    shapes: dict[Region, shapely.Geometry],
    products_uri: str | None,
    uri: str,
) -> None:
    event = config.event
    land = Region(name="land", land=True).fraction(grid, record.land() if record else None)
    event_regions = event.regions if event else ()
    weights = _create(uri, (1 + len(event_regions), *grid.shape))
    weights[0] = grid.areas() * (land if land.any() else 1)
    for number, region in enumerate(event_regions, 1):
        weights[number] = area_weights(region, grid, region.fraction(grid, land, shape=shapes.get(region)))
    if products_uri is None or not config.regions:
        return

    attributes = {
        "long_name": "Share of each cell that lies in a region",
        "units": "1",
        "_ARRAY_DIMENSIONS": ["region", *grid.dims],
    }
    shares = _create(
        products_uri, (len(config.regions), *grid.shape), name=REGION_SHARES, attributes=attributes
    )
    for number, region in enumerate(config.regions):
        shares[number] = region.fraction(grid, land, shape=shapes.get(region)).round(4)
