"""Fits the `products` section to the data, and checks its rules."""

from heatcast.data.canonical.variables import describe
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError, suggestion
from heatcast.heat.temperatures import require_kelvin
from heatcast.heat.variables import DANGER_KELVIN
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.products.definitions.config import ProductsConfig, is_simulated
from heatcast_serving.products.definitions.events import EVENTS
from heatcast_serving.products.definitions.layers import ProductSet


def check_temperatures(experiment: Experiment) -> None:
    """This needs nothing of the forecast, so it comes before anything is opened or fetched."""
    products = experiment.products
    for key in ("heatwave_floor_kelvin", "hot_night_kelvin", "dangerous_night_kelvin"):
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
    return experiment.model_copy(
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
