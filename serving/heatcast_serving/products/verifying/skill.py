"""How well the products' probabilities verified: Brier skill against the local climate, by day."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.runtime.settings import Settings
from heatcast.verify.intervals import estimates
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.verifying.verification import listed
from heatcast_serving.stored_forecast import StoredForecast

# product -> value, ci_low and ci_high for each day, and whether the interval lies above zero
Skill = dict[str, dict[str, list[Any]]]

FEWEST_STARTS_TO_VERIFY = 4


def brier_sums(
    chances: Mapping[str, Array], climate: Mapping[str, Array], outcomes: Mapping[str, Array], weights: Array
) -> Array:
    """(product, 4, day): the weighted Brier sum, and the three sums behind the climate's. Those of tiles add up."""
    sums = []
    for product, chance in chances.items():
        is_known = np.isfinite(outcomes[product] + chance + climate[product])
        outcome, usual = (np.where(is_known, by_product[product], 0) for by_product in (outcomes, climate))
        error = np.where(is_known, chance, 0) - outcome
        pairs = (error, error), (outcome, outcome), (usual, outcome), (usual, usual)
        sums.append([np.multiply(*pair).reshape(len(chance), -1) @ weights.ravel() for pair in pairs])
    return np.array(sums)


def known_skill(
    forecast: StoredForecast, config: ProductsConfig, sums: Sequence[Mapping[str, Array]]
) -> Skill:
    """The skill of this ensemble's largest run on its test period, which may be the one with these sums by start."""
    if (
        run := forecast.engine_run
    ) is None:  # only a registered ensemble is the same from one forecast to the next
        return {}
    events = config.model_copy(update={"event": None}).counts_identity()
    key = lasting_fingerprint(run.ensemble.identity(), run.ensemble.chances, events, run.config.region)
    uri = f"{Settings().storage_root}/skill/{key}.json"
    known: dict[str, Any] = storage.read_json(uri) if storage.exists(uri) else {"cases": 0, "skill": {}}
    cases = len(sums) * forecast.days
    if len(sums) >= FEWEST_STARTS_TO_VERIFY and cases >= known["cases"]:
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
