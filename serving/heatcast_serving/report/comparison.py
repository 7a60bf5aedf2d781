"""A comparison of one ensemble with others, in per cent of their scores: a verdict, a scorecard and curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd

from heatcast import __version__
from heatcast.csv_text import csv_bytes
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.times import label
from heatcast.verify.metrics import FAIR_FORMS
from heatcast.verify.results import Scores
from heatcast.verify.tally import Tally
from heatcast_serving.report.charts import in_days, nearest_leads
from heatcast_serving.report.drawing import ENSEMBLE, STYLE
from heatcast_serving.report.layout import NOT_KNOWN, Cell, Page, Section, Table
from heatcast_serving.report.panels import Panel, Picture
from heatcast_serving.report.verdict import SCORECARD_DAYS, highest_thresholds, relative_changes, standing

SCORECARD_FILE, PAGE_FILE = "scorecard.csv", "comparison.html"
_METRICS = {
    "crps": "CRPS",
    "rmse": "RMSE",
    "twcrps": "twCRPS",
    "brier": "Brier score",
    "rmse_debiased_observed": "debiased RMSE in heat",
}
_OF_THE_TAIL = ("twcrps", "brier", "rmse_debiased_observed")
_MARKS = {"better": "*", "worse": "*"}


class Change(NamedTuple):
    """Of one score, over the whole domain."""

    variable: str
    metric: str
    threshold: str | None
    by_lead: dict[int, Cell]

    @property
    def score_name(self) -> str:
        name = ("fair " if self.metric.endswith("_fair") else "") + _METRICS[
            self.metric.removesuffix("_fair")
        ]
        return f"{self.variable} {name}" + (f" ({self.threshold})" if self.threshold else "")


@dataclass(frozen=True)
class Pairing:
    """Two ensembles, whose scores have the systems `first` and `second`."""

    first: str
    second: str
    scores: Scores
    sizes_differ: bool  # then the fair scores count, so that neither wins by its members alone

    @cached_property
    def tally(self) -> Tally:
        return self.scores.tally()

    @cached_property
    def data_kind(self) -> str:
        return str(self.scores.diagnostics().attrs["data_kind"])

    @cached_property
    def changes(self) -> list[Change]:
        """The main one first."""
        table, paired, changes = self.scores.table(), self.scores.table("comparisons"), []
        is_fair = (
            self.sizes_differ and paired["metric"].isin(FAIR_FORMS.values()).any()
        )  # a single run has none
        for variable, tail in highest_thresholds(self.tally).items():
            for plain in _METRICS:
                metric, threshold = (
                    FAIR_FORMS.get(plain, plain) if is_fair else plain,
                    tail if plain in _OF_THE_TAIL else None,
                )
                if by_lead := relative_changes(table, paired, "first", "second", variable, metric, threshold):
                    changes.append(Change(variable, metric, threshold, by_lead))
        return changes

    @property
    def heading(self) -> str:
        return f"{self.first} minus {self.second}, in per cent of {self.second}'s score"

    @cached_property
    def table(self) -> Table:
        leads = nearest_leads(self.tally.lead_hours, SCORECARD_DAYS)
        rows = [
            (change.score_name, [change.by_lead.get(lead, NOT_KNOWN) for lead in leads])
            for change in self.changes
        ]
        reading = f"Negative is better for {self.first}. A cell is bold where its 95% interval excludes zero."
        return Table(self.heading, reading, ["Score", *map(in_days, leads)], rows)

    def lines(self) -> Iterator[str]:
        table = self.table
        width = max(len(title) for title, _ in table.rows)
        yield f"{self.heading}:"
        yield " " * (2 + width) + "".join(f"{lead:>9} " for lead in table.head[1:]).rstrip()
        for title, cells in table.rows:
            marked = "".join(f"{cell.text:>9}{_MARKS.get(cell.kind, ' ')}" for cell in cells)
            yield f"  {title:<{width}}{marked}".rstrip()

    def in_per_cent(self) -> pd.DataFrame:
        rows = pd.DataFrame(
            {"first": self.first, "second": self.second, "variable": change.variable, "metric": change.metric}
            | {"threshold": change.threshold, "lead_hours": lead, "value": cell.value}
            | {
                "ci_low": cell.ci_low,
                "ci_high": cell.ci_high,
                "verdict": cell.kind.replace("number", "unclear"),
            }
            for change in self.changes
            for lead, cell in change.by_lead.items()
        )
        rows[["value", "ci_low", "ci_high"]] *= 100
        return rows

    def picture(self) -> Picture:
        """Of the main variable."""
        panels = []
        for change in (change for change in self.changes if change.variable == self.changes[0].variable):
            panels.append(panel := Panel(change.score_name, "lead (days)", "%"))
            value, low, high = (
                100 * pd.DataFrame(change.by_lead.values())[["value", "ci_low", "ci_high"]].to_numpy().T
            )
            days = [lead / 24 for lead in change.by_lead]
            panel.curve(f"{self.first} minus {self.second}", days, value, ENSEMBLE, ".-", (low, high))
            panel.guide(0)
        return Picture.of(
            panels, "By lead", f"Below zero is better for {self.first}; shading is the 95% interval."
        )


def _clause(pairing: Pairing) -> str:
    main = pairing.changes[0]
    mean = np.mean([cell.value for cell in main.by_lead.values() if cell.value is not None])
    return f"{standing(main.by_lead, pairing.second)} ({main.score_name} {mean:+.1%} on average)"


def verdict(pairings: Sequence[Pairing]) -> str:
    """One sentence."""
    first = pairings[0]
    cases = f"From {len(first.tally.starts)} starts of {first.data_kind}"
    return f"{cases}, {first.first} {'; and it '.join(map(_clause, pairings))}."


def verdict_lines(pairings: Sequence[Pairing]) -> Iterator[str]:
    yield verdict(pairings)
    for pairing in pairings:
        yield ""
        yield from pairing.lines()
    yield f"Negative is better for {pairings[0].first}. A * marks a change whose 95% interval excludes zero."


def comparison_page(pairings: Sequence[Pairing]) -> str:
    """Write the scorecard and its page, or find them done. Returns their folder."""
    stage = Stage.keyed(
        "scorecard", __version__, [(pair.first, pair.second, pair.scores.uri) for pair in pairings]
    )

    def build() -> None:
        with mpl.rc_context(STYLE):
            sections = [
                Section(f"Against {pair.second}", [pair.picture()], [pair.table]) for pair in pairings
            ]
        first, starts = pairings[0], pairings[0].tally.starts
        facts = {"Starts": f"{len(starts)}, from {label(starts[0])} to {label(starts[-1])} UTC"}
        title, exports = f"heatcast comparison: {first.first}", f"The numbers are in {SCORECARD_FILE}."
        page = Page(title, first.data_kind, sections, facts, exports, verdict=[verdict(pairings)])
        storage.write_bytes(
            f"{stage.uri}/{SCORECARD_FILE}", csv_bytes(pd.concat(map(Pairing.in_per_cent, pairings)))
        )
        storage.write_bytes(f"{stage.uri}/{PAGE_FILE}", page.html())

    stage.run(build, "scorecard")
    return stage.uri
