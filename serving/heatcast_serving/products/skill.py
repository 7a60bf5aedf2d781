"""How well the products' probabilities verified: Brier skill against the local climate, by day."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.regions import Region
from heatcast.verify.intervals import estimates
from heatcast_serving.forecasters.baselines import Observed
from heatcast_serving.products.counting import Counter
from heatcast_serving.products.layers import Layer

# product -> value, ci_low and ci_high for each day, and whether the interval lies above zero
Skill = dict[str, dict[str, list[Any]]]


def _climatological_chance(counter: Counter, product: str) -> Array:
    """(day, *grid). For a product of several days it gives only the pattern, and the size is fitted."""
    record, ends = counter.record, counter.ends
    if product == "hot_night":
        return np.asarray(
            (record.climate("t2m_daily_min").distribution(ends) > counter.config.hot_night_kelvin).mean(
                axis=1
            )
        )
    if product == "excess_heat":
        return np.asarray(
            (record.climate("t2m_daily_mean").distribution(ends) > counter.annual_p95).mean(axis=1)
        )
    name, limit = counter.limits.get(product, counter.limits["hot_day"])
    return np.asarray((record.climate(f"{name}_daily_max").distribution(ends) > limit[:, None]).mean(axis=1))


def verification_sums(counter: Counter, layers: Mapping[str, Layer]) -> dict[str, Array]:
    """Over land, for each product: (4, day) with the Brier sum and the three sums behind the climate's."""
    request, observed = (
        counter.request,
        Counter(counter.request, counter.config, counter.record, counter.start),
    )
    observed.count_all(Observed(counter.record, observed.variables), 1)
    land = Region(name="land", land=True).fraction(request.grid, counter.record.land())
    weights, sums = request.grid.areas() * (land if land.any() else 1), {}
    for product, layer in layers.items():
        if layer.verified_by == product:
            outcome, chance = observed.counts[product], _climatological_chance(counter, product)
            terms = np.stack([(layer.values - outcome) ** 2, outcome, chance * outcome, chance**2])
            usable = observed.counts["members"] > 0 and np.isfinite(terms).all()
            sums[product] = (terms * weights).sum(axis=(2, 3)) if usable else np.zeros(terms.shape[:2])
    return sums


def skill_of(by_start: Sequence[Mapping[str, Array]]) -> Skill:
    stacked = {product: np.stack([sums[product] for sums in by_start]) for product in by_start[0]}

    @np.errstate(divide="ignore", invalid="ignore")
    def brier_skill(counts: Array) -> dict[str, Array]:
        result = {}
        for product, sums in stacked.items():
            brier, events, cross, square = np.moveaxis(np.tensordot(counts, sums, axes=1), 1, 0)
            # The climate's chances get the factor that suits these very cases best, which can only help the baseline.
            result[product] = 1 - brier / (events - np.where(square > 0, cross**2 / square, 0))
        return result

    def listed(values: Array) -> list[float | None]:
        return [round(float(value), 4) if np.isfinite(value) else None for value in values]

    return {
        product: {
            "value": listed(value),
            "ci_low": listed(low),
            "ci_high": listed(high),
            "verdict": list(map(verdict, value, low)),
        }
        for product, (value, low, high) in estimates(brier_skill, len(by_start)).items()
    }


def verdict(value: float, low: float) -> str:
    if not (np.isfinite(value) and np.isfinite(low)):
        return "not verified"
    return "skilful" if low > 0 else "no skill over climatology"
