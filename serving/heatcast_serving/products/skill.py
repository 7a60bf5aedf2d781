"""How well the products' probabilities verified: Brier skill against the local climate, by day."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.config import fingerprint
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.times import hours
from heatcast.verify.intervals import estimates
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.background import Background
from heatcast_serving.products.config import ProductsConfig
from heatcast_serving.products.counting import Days, counted
from heatcast_serving.products.kernels import chance_above

# product -> value, ci_low and ci_high for each day, and whether the interval lies above zero
Skill = dict[str, dict[str, list[Any]]]

_FEWEST_STARTS_TO_VERIFY = 4
_SETTINGS_BESIDE_EVENTS = {"warnings", "level_names", "regions", "event", "classifier", "exported_starts"}


def _climatological_chance(background: Background, product: str) -> Array:
    """(day, row, column). For a product of several days it gives only the pattern, and the size is fitted."""
    if product == "hot_night":
        return chance_above(
            background.distribution("t2m_daily_min"), background.scope.config.hot_night_kelvin
        )
    if product == "excess_heat":
        return chance_above(background.distribution("t2m_daily_mean"), background.annual_p95)
    name, limit = background.limits.get(product, background.limits["hot_day"])
    return chance_above(background.usual_highs[name], limit)


def verification_sums(background: Background, layers: Mapping[str, Array], weights: Array) -> Array:
    """(product, 4, day): the weighted Brier sum, and the three sums behind the climate's.

    The sums of tiles add up. They are NaN if the truth is not whole.
    """
    scope = background.scope
    steps = np.arange(1, scope.days * scope.steps_per_day + 1)
    times = background.start + hours(24 // scope.steps_per_day * steps)
    truth = Days.of(
        {name: background.record.observed(name, times)[:, None] for name in scope.variables}, scope.days
    )
    sums = np.full((len(scope.chances), 4, scope.days), np.nan)
    if not truth.finite_members().all():
        return sums
    outcomes = counted(background, truth)
    for own, product in zip(sums, scope.chances, strict=True):
        outcome, chance = outcomes[product], _climatological_chance(background, product)
        error = layers[product] - outcome
        for term, pair in enumerate(
            [(error, error), (outcome, outcome), (chance, outcome), (chance, chance)]
        ):
            own[term] = np.multiply(*pair).reshape(scope.days, -1) @ weights.ravel()
    return sums


def known_skill(
    request: ForecastRequest, config: ProductsConfig, sums: Sequence[Mapping[str, Array]]
) -> Skill:
    """The skill of this ensemble's largest run on its test period, which may be the one with these sums by start."""
    events = config.model_dump(exclude=_SETTINGS_BESIDE_EVENTS)
    key = fingerprint(request.ensemble.identity(), events, request.config.region)
    uri = f"{Settings().storage_root}/skill/{key}.json"
    known: dict[str, Any] = storage.read_json(uri) if storage.exists(uri) else {"cases": 0, "skill": {}}
    cases = len(sums) * request.config.days
    if len(sums) >= _FEWEST_STARTS_TO_VERIFY and cases >= known["cases"]:
        known = {"cases": cases, "skill": skill_of(sums)}
        storage.write_json(uri, known)
    skill: Skill = known["skill"]
    return skill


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
