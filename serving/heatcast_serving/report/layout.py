"""The parts of a page, and its HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd

from heatcast import __version__
from heatcast.data.prepared.splits import describe
from heatcast.data.prepared.store import PreparedStore
from heatcast_serving.report.panels import Picture


class Cell(NamedTuple):
    text: str
    kind: str = "number"  # or text, better, worse or unknown
    value: float | None = None  # the number behind the text, and its interval
    ci_low: float | None = None
    ci_high: float | None = None


NOT_KNOWN = Cell("not known", "unknown")


@dataclass(frozen=True)
class Table:
    title: str
    reading: str
    head: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Cell]]]  # each with its title

    def numbers(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "series": title,
                "x_name": column,
                "value": cell.value,
                "ci_low": cell.ci_low,
                "ci_high": cell.ci_high,
            }
            for title, cells in self.rows
            for column, cell in zip(self.head[1:], cells, strict=True)
            if cell.value is not None
        )


@dataclass(frozen=True)
class Section:
    title: str
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    short_title: str = ""  # for the names of its images, if the title is long


@dataclass(frozen=True)
class Page:
    title: str
    data_kind: str
    sections: Sequence[Section]
    facts: Mapping[str, str]
    exports: str  # a sentence that says which files hold its numbers
    verdict: Sequence[str] = field(default=(), kw_only=True)  # sentences, the main one first
    notes: Sequence[str] = field(default=(), kw_only=True)

    def html(self) -> bytes:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        template = files("heatcast_serving.report").joinpath("report.html.jinja").read_text("utf-8")
        return environment.from_string(template).render(page=self, version=__version__).encode()


def data_facts(store: PreparedStore) -> dict[str, str]:
    return {
        "Data": store.spec.data_kind,
        "Data fingerprint": store.spec.source_fingerprint,
        "Grid and step": f"{store.source_grid}, every {store.step_hours} hours",
        **{
            f"{split.capitalize()} period": describe(store.splits.periods(split))
            for split in ("train", "validation", "test", "climatology")
        },
    }
