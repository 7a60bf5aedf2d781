"""The report's part on the published chances and the warning levels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast_serving.products.definitions.metadata import IntervalScores
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report.drawing import Picture, panels, shared_legend

_LEVEL_COLOURS = ("#E69F00", "#D55E00", "#7A0177", "#000000")
_LEVEL_SCORES = {
    "issued": "Issued (share of the land)",
    "hit_rate": "Hit rate",
    "false_alarm_ratio": "False-alarm ratio",
}


def _arrays(score: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    value, low, high = (np.array(score[key], dtype=float) for key in ("value", "ci_low", "ci_high"))
    return value, low, high


def _levels(products: Products, scores: IntervalScores) -> Picture:
    figure, axes = panels(len(_LEVEL_SCORES), height=3.2)
    days, names = np.arange(1, products.days + 1), products.metadata.level_names[1:]
    for panel, (score, title) in zip(axes, _LEVEL_SCORES.items(), strict=True):
        value, low, high = (part[:, :-1] for part in _arrays(scores[score]))
        for level, name in enumerate(names):
            colour = _LEVEL_COLOURS[min(level, len(_LEVEL_COLOURS) - 1)]
            panel.plot(days, value[level], ".-", color=colour, label=f"{level + 1} or more: {name}")
            panel.fill_between(days, low[level], high[level], color=colour, alpha=0.13, lw=0)
        panel.set(title=title, xlabel="day", ylim=(0, None if score == "issued" else 1))
    shared_legend(figure)
    reading = (
        "The hit rate is the share of the due warnings that were issued, and the false-alarm ratio the share of "
        "the issued ones that were not due. A line ends where its level was never issued."
    )
    return Picture.of(figure, "Warning levels", reading)


def _chances(products: Products, scores: IntervalScores) -> Picture:
    figure, (reliability, skill) = panels(2, height=3.4)
    chance, _, _ = _arrays(scores["chance"])
    frequency, low, high = _arrays(scores["frequency"])
    reliability.plot([0, 1], [0, 1], color="#888888", lw=0.8)
    reliability.plot(chance, frequency, ".-", color="#D55E00")
    reliability.fill_between(chance, low, high, color="#D55E00", alpha=0.13, lw=0)
    reliability.set(
        title="Reliability of a hot day's chance, all days", xlabel="chance", ylabel="observed frequency"
    )
    for name, by_day in products.metadata.skill.items():
        value, _, _ = _arrays(by_day)
        if np.isfinite(value).any():
            skill.plot(np.arange(1, len(value) + 1), value, ".-", label=name.replace("_", " "))
    skill.axhline(0, color="#888888", lw=0.8)
    skill.set(title="Brier skill over land", xlabel="day", ylim=(-0.2, 1))
    shared_legend(figure)
    reading = (
        "These are the chances as published. They can be taken at face value where they follow the diagonal."
    )
    return Picture.of(figure, "Chances of heat", reading)


def warning_pictures(products: Products) -> Iterator[Picture]:
    level_scores, reliability = products.metadata.level_scores, products.metadata.reliability
    if level_scores and reliability:
        yield _chances(products, reliability)
        yield _levels(products, level_scores)


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.3g}%"


def warning_tables(products: Products) -> Iterator[dict[str, Any]]:
    if scores := products.metadata.level_scores:
        columns = {
            "issued": "Issued",
            "due": "Due",
            **_LEVEL_SCORES,
            "hot_day_followed": "A hot day followed",
        }
        rows = [
            [f"{level + 1}: {name}", *(_percent(scores[score]["value"][level][-1]) for score in columns)]
            for level, name in enumerate(products.metadata.level_names[1:])
        ]
        yield {"title": "Warning levels over all days", "head": ["Level", *columns.values()], "rows": rows}
    if events := products.metadata.long_lasting_skill:
        head = ["Region", "System", "Starts", "Events", "Brier skill", "From", "To", "Verdict"]
        keys = "region", "system", "cases", "events", "value", "ci_low", "ci_high", "verdict"
        rows = [["-" if event[key] is None else event[key] for key in keys] for event in map(dict, events)]
        yield {"title": "Long-lasting heatwaves", "head": head, "rows": rows}
