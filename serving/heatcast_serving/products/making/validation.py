"""Sets the members' shares beside what happened in the validation period, for the fit of the chances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.sphere.tiles import bands
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.chances import binned_cases
from heatcast_serving.products.counting.chances import climate_chances
from heatcast_serving.products.counting.counts import Days, counted
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import add_counts, days_of
from heatcast_serving.products.counting.weights import make_weights, read_weights
from heatcast_serving.products.definitions.config import HEAT_VARIABLES, ProductsConfig
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.making.sources import bands_of
from heatcast_serving.products.stored.sizes import Division, division
from heatcast_serving.store.stored import StartMembers


@dataclass(frozen=True)
class HeatEvents:
    config: ProductsConfig

    def identity(self) -> object:
        return self.config.counts_identity()

    def cases(
        self, request: ForecastRequest, members: Mapping[int, StartMembers], scratch: str, mapper: Mapper
    ) -> dict[str, Array]:
        variables = tuple(name for name in HEAT_VARIABLES if name in request.store.targets)
        product_set = ProductSet.of(request, self.config)
        with_climate = tuple(
            name for name in variables if product_set.high_of(name) in request.store.recipe.daily
        )
        product_set = replace(product_set, variables=with_climate)
        divided, weights_uri = (
            division(product_set, request.grid.shape, len(request.roster)),
            f"{scratch}/weights.zarr",
        )
        make_weights(request.grid, request.record, self.config, weights_uri, mapper)
        tasks = [(position, own, tile) for position, own in members.items() for tile in divided.tiles]
        of_tile = partial(_tile_cases, request, product_set, divided, weights_uri)
        totals: dict[str, Array] = {}
        for cases in mapper(of_tile, tasks, "chances", memory_bytes=divided.memory_bytes):
            add_counts(totals, cases)
        return totals


def _tile_cases(
    request: ForecastRequest,
    product_set: ProductSet,
    divided: Division,
    weights_uri: str,
    task: tuple[int, StartMembers, range],
) -> dict[str, Array]:
    position, members, tile = task
    totals: dict[str, Array] = {}
    for band in bands_of(tile, divided.band_rows):
        land = read_weights(weights_uri, band).land
        if not land.any():
            continue
        local_climate = LocalClimate(
            product_set, request.grid, request.record, request.starts[position], band
        )
        counts, kept = dict[str, Array](), 0
        for block in bands(divided.members, divided.block):
            days = days_of(local_climate, members, block)
            is_finite = days.finite_members()
            add_counts(counts, counted(local_climate, days.only(is_finite)))
            kept += int(is_finite.sum())
        outcomes, climate = (
            counted(local_climate, Days.observed(local_climate)),
            climate_chances(local_climate),
        )
        for name in product_set.chances:
            shares = counts[name] / (kept or np.nan)
            add_counts(totals, {name: binned_cases(shares, climate[name], outcomes[name], land)})
    return totals
