"""Rolling skill over the latest scored days, and whether it has dropped."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.verify.intervals import IntervalEstimate, estimates
from heatcast.verify.scorer import REFERENCE_SYSTEM
from heatcast.verify.tally import Tally

DaySums = Mapping[str, Mapping[int, tuple[float, float, float, float]]]
_WEIGHT, _SQUARED_ERROR, _CRPS, _REFERENCE_CRPS = range(4)


def day_sums(tally: Tally) -> dict[str, dict[int, tuple[float, float, float, float]]]:
    """One start's weight, squared error, CRPS and reference CRPS, at each whole day whose truth is in."""
    result = {}
    for variable in tally.thresholds:
        if ("ensemble", variable) not in tally.sums:
            continue
        ensemble, reference = tally.sums["ensemble", variable], tally.sums[REFERENCE_SYSTEM, variable]
        columns = (
            ensemble["weight"],
            ensemble["squared_error"],
            ensemble["crps"],
            reference["crps"],
        )  # (start, lead, region)
        rows = np.column_stack([column[0, :, 0] for column in columns])
        result[variable] = {
            lead: tuple(row)
            for lead, row in zip(tally.lead_hours, rows.tolist(), strict=True)
            if row[_WEIGHT] and lead % 24 == 0
        }
    return result


class Rolling(NamedTuple):
    variable: str
    lead_hours: int
    days: int
    rmse: float
    skill: IntervalEstimate  # 1 - CRPS / that of the probabilistic climatology
    earlier: IntervalEstimate | None

    @property
    def has_dropped(self) -> bool:
        """Each period's skill lies outside the other's interval."""
        return bool(
            self.earlier and self.skill.value < self.earlier.low and self.skill.high < self.earlier.value
        )


def _skill(rows: Array) -> IntervalEstimate:
    """`rows` has one day's sums each."""

    def resampled(counts: Array) -> dict[str, Array]:
        return {"skill": 1 - (counts @ rows[:, _CRPS]) / (counts @ rows[:, _REFERENCE_CRPS])}

    return estimates(resampled, len(rows))["skill"]


def rolling_skill(scored: Mapping[date, DaySums], window_days: int) -> Iterator[Rolling]:
    """For each variable and lead, the skill of the latest days beside that of all the days before them."""
    rows_by_curve = defaultdict(list)
    for day in sorted(scored):
        for variable, by_lead in scored[day].items():
            for lead, row in by_lead.items():
                rows_by_curve[variable, lead].append(row)
    for (variable, lead), rows in sorted(rows_by_curve.items()):
        earlier, recent = np.array(rows[:-window_days]), np.array(rows[-window_days:])
        rmse = float(np.sqrt(recent[:, _SQUARED_ERROR].sum() / recent[:, _WEIGHT].sum()))
        before = _skill(earlier) if len(earlier) else None
        yield Rolling(variable, lead, len(recent), rmse, _skill(recent), before)
