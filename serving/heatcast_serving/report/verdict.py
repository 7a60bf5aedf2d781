"""What the scores come to: a few sentences, and a scorecard in per cent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from heatcast.data.canonical.variables import describe
from heatcast.heat.variables import DERIVED_HEAT
from heatcast.verify.table import select
from heatcast.verify.tally import Tally
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.layout import NOT_KNOWN, Cell, Table

HEAT_VARIABLES = ("t2m", "tasmax", *DERIVED_HEAT)
SCORECARD_DAYS = (1, 2, 3, 4, 5, 7, 10, 14, 21, 28)
_CLIMATE = "climatology_probabilistic"
_BASELINES = {"persistence": "persistence", "climatology": "the normal", _CLIMATE: "the climate"}
_SCORECARD = (
    ("rmse", "persistence"),
    ("rmse", "climatology"),
    ("crps", _CLIMATE),
    ("crps_fair", _CLIMATE),
    ("twcrps", _CLIMATE),
    ("twcrps_fair", _CLIMATE),
)
_GOOD_SPREAD = (0.9, 1.1)  # of the spread-error ratio


def highest_thresholds(tally: Tally) -> dict[str, str | None]:
    """By variable, those of heat first."""
    ordered = sorted(tally.thresholds.items(), key=lambda pair: pair[0] not in HEAT_VARIABLES)
    return {variable: limits[-1].label if limits else None for variable, limits in ordered}


def _change_cell(change: float, low: float, high: float) -> Cell:
    kind = "better" if high < 0 else "worse" if low > 0 else "number"
    return Cell(f"{change:+.1%}", kind, change, low, high)


def relative_changes(
    scores: pd.DataFrame,
    paired: pd.DataFrame,
    system: str,
    other: str,
    variable: str,
    metric: str,
    threshold: str | None,
) -> dict[int, Cell]:
    """By lead in hours, for a score of which less is better. A cell is marked where its interval excludes zero."""
    base = select(scores, other, variable, metric, threshold=threshold)
    by_lead = dict(zip(base["lead_hours"], base["value"], strict=True))
    differences = select(paired, f"{system} - {other}", variable, metric, threshold=threshold)
    return {
        row.lead_hours: _change_cell(row.value / size, row.ci_low / size, row.ci_high / size)
        for row in differences.itertuples()
        if (size := by_lead.get(row.lead_hours, 0)) > 0
    }


def _spans(leads: Sequence[int], chosen: Sequence[int]) -> str:
    """Some of the leads in words."""
    if len(chosen) == 1:
        return f"at {in_days(chosen[0])}"
    if len(chosen) == len(leads):
        return f"at every lead, up to {in_days(leads[-1])}"
    if list(chosen) == list(leads[: len(chosen)]):
        return f"up to {in_days(chosen[-1])}"
    if list(chosen) == list(leads[-len(chosen) :]):
        return f"from {in_days(chosen[0])} on"
    return f"at {len(chosen)} of {len(leads)} leads"


def standing(cells: Mapping[int, Cell], other: str) -> str:
    """Words that follow a system's name and say how it stands against another, from its cells by lead in hours."""
    leads = list(cells)
    parts = [
        f"{kind} than {other} {_spans(leads, chosen)}"
        for kind in ("better", "worse")
        if (chosen := [lead for lead in leads if cells[lead].kind == kind])
    ]
    return f"is {', and '.join(parts)}" if parts else f"cannot be told apart from {other}"


@dataclass(frozen=True)
class Verdict:
    scores: pd.DataFrame
    paired: pd.DataFrame  # the ensemble's differences from each baseline
    tails: Mapping[str, str | None]  # each variable's highest threshold. The main variable comes first

    def _changes(self, variable: str, metric: str, baseline: str) -> dict[int, Cell]:
        threshold = self.tails[variable] if metric.startswith("twcrps") else None
        return relative_changes(self.scores, self.paired, "ensemble", baseline, variable, metric, threshold)

    def scorecard(self, leads: Sequence[int]) -> Table:
        rows = []
        for variable, tail in self.tails.items():
            names = {"rmse": "RMSE", "crps": "CRPS", "twcrps": f"twCRPS above {tail}"}
            for metric, baseline in _SCORECARD:
                name = ("fair " if metric.endswith("_fair") else "") + names[metric.removesuffix("_fair")]
                if changes := self._changes(variable, metric, baseline):
                    cells = [changes.get(lead, NOT_KNOWN) for lead in leads]
                    rows.append((f"{variable}: {name}, against {_BASELINES[baseline]}", cells))
        reading = (
            "Over the whole domain; negative is better. A cell is bold, and blue for better or pink for worse, where "
            "the 95% interval of the paired difference excludes zero. A fair score is that of unlimited members."
        )
        head = ["Score", *map(in_days, leads)]
        return Table("The ensemble's scores against the baselines'", reading, head, rows)

    def sentences(self) -> Iterator[str]:
        variable, tail = next(iter(self.tails.items()))
        if crps := self._changes(variable, "crps", _CLIMATE):
            yield f"The forecast of {describe(variable).long_name} {standing(crps, 'the climate')}."
            ends = (f"{crps[lead].text} at {in_days(lead)}" for lead in sorted({min(crps), max(crps)}))
            yield f"Its error (CRPS) differs from the climate's by {' and '.join(ends)}."
        if rmse := self._changes(variable, "rmse", "persistence"):
            yield f"The members' mean {standing(rmse, 'persistence')}."
        if twcrps := self._changes(variable, "twcrps", _CLIMATE):
            yield f"In the upper tail (twCRPS above {tail}), the forecast {standing(twcrps, 'the climate')}."
        ratios = select(self.scores, "ensemble", variable, "spread_error_ratio")["value"]
        if len(ratios):
            yield f"The spread is {_spread_in_words(ratios)}: {ratios.min():.2f} to {ratios.max():.2f} times the error."


def _spread_in_words(ratios: pd.Series) -> str:
    is_small, is_large = ratios < _GOOD_SPREAD[0], ratios > _GOOD_SPREAD[1]
    faults = [
        fault if is_so.all() else f"{fault} at some leads"
        for fault, is_so in (("too small", is_small), ("too large", is_large))
        if is_so.any()
    ]
    return " and ".join(faults) or "about right"


def warning_sentences(products: Products) -> Iterator[str]:
    if not (scores := products.metadata.level_scores) or not scores["hit_rate"]["value"]:
        return
    hits, false_alarms = (scores[name]["value"][0][-1] for name in ("hit_rate", "false_alarm_ratio"))
    if hits is not None:
        yield f"A warning of any level was issued in {hits:.0%} of the cases where one was due, over all days."
    if false_alarms is not None:
        yield f"Of the warnings that were issued, {false_alarms:.0%} were not due."
    for name, skill in products.metadata.skill.items():
        if days := sum(high is not None and high < 0 for high in skill["ci_high"]):
            yield f"The chance of {name} is worse than the climate's on {days} of {len(skill['ci_high'])} days."
