"""Plans an outlook: heat products from someone else's ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from heatcast.data.feeds.reader import Reader
from heatcast.data.preparing.records import climates_with_records
from heatcast.errors import UserError
from heatcast.sphere.regions import RegionSet
from heatcast.times import label, year_of
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import plan_climate, plan_observed, plan_observed_in_feed
from heatcast_pipelines.planning.inference import Opened
from heatcast_pipelines.planning.products import check_alerts, check_products, check_temperatures, with_limits
from heatcast_pipelines.planning.sizing.results import ForecastSize
from heatcast_serving.outlook.members import ExternalEnsemble, planned_forecast
from heatcast_serving.products.making.shortcomings import unavailable

# The keys that an outlook reads, by section. It has no use for the sections that are not here.
_READ_KEYS = {
    "data": {"sources", "names", "units", "label", "period", "harmonics"},
    "forecast": {"days", "region"},
}
_READ_WHOLE = ("name", "description", "products", "execution")
_FOR_OUR_MODELS = ("event", "classifier")  # of `products`


@dataclass(frozen=True)
class OutlookPlan:
    ensemble: ExternalEnsemble
    size: ForecastSize  # its product set holds the settings, resolved
    climate: Opened | None
    observed: Opened | None
    notes: list[str]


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
            f"An outlook has no use for {', '.join(ignored)}. It reads `products`, forecast.region, forecast.days, "
            "and the keys of `data` that describe its climate."
        )


def plan_outlook(
    settings: Experiment, ensemble: ExternalEnsemble, observed_sources: Sequence[str], reader: Reader | None
) -> OutlookPlan:
    """With a reader, the days before the start come from its feed, unless they are given."""
    ensemble = ensemble.within(settings.forecast.region)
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

    size = ForecastSize.of(planned, products)
    climate = plan_climate(settings.data, products, planned, notes) if settings.data.sources else None
    if climate:
        recipe, analysis = climate
        check_alerts(products, recipe.label or analysis.source.data_kind)
        first, last = year_of(analysis.times[[0, -1]]).tolist()
        years = (first, last) if climates_with_records(recipe) else None
        size = replace(size, product_set=replace(size.product_set, climates=recipe.daily, record_years=years))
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
    return OutlookPlan(ensemble, size, climate, observed, notes)
