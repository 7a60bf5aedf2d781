"""Says what a forecast's products lack: what cannot be made of it, and where it has gaps."""

from collections.abc import Mapping, Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.variables import describe
from heatcast.data.feeds.parameters import HIGHEST
from heatcast.errors import UserError
from heatcast.heat.variables import INDEX_FORMS
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.definitions.criteria import QUANTITIES
from heatcast_serving.products.definitions.days import LONGEST_STEP_HOURS
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.stored_forecast import StoredForecast

GAP_KEYS = (
    "gaps",
    "unknown_levels",
    "unknown_site_levels",
    "days_before",
)  # of the sentences that only the making brings
_NO_CLIMATE = (
    "There is no climate, so nothing says how unusual the heat is: no percentiles, hot days, heatwaves, excess heat "
    "or extreme forecast index. The levels follow absolute limits. --climate adds the rest."
)
_NO_DAYS_BEFORE = (
    "The days before the start are not known, so a spell of heat that is under way counts from the first day. "
    "--observed adds them."
)


def unavailable(forecast: StoredForecast, product_set: ProductSet) -> dict[str, str]:
    """Why each thing that the products lack cannot be made."""
    reasons = dict(forecast.unavailable)
    if not product_set.has_climate:
        reasons["climate"] = _NO_CLIMATE
    for name in product_set.variables if product_set.has_climate else ():
        if name not in product_set.variables_with_climate:
            reasons[f"{name}_climate"] = (
                f"The {describe(name).long_name} has only absolute limits: the climate lacks it."
            )
    if not product_set.has_nights:
        reasons["hot_night"] = "There are no hot nights: the forecast has one value a day."
    step_hours = product_set.longest_step_hours
    if step_hours > LONGEST_STEP_HOURS and not product_set.is_daily and HIGHEST not in product_set.extremes:
        reasons["steps"] = (
            f"Steps of {step_hours} hours are too far apart to find the day's high. Where no step falls in the "
            "afternoon, the highs are too low."
        )
    for index in product_set.config.wanted_indices:
        best, simple = INDEX_FORMS[index]
        if simple in product_set.variables:
            reasons[index] = (
                f"The forecast has no wind or no sunshine, so it gives the {describe(simple).long_name}."
            )
        elif best not in product_set.variables:
            reasons[index] = f"There is no {QUANTITIES[index]}: the forecast has no dewpoint (d2m)."
    for name, criterion in product_set.criteria.items():
        if lacks := dict.fromkeys(filter(None, map(product_set.lack_of, criterion.comparisons))):
            reasons[f"event_{name}"] = (
                f"The event {name} cannot be judged in full, since {' and '.join(lacks)}. "
                "Its chance is not known, except where its other conditions settle it."
            )
    rules = product_set.config.rules(has_climate=product_set.has_climate)
    if unmade := [rule.product for rule in rules if rule not in product_set.rules]:
        reasons["rules"] = f"No level is issued for {', '.join(unmade)}, which this forecast does not have."
    return reasons


def gap_sums(
    local_climate: LocalClimate, layers: Mapping[str, Array], members: int, is_inside: Array
) -> dict[str, Array]:
    """Counts of a band's cells and days within the area. Those of bands add up."""
    level, variables = layers["warning_level"][:, is_inside], local_climate.product_set.variables
    lacking = []
    for name in variables:
        is_missing = np.isnan(layers[f"{name}_median"][:, is_inside])
        lacking.append(
            [(~is_missing & (layers[f"{name}_members"][:, is_inside] < members)).sum(), is_missing.sum()]
        )
    return {
        "cell_days": np.array(level.size),
        "lacking": np.array(lacking),  # (variable, 2): with a value from only some members, and with none
        "unknown_levels": np.array(np.isnan(level).sum()),
        "known_before": np.array(np.isfinite(local_climate.highs_before["t2m"][-1]).sum()),
    }


def _share(count: Array, total: Array) -> str:
    return f"{int(count):,} of {int(total):,} cells and days"


def gaps_found(product_set: ProductSet, by_start: Sequence[Mapping[str, Array]]) -> dict[str, str]:
    """From the `gap_sums` of all starts. A forecast with no value at all is refused."""
    names = "cell_days", "lacking", "unknown_levels", "known_before"
    sums = {name: np.sum([of_start[name] for of_start in by_start], axis=0) for name in names}
    total, reasons, sentences = sums["cell_days"], {}, []
    for name, (left_out, missing) in zip(product_set.variables, sums["lacking"], strict=True):
        if name == "t2m" and missing == total:
            raise UserError(
                "The forecast has no value to warn from: in every cell, too many members lack t2m or have an "
                "impossible one. Check its units, or lower products.least_member_share."
            )
        what = describe(name).long_name
        if left_out:
            sentences.append(f"Members that lack the {what} are left out of {_share(left_out, total)}.")
        if missing:
            sentences.append(f"In {_share(missing, total)}, too few members or none have the {what}.")
    if sentences:
        reasons["gaps"] = " ".join(sentences)
    if sums["unknown_levels"]:
        reasons["unknown_levels"] = (
            f"The warning level is not known in {_share(sums['unknown_levels'], total)}."
        )
    if not sums["known_before"] and product_set.config.days_before > 1:
        reasons["days_before"] = _NO_DAYS_BEFORE
    return reasons


def site_gaps(levels: Sequence[Array]) -> dict[str, str]:
    """From each start's (day, site)."""
    is_unknown = np.isnan(levels)
    if not is_unknown.any():
        return {}
    share = f"{is_unknown.sum():,} of {is_unknown.size:,}"
    return {"unknown_site_levels": f"The level is not known on {share} days of the districts and places."}
