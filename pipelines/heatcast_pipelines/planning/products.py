"""Fits the `products` section to the data, and checks its rules."""

from collections import Counter
from dataclasses import replace

from heatcast.data.canonical.variables import describe
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError, suggestion
from heatcast.heat.temperatures import require_kelvin
from heatcast.heat.variables import DANGER_KELVIN
from heatcast.sphere.area import area_shape, box_around, cell_degrees
from heatcast.sphere.coverage import outside_share
from heatcast.sphere.cropping import cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.products.counting.site_files import read_sites
from heatcast_serving.products.counting.territory import Territory
from heatcast_serving.products.definitions.config import ProductsConfig, is_simulated
from heatcast_serving.products.definitions.events import EVENTS
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.definitions.territory import contents_of


def check_temperatures(experiment: Experiment) -> None:
    """This needs nothing of the forecast, so it comes before anything is opened or fetched."""
    products = experiment.products
    for key in ("heatwave_floor_kelvin", "hot_night_kelvin", "dangerous_night_kelvin", "cooling_base_kelvin"):
        require_kelvin(f"products.{key}", getattr(products, key))
    for key, limits_by_name in _limits_by_key(products).items():
        for name, limits in limits_by_name.items():
            if name not in DANGER_KELVIN:
                raise UserError(
                    f"products.{key}: there are no products of '{name}'. {suggestion(name, DANGER_KELVIN)}"
                )
            require_kelvin(f"products.{key}.{name}", *limits)
    for name, limits in experiment.forecast.thresholds.items():
        require_kelvin(f"forecast.thresholds.{name}", *(limits if describe(name).units == "K" else ()))


def _limits_by_key(products: ProductsConfig) -> dict[str, dict[str, tuple[float, ...]]]:
    dangers = {name: (limit,) for name, limit in products.danger_kelvin.items()}
    return {"thresholds": products.thresholds, "danger_kelvin": {**dangers}}


def check_products(product_set: ProductSet) -> None:
    """Refuses a limit or a rule that was asked for and cannot be honoured."""
    products = product_set.config
    defaults = [_limits_by_key(config) for config in (ProductsConfig(), ProductsConfig().for_daily_means())]
    for key, limits_by_name in _limits_by_key(products).items():
        for name, limits in limits_by_name.items():
            if name not in product_set.variables and all(
                limits != default[key].get(name) for default in defaults
            ):
                raise UserError(
                    f"products.{key} has a limit for {name}, which this forecast does not give. Leave it out."
                )
    _check_events(product_set)
    for rule in products.rules(has_climate=product_set.has_climate):
        if rule.level >= len(products.level_names):
            raise UserError(f"products.warnings: level {rule.level} needs a name in products.level_names.")
        if rule.product in product_set.chances or products.warnings == "auto":
            continue
        if rule.product in EVENTS:
            lacking = product_set.lacks_for(EVENTS[rule.product])
            if lacking == ["a climate of 20 years"] and product_set.climates is None:
                continue  # it is not planned yet. The products say so if it turns out too short
            why = f"It needs {' and '.join(lacking)}."
        else:
            why = suggestion(rule.product, product_set.chances)
        raise UserError(f"products.warnings: '{rule.product}' must be a product of this forecast. {why}")


def _check_events(product_set: ProductSet) -> None:
    """An event that lacks only some of the forecast's quantities is judged as far as it can be."""
    products = product_set.config
    if product_set.climates is None and "heat_index" in product_set.variables:  # so it will have a dewpoint
        product_set = replace(product_set, variables=(*product_set.variables, *products.wanted_indices))
    for index in (index for index in products.indices if not product_set.variable_of(index)):
        raise UserError(
            f"products.indices: {index} needs the dewpoint (d2m), which this forecast does not give."
        )
    for name, criterion in product_set.criteria.items():
        lacks = {part: lack for part in criterion.comparisons if (lack := product_set.lack_of(part))}
        for part, lack in lacks.items():
            if product_set.variable_of(part.quantity):
                raise UserError(
                    f"products.events.{name} asks for {part}, but {lack}. "
                    "Give one with --climate, or use a fixed limit."
                )
            if len(lacks) == len(set(criterion.comparisons)):
                raise UserError(f"products.events.{name} asks for {part}, but {lack}.")


def area_box(products: ProductsConfig, grid: LatLonGrid, margin_degrees: float = 0.0) -> Box | None:
    """A box that holds the centre of every cell that the area touches."""
    if products.area is None:
        return None
    shape = area_shape(products.area)
    if outside_share(shape, grid) == 1:
        raise UserError(f"products.area lies outside the {grid}. Check its coordinates.")
    return box_around(shape, cell_degrees(grid) + margin_degrees)


def check_territory(products: ProductsConfig, grid: LatLonGrid, notes: list[str]) -> None:
    """Reads the service's files now, so that a mistake in one shows before anything is fetched or trained."""
    territory = Territory.of(products, grid)
    if source := products.population:
        contents_of(source.file)
        kind = "people for each square kilometre" if source.holds == "density" else "people in each cell"
        notes.append(f"Population: {source.file} is read as {kind}. products.population.holds changes that.")
    if kinds := Counter(site.kind for site in read_sites(products).sites):
        notes.append(
            f"Territory: {' and '.join(f'{count:,} {kind}' + 's' * (count > 1) for kind, count in kinds.items())}"
        )
    notes += territory.notes.values()
    if products.alerts.status == "Actual" and not products.alerts.web:
        notes.append("Set products.alerts.web: until then the alerts point to the map on this computer.")


def check_alerts(products: ProductsConfig, *data_kinds: str) -> None:
    for kind in data_kinds:
        if products.alerts.status == "Actual" and is_simulated(kind):
            raise UserError(
                f"products.alerts.status cannot be Actual, since the forecast rests on simulated data ({kind}). "
                "Leave it at Test."
            )


def holds_daily_means(recipe: DataConfig, analysis: Analysis) -> bool:
    """By what the source says of its t2m, or else by what the recipe asks for."""
    if not analysis.is_daily or "t2m" not in analysis.source.fields:
        return False
    statistic = analysis.source.fields["t2m"].pieces[0].statistic
    return (
        analysis.times_per_step > 1 or statistic == "mean" or (recipe.daily_mean and statistic != "maximum")
    )


def fitted_products(
    experiment: Experiment, recipe: DataConfig, analysis: Analysis, notes: list[str], *learnt_from: str
) -> Experiment:
    """`learnt_from` names any other data that the model was trained on."""
    products = experiment.products
    if not products.enabled:
        return experiment
    check_alerts(products, recipe.label or "", analysis.source.data_kind, *learnt_from)
    is_means = products.daily_values == "means" or (
        products.daily_values == "auto" and holds_daily_means(recipe, analysis)
    )
    region = experiment.forecast.region or area_box(products, analysis.grid)
    check_territory(products, cropped(analysis.grid, region).grid, notes)
    return experiment.with_("forecast", region=region).model_copy(
        update={"products": with_limits(products, analysis.is_daily and is_means, notes)}
    )


def with_limits(products: ProductsConfig, is_daily_means: bool, notes: list[str]) -> ProductsConfig:
    """With a number for every limit that follows the data."""
    if not is_daily_means:
        return products.with_fixed_limits()
    notes.append(
        "Heat limits: those for daily means. If the data holds daily highs, set products.daily_values."
    )
    return products.for_daily_means()
