"""The report's part on the published chances and the warning levels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.products.definitions.metadata import IntervalScores
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.drawing import ENSEMBLE, LEVEL_COLOURS
from heatcast_serving.report.layout import NOT_KNOWN, Cell, Section, Table
from heatcast_serving.report.panels import Panel, Picture

# Of a level together with those above it.
_LEVEL_SCORES = {
    "issued": "Issued (share of the land)",
    "due": "Due (share of the land)",
    "hit_rate": "Hit rate",
    "false_alarm_ratio": "False-alarm ratio",
}
_LEVEL_READING = (
    "A level was due where the rules give it to what really happened. The hit rate is the share of the due warnings "
    "that were issued, and the false-alarm ratio the share of the issued ones that were not due."
)


def _arrays(score: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    value, low, high = (np.array(score[key], dtype=float) for key in ("value", "ci_low", "ci_high"))
    return value, low, high


def _levels(products: Products, scores: IntervalScores) -> Picture:
    days, panels = np.arange(1, products.days + 1), []
    for score in ("issued", "hit_rate", "false_alarm_ratio"):
        panels.append(panel := Panel(_LEVEL_SCORES[score], "day"))
        value, low, high = (part[:, :-1] for part in _arrays(scores[score]))
        for level, name in enumerate(products.metadata.level_names[1:]):
            colour, label = LEVEL_COLOURS[min(level, len(LEVEL_COLOURS) - 1)], f"{level + 1} ({name}) or more"
            panel.curve(label, days, value[level], colour, ".-", (low[level], high[level]))
        panel.axes.set(ylim=(0, None if score == "issued" else 1))
    return Picture.of(
        panels, "Warning levels", f"{_LEVEL_READING} A line ends where its level was never issued."
    )


def _reliability(scores: IntervalScores) -> Picture:
    chance, _, _ = _arrays(scores["chance"])
    frequency, low, high = _arrays(scores["frequency"])
    panel = Panel("Reliability of a hot day's chance, all days", "chance", "observed frequency")
    panel.diagonal()
    panel.curve("ensemble", chance, frequency, ENSEMBLE, ".-", (low, high))
    reading = (
        "These are the chances as published. They can be taken at face value where they follow the diagonal."
    )
    return Picture.of([panel], "Chances of heat", reading)


def _share_cell(score: Mapping[str, Any], level: int) -> Cell:
    """Over all days."""
    value, low, high = (part[level, -1] for part in _arrays(score))
    if np.isnan(value):
        return Cell("no cases", "unknown")
    return Cell(
        f"{100 * value:.3g}%" if value else "<0.01%", "number", value, low, high
    )  # stored to four decimals


def _level_tables(products: Products, scores: IntervalScores) -> Iterator[Table]:
    levels = list(enumerate(products.metadata.level_names[1:]))
    yield Table(
        "Each level or more, over all days",
        "Each row counts its level and all higher ones.",
        ["Level", *_LEVEL_SCORES.values()],
        [
            (f"{level + 1} ({name}) or more", [_share_cell(scores[score], level) for score in _LEVEL_SCORES])
            for level, name in levels
        ],
    )
    yield Table(
        "Each level alone, over all days",
        "Each row counts only the places and days that had exactly its level.",
        ["Level", "A hot day followed"],
        [
            (f"exactly {level + 1} ({name})", [_share_cell(scores["hot_day_followed"], level)])
            for level, name in levels
        ],
    )


def _skill_cell(value: float | None, low: float | None, high: float | None) -> Cell:
    if value is None:
        return NOT_KNOWN
    is_better, is_worse = low is not None and low > 0, high is not None and high < 0
    return Cell(
        f"{value:.2f}", "better" if is_better else "worse" if is_worse else "number", value, low, high
    )


def _skill_table(products: Products) -> Table:
    rows = []
    for name in products.probabilities:
        by_day = (products.skill(name, day + 1) for day in range(products.days))
        cells = [_skill_cell(skill["value"], skill["ci_low"], skill["ci_high"]) for skill in by_day]
        rows.append((products.attrs[name]["long_name"], cells))
    return Table(
        "Brier skill of each chance, over land",
        "Above 0 is better than the climate. A cell is bold where its 95% interval excludes zero. The skill of an "
        "event that never came is not known.",
        ["Product", *(f"day {day + 1}" for day in range(products.days))],
        rows,
    )


def _long_lasting_table(products: Products) -> Table:
    rows = [
        (
            f"{event.region}, {event.system}",
            [
                Cell(str(event.cases), value=event.cases),
                Cell(str(event.events), value=event.events),
                _skill_cell(event.value, event.ci_low, event.ci_high),
                Cell(event.verdict, "text"),
            ],
        )
        for event in products.metadata.long_lasting_skill
    ]
    head = ["Region and system", "Starts", "Events", "Brier skill", "Verdict"]
    return Table("Long-lasting heatwaves", "Above 0 is better than the climate.", head, rows)


def warning_section(products: Products) -> Section | None:
    metadata, pictures, tables = products.metadata, [], list[Table]()
    if metadata.reliability:
        pictures.append(_reliability(metadata.reliability))
    if metadata.level_scores:
        pictures.append(_levels(products, metadata.level_scores))
        tables += _level_tables(products, metadata.level_scores)
    if metadata.skill:
        tables.append(_skill_table(products))
    if metadata.long_lasting_skill:
        tables.append(_long_lasting_table(products))
    return Section("Heat warnings", pictures, tables) if pictures or tables else None
