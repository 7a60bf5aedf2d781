"""Plans an outlook: heat products from someone else's ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from heatcast.config import chosen
from heatcast.data.feeds.reader import Reader
from heatcast.data.preparing.records import climates_with_records
from heatcast.errors import UserError
from heatcast.sphere.regions import RegionSet
from heatcast.times import label
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import (
    plan_observed,
    plan_observed_in_feed,
    plan_outlook_climate,
)
from heatcast_pipelines.planning.inference import Opened
from heatcast_pipelines.planning.products import (
    area_box,
    check_alerts,
    check_products,
    check_temperatures,
    check_territory,
    with_limits,
)
from heatcast_pipelines.planning.sizing.results import ForecastSize
from heatcast_serving.outlook.members import ExternalEnsemble, planned_forecast
from heatcast_serving.products.definitions.layers import extremes_among
from heatcast_serving.products.definitions.notify import NotifyConfig
from heatcast_serving.products.delivery.notify import address_problems
from heatcast_serving.products.making.shortcomings import unavailable

# The keys that an outlook reads, by section. It has no use for the sections that are not here.
_READ_KEYS = {
    "data": {"sources", "names", "units", "label", "period", "harmonics"},
    "forecast": {"days", "region"},
}
_READ_WHOLE = ("name", "description", "products", "execution", "outlook", "notify")
_FOR_OUR_MODELS = ("event", "classifier")  # of `products`


@dataclass(frozen=True)
class OutlookPlan:
    ensemble: ExternalEnsemble
    size: ForecastSize  # its product set holds the settings, resolved
    climate: Opened | None  # to prepare
    observed: Opened | None
    notes: list[str]
    notify: NotifyConfig | None = None
    climate_store_uri: str | None = None  # of one that needs no preparing
    climate_kept_as: str | None = None  # the file that is to spare later runs the preparing


def check_outlook_settings(settings: Experiment) -> None:
    """Refuses what an outlook would ignore."""
    check_temperatures(settings)
    ignored = [f"products.{key}" for key in _FOR_OUR_MODELS if getattr(settings.products, key)]
    given, defaults = settings.model_dump(exclude=set(_READ_WHOLE)), Experiment().model_dump()
    for section, values in given.items():
        if isinstance(values, dict):
            changed = {key for key, value in values.items() if value != defaults[section].get(key)}
            ignored += [f"{section}.{key}" for key in sorted(changed - _READ_KEYS.get(section, set()))]
        elif values != defaults[section]:
            ignored.append(section)
    if ignored:
        raise UserError(
            f"An outlook has no use for {', '.join(ignored)}. It reads `products`, `notify`, forecast.region, "
            "forecast.days, and the keys of `data` that describe its climate."
        )


def plan_outlook(
    settings: Experiment, ensemble: ExternalEnsemble, observed_sources: Sequence[str], reader: Reader | None
) -> OutlookPlan:
    """With a reader, the days before the start come from its feed, unless they are given."""
    region = settings.forecast.region
    if region is None and settings.products.area:
        region = area_box(settings.products, ensemble.grid())
    ensemble = ensemble.within(region)
    planned, products = planned_forecast(ensemble), settings.products
    notes = [
        f"Outlook: {ensemble.data_kind} from {label(ensemble.start)} UTC, "
        f"{len(ensemble.members)} members, {planned.days} days"
    ]
    daily_values = ensemble.daily_values if products.daily_values == "auto" else products.daily_values
    if daily_values == "means" and not ensemble.daily_values:
        raise UserError(
            "products.daily_values is for one value a day, and this forecast has steps through the day."
        )
    products = with_limits(products, daily_values == "means", notes)
    check_alerts(products, ensemble.data_kind)
    RegionSet.of(products.regions, planned.grid)  # refuses a region that is unreadable or empty

    check_territory(products, planned.grid, notes)
    notes += address_problems(settings.notify)

    size = ForecastSize.of(planned, products)
    climate = plan_outlook_climate(settings.data, products, planned, notes) if settings.data.sources else None
    if climate:
        recipe, splits = climate.recipe, chosen(climate.recipe.splits)
        check_alerts(
            products, recipe.label or (climate.analysis.source.data_kind if climate.analysis else "")
        )
        years = (
            (splits.train[0].first.year, splits.test[-1].last.year) if climates_with_records(recipe) else None
        )
        climates = *recipe.daily, *extremes_among(recipe.variables, recipe.step_hours == 24)
        size = replace(size, product_set=replace(size.product_set, climates=climates, record_years=years))
    check_products(size.product_set)

    observed = None
    if observed_sources:
        data = settings.data.model_copy(update={"sources": tuple(observed_sources), "label": None})
        observed = plan_observed(
            data, products, planned.grid, ensemble.start, is_means=daily_values == "means"
        )
    elif reader:
        observed = plan_observed_in_feed(reader, planned.grid, ensemble.start, products)
    notes += [*unavailable(planned, size.product_set).values(), *filter(None, [ensemble.credit])]
    to_prepare = (climate.recipe, climate.analysis) if climate and climate.analysis else None
    saved = (climate.store_uri, climate.kept_as) if climate else (None, None)
    return OutlookPlan(ensemble, size, to_prepare, observed, notes, settings.notify, *saved)
