"""Sets the members' shares beside what happened in the validation period, for the fit of the chances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from heatcast.arrays import Array
from heatcast.heat.variables import warned_of
from heatcast.parallel import Mapper
from heatcast.sphere.tiles import bands
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.chances import binned_cases
from heatcast_serving.products.counting.chances import climate_chances, fit_name
from heatcast_serving.products.counting.counts import (
    Counts,
    add_counts,
    counted,
    layers_from_counts,
    outcomes_of,
)
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.member_days import Days
from heatcast_serving.products.counting.reduction import days_of
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.counting.weights import make_weights, read_weights
from heatcast_serving.products.definitions.config import ProductsConfig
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
        product_set = replace(ProductSet.of(request, self.config), variables=warned_of(request.store.targets))
        product_set = replace(product_set, variables=product_set.variables_with_climate)
        divided, weights_uri = (
            division(product_set, request.grid.shape, len(request.roster)),
            f"{scratch}/weights.zarr",
        )
        make_weights(request.grid, request.record, self.config, weights_uri, mapper)
        tasks = [
            (position, of_start, tile) for position, of_start in members.items() for tile in divided.tiles
        ]
        of_tile = partial(
            _tile_cases, request, product_set, divided, Territory.of(self.config, request.grid), weights_uri
        )
        totals: dict[str, Array] = {}
        for cases in mapper(of_tile, tasks, "chances", memory_bytes=divided.memory_bytes):
            add_counts(totals, cases)
        return {fit_name(self.config, name): cases for name, cases in totals.items()}


def _tile_cases(
    request: ForecastRequest,
    product_set: ProductSet,
    divided: Division,
    territory: Territory,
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
            product_set,
            request.grid,
            request.record,
            request.starts[position],
            band,
            narrowing=request.store.validation_narrowing,
            own_limits=territory.cell_limits(band),
        )
        counts = Counts()
        for block in bands(divided.members, divided.block):
            add_counts(counts, counted(local_climate, days_of(local_climate, members, block)))
        shares, climate = (
            layers_from_counts(product_set, counts, divided.members),
            climate_chances(local_climate),
        )
        outcomes = outcomes_of(local_climate, Days.observed(local_climate))
        for name in filter(product_set.is_calibrated, product_set.chances):
            add_counts(totals, {name: binned_cases(shares[name], climate[name], outcomes[name], land)})
    return totals
