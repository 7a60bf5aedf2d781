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
from heatcast_serving.outlook.members import Offer, WithHeatIndex
from heatcast_serving.products.counting.background import Background
from heatcast_serving.products.counting.reduction import Reduced, reduce_members
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import OWN_HIGHS, Scope
from heatcast_serving.products.making.tiles import Work
from heatcast_serving.products.stored.sizes import division
from heatcast_serving.store.forecast_store import Frame, open_forecast
from heatcast_serving.store.stored import StoredMembers, StoredStart

_NO_CLIMATE = (
    "There is no climate, so nothing says how unusual the heat is: no percentiles, hot days, heatwaves, excess heat "
    "or extreme forecast index. The levels follow absolute limits. --climate adds the rest."
)
_FARTHEST_SEASON_DAYS = 30


def scope_for(offer: Offer, config: ProductsConfig, climate_uri: str | None) -> tuple[Scope, dict[str, str]]:
    """What can be made of this ensemble and this climate, and the reasons for what cannot."""
    unavailable = dict(offer.unavailable)
    variables: tuple[str, ...] = ("t2m", "heat_index") if "d2m" in offer.variables else ("t2m",)
    climates: tuple[str, ...] = ()
    if climate_uri is None:
        unavailable["climate"] = _NO_CLIMATE
    else:
        store = shared_store(climate_uri)
        climates = store.recipe.daily
        if "heat_index" in variables and "heat_index" not in store.targets:
            variables = ("t2m",)
            unavailable["heat_index"] = "There is no heat index: the climate has no dewpoint (d2m)."
        start = np.array([offer.start], dtype="datetime64[ns]")
        if store.climate(climates[0], "source").days_outside(start)[0] > _FARTHEST_SEASON_DAYS:
            raise UserError("The climate does not hold the season of this forecast. Give one that does.")
    if offer.steps_per_day == 1:
        unavailable["hot_night"] = "There are no hot nights: the forecast has one value a day."
    scope = Scope(
        config.model_copy(update={"event": None}),
        variables,
        offer.days,
        offer.steps_per_day,
        climates=climates,
        holds_start=offer.lead_hours[0] == 0,
        has_own_extremes=OWN_HIGHS in offer.variables,
    )
    if unmade := [
        rule.product for rule in config.rules(has_climate=scope.has_climate) if rule not in scope.rules
    ]:
        unavailable["rules"] = (
            f"No level is issued for {', '.join(unmade)}, which this outlook does not have."
        )
    return scope, unavailable


def outlook_products(
    offer: Offer, forecast_uri: str, scope: Scope, unavailable: dict[str, str], climate_uri: str | None
) -> str:
    """Make the products of stored members, or find them done. Returns their URI."""
    stage = Stage.keyed("products", FORECAST_FORMAT, scope.config.identity(), forecast_uri, climate_uri)

    def build() -> None:
        grid = LatLonGrid.of(open_forecast(forecast_uri))
        RegionSet.of(scope.config.regions, grid)  # refuses a region that is unreadable or empty
        attrs = offer.attrs() | {"title": f"heatcast heat products from {offer.data_kind}"}
        starts, days = np.array([offer.start], dtype="datetime64[ns]"), range(24, 24 * offer.days + 1, 24)
        members = WithHeatIndex(StoredStart(forecast_uri, 0, StoredMembers(forecast_uri, ["t2m"]).chunk))
        divided = division(scope, grid.shape, len(offer.members))

        def reduce(background: Background, event_weights: Array) -> Reduced:
            reduced = reduce_members(background, members, divided, event_weights)
            return _with_own_numbers(reduced, offer, scope)

        record = PreparedRecord(climate_uri) if climate_uri else None
        work = Work(
            stage.uri, Frame(starts, list(days), grid, attrs), scope, divided, record, lambda _: reduce
        )
        described, _ = work.write_all(thread_map)
        work.finish(json.dumps(described | {"skill": {}, "unavailable": unavailable, "long_lasting": []}))

    stage.run(build, "products")
    return f"{stage.uri}/products.zarr"


def _with_own_numbers(reduced: Reduced, offer: Offer, scope: Scope) -> Reduced:
    """The worst member goes by its provider's number, which is not its position where some are missing."""
    numbers = np.array([*offer.members, -1], dtype=np.float32)
    names = [f"{name}_worst_member" for name in scope.variables]
    renumbered = {name: numbers[reduced.layers[name].astype(int)] for name in names}
    return reduced._replace(layers=reduced.layers | renumbered)
