"""Rolling skill over the latest scored days, and whether it has dropped."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.verify.intervals import Estimate, estimates
from heatcast.verify.scorer import REFERENCE_SYSTEM
from heatcast.verify.tally import Tally

DaySums = Mapping[str, Mapping[int, tuple[float, float, float, float]]]


def day_sums(tally: Tally) -> dict[str, dict[int, tuple[float, float, float, float]]]:
    """Of one start, at the whole days whose truth is in."""
    result = {}
    for variable in tally.thresholds:
        if ("ensemble", variable) in tally.sums:
            own, reference = tally.sums["ensemble", variable], tally.sums[REFERENCE_SYSTEM, variable]
            rows = np.stack([own["weight"], own["squared_error"], own["crps"], reference["crps"]], axis=-1)[
                0, :, 0
            ]
            result[variable] = {
                lead: tuple(row)
                for lead, row in zip(tally.lead_hours, rows.tolist(), strict=True)
                if row[0] and lead % 24 == 0
            }
    return result


class Rolling(NamedTuple):
    variable: str
    lead_hours: int
    days: int
    rmse: float
    skill: Estimate  # 1 - CRPS / that of the probabilistic climatology
    earlier: Estimate | None

    @property
    def has_dropped(self) -> bool:
        """Each period's skill lies outside the other's interval."""
        return bool(
            self.earlier and self.skill.value < self.earlier.low and self.skill.high < self.earlier.value
        )


def _skill(rows: Array) -> Estimate:
    return estimates(lambda counts: {"skill": 1 - (counts @ rows[:, 2]) / (counts @ rows[:, 3])}, len(rows))[
        "skill"
    ]


def rolling_skill(scored: Mapping[date, DaySums], window_days: int) -> Iterator[Rolling]:
    curves = {
        (variable, lead) for sums in scored.values() for variable, by_lead in sums.items() for lead in by_lead
    }
    for variable, lead in sorted(curves):
        rows = np.array(
            [sums[variable][lead] for _, sums in sorted(scored.items()) if lead in sums.get(variable, {})]
        )
        earlier, recent = rows[:-window_days], rows[-window_days:]
        rmse = float(np.sqrt(recent[:, 1].sum() / recent[:, 0].sum()))
        yield Rolling(
            variable, lead, len(recent), rmse, _skill(recent), _skill(earlier) if len(earlier) else None
        )
