"""The products of an outlook, by the same code as those of our own ensembles."""

import json

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import shared_store
from heatcast.data.source import FORECAST_FORMAT
from heatcast.errors import UserError
from heatcast.parallel import thread_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import RegionSet
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.outlook.members import ExternalEnsemble, WithHeatIndex
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import OWN_HIGHS, ProductSet
from heatcast_serving.products.making.tiles import TileWriter
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.store.forecast_store import Frame, open_forecast
from heatcast_serving.store.stored import StoredMembers, StoredStart

_NO_CLIMATE = (
    "There is no climate, so nothing says how unusual the heat is: no percentiles, hot days, heatwaves, excess heat "
    "or extreme forecast index. The levels follow absolute limits. --climate adds the rest."
)
_FARTHEST_SEASON_DAYS = 30


def scope_for(
    ensemble: ExternalEnsemble, config: ProductsConfig, climate_uri: str | None
) -> tuple[ProductSet, dict[str, str]]:
    """What can be made of this ensemble and this climate, and the reasons for what cannot."""
    unavailable = dict(ensemble.unavailable)
    variables: tuple[str, ...] = ("t2m", "heat_index") if "d2m" in ensemble.variables else ("t2m",)
    climates: tuple[str, ...] = ()
    if climate_uri is None:
        unavailable["climate"] = _NO_CLIMATE
    else:
        store = shared_store(climate_uri)
        climates = store.recipe.daily
        if "heat_index" in variables and "heat_index" not in store.targets:
            variables = ("t2m",)
            unavailable["heat_index"] = "There is no heat index: the climate has no dewpoint (d2m)."
        start = np.array([ensemble.start], dtype="datetime64[ns]")
        if store.climate(climates[0], "source").days_outside(start)[0] > _FARTHEST_SEASON_DAYS:
            raise UserError("The climate does not hold the season of this forecast. Give one that does.")
    if ensemble.steps_per_day == 1:
        unavailable["hot_night"] = "There are no hot nights: the forecast has one value a day."
    product_set = ProductSet(
        config.model_copy(update={"event": None}),
        variables,
        ensemble.days,
        ensemble.steps_per_day,
        climates=climates,
        holds_start=ensemble.lead_hours[0] == 0,
        has_own_extremes=OWN_HIGHS in ensemble.variables,
    )
    if unmade := [
        rule.product
        for rule in config.rules(has_climate=product_set.has_climate)
        if rule not in product_set.rules
    ]:
        unavailable["rules"] = (
            f"No level is issued for {', '.join(unmade)}, which this outlook does not have."
        )
    return product_set, unavailable


def outlook_products(
    ensemble: ExternalEnsemble,
    forecast_uri: str,
    product_set: ProductSet,
    unavailable: dict[str, str],
    climate_uri: str | None,
) -> str:
    """Make the products of stored members, or find them done. Returns their URI."""
    stage = Stage.keyed("products", FORECAST_FORMAT, product_set.config.identity(), forecast_uri, climate_uri)

    def build() -> None:
        grid = LatLonGrid.of(open_forecast(forecast_uri))
        RegionSet.of(product_set.config.regions, grid)  # refuses a region that is unreadable or empty
        attrs = ensemble.attrs() | {"title": f"heatcast heat products from {ensemble.data_kind}"}
        starts, days = (
            np.array([ensemble.start], dtype="datetime64[ns]"),
            range(24, 24 * ensemble.days + 1, 24),
        )
        members = WithHeatIndex(StoredStart(forecast_uri, 0, StoredMembers(forecast_uri, ["t2m"]).chunk))
        divided = division(product_set, grid.shape, len(ensemble.members))

        def reduce(local_climate: LocalClimate, event_weights: Array) -> Reduced:
            reduced = reduce_members(local_climate, members, divided, event_weights)
            return _with_own_numbers(reduced, ensemble, product_set)

        record = PreparedRecord(climate_uri) if climate_uri else None
        work = TileWriter(
            stage.uri, Frame(starts, list(days), grid, attrs), product_set, divided, record, lambda _: reduce
        )
        described, _ = work.write_all(thread_map)
        work.finish(json.dumps(described | {"skill": {}, "unavailable": unavailable, "long_lasting": []}))

    stage.run(build, "products")
    return f"{stage.uri}/products.zarr"


def _with_own_numbers(reduced: Reduced, ensemble: ExternalEnsemble, product_set: ProductSet) -> Reduced:
    """The worst member goes by its provider's number, which is not its position where some are missing."""
    numbers = np.array([*ensemble.members, -1], dtype=np.float32)
    names = [f"{name}_worst_member" for name in product_set.variables]
    renumbered = {name: numbers[reduced.layers[name].astype(int)] for name in names}
    return reduced._replace(layers=reduced.layers | renumbered)
