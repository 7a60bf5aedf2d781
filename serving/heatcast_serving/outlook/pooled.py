"""Several ensembles as one, each with its weight."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from heatcast.arrays import Array
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.times import label
from heatcast_serving.calibration.pooling import pooled_members
from heatcast_serving.outlook.members import ExternalEnsemble

_SINCE_THE_STEP_BEFORE = {HIGHEST: np.maximum, LOWEST: np.minimum}


def _common_leads(ensembles: Sequence[ExternalEnsemble]) -> list[int]:
    first = ensembles[0]
    for other in ensembles[1:]:
        pair = f"{first.data_kind} and {other.data_kind}"
        if other.start != first.start:
            raise UserError(
                f"{pair} start at {label(first.start)} and {label(other.start)}. Give a --start that both have."
            )
        if other.daily_values != first.daily_values:
            kinds = " and ".join(
                f"daily {one.daily_values}" if one.daily_values else "steps" for one in (first, other)
            )
            raise UserError(f"{pair} hold {kinds}, which cannot be counted together.")
    leads = sorted(set.intersection(*(set(ensemble.lead_hours) for ensemble in ensembles)))
    if not leads or (leads[-1] < 24 and not first.daily_values):
        raise UserError("The ensembles' lead times have no whole day in common.")
    return leads


def pooled_ensemble(ensembles: Sequence[ExternalEnsemble], weights: Sequence[float] = ()) -> ExternalEnsemble:
    """On the first one's grid, with the leads and the variables that all have. By default each weighs the same."""
    first, *others = ensembles
    if not others:
        return first
    leads = _common_leads(ensembles)
    variables = tuple(name for name in first.variables if all(name in other.variables for other in others))
    everyone = [(ensemble, member) for ensemble in ensembles for member in ensemble.members]
    chosen = [
        everyone[at] for at in pooled_members([len(ensemble.members) for ensemble in ensembles], weights)
    ]
    grid = lru_cache(first.grid)

    def read(variable: str, lead: int, number: int) -> tuple[LatLonGrid, Array]:
        (ensemble, member), steps = chosen[number], [lead]
        if variable in _SINCE_THE_STEP_BEFORE:  # an ensemble with finer steps has several since then
            before = max((earlier for earlier in leads if earlier < lead), default=0)
            steps = [step for step in ensemble.lead_hours if before < step <= lead] or steps
        grids, fields = zip(*(ensemble.read(variable, step, member) for step in steps), strict=True)
        on_grid = [remapper(origin, grid())(field) for origin, field in zip(grids, fields, strict=True)]
        return grid(), reduce(_SINCE_THE_STEP_BEFORE.get(variable, np.maximum), on_grid)

    def fetch() -> None:
        for ensemble in ensembles:
            ensemble.fetch()

    shares = [sum(ensemble is one for one, _ in chosen) / len(chosen) for ensemble in ensembles]
    parts = (
        f"{one.data_kind} ({len(one.members)} members) {share:.0%}"
        for one, share in zip(ensembles, shares, strict=True)
    )
    unavailable = {
        "pool": f"The chances weigh {' and '.join(parts)}. Members are repeated where that needs it."
    }
    for ensemble in ensembles:
        for key, sentence in ensemble.unavailable.items():
            unavailable[key] = f"{unavailable.get(key, '')} {ensemble.data_kind}: {sentence}".strip()
    if dropped := sorted({name for ensemble in ensembles for name in ensemble.variables} - set(variables)):
        unavailable["pool"] += f" Not all of them have {', '.join(dropped)}, so the pool has none."
    return ExternalEnsemble(
        "-".join(dict.fromkeys(ensemble.name for ensemble in ensembles)) + "-pool",
        " with ".join(ensemble.data_kind for ensemble in ensembles),
        ([(one.identity, one.members, one.lead_hours) for one in ensembles], shares),
        first.start,
        leads,
        list(range(len(chosen))),
        variables,
        read,
        fetch,
        " ".join(dict.fromkeys(filter(None, (ensemble.credit for ensemble in ensembles)))) or None,
        unavailable,
        first.daily_values,
    )
