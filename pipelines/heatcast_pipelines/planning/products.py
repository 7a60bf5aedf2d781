"""Fits the `products` section to the data, and checks its rules."""

from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError, suggestion
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.products.definitions.config import HEAT_VARIABLES, ProductsConfig, is_simulated


def check_warnings(products: ProductsConfig) -> None:
    known = products.probabilities(HEAT_VARIABLES)
    for rule in products.rules():
        if rule.product not in known or rule.level >= len(products.level_names):
            raise UserError(
                f"products.warnings: level {rule.level} needs a name in level_names, "
                f"and '{rule.product}' must be a product. {suggestion(rule.product, known)}"
            )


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
