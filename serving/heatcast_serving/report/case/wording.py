"""A case in sentences and tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from heatcast.heat.temperatures import celsius_text
from heatcast_serving.products.stored.reading import UNKNOWN
from heatcast_serving.report.case.results import Foreseen, Observed
from heatcast_serving.report.layout import NOT_KNOWN, Cell, Table


def day_text(date: Any) -> str:
    day = pd.Timestamp(date)
    return f"{day.day} {day:%b}"


def dates_text(dates: Any) -> str:
    """From the first to the last, as in 19 to 21 May 2010."""
    first, last = pd.Timestamp(dates[0]), pd.Timestamp(dates[-1])
    ending = f"{last.day} {last:%B %Y}"
    if first == last:
        return ending
    differing = " %B %Y" if first.year != last.year else " %B" if first.month != last.month else ""
    return f"{first.day}{first.strftime(differing)} to {ending}"


def _days(count: float) -> str:
    return f"{count:g} day{'' if abs(count) == 1 else 's'}"


def start_text(start: Any, lead_days: float) -> str:
    return f"{day_text(start)}, {_days(lead_days)} before"


def _percent(share: float) -> str:
    """A chance is never rounded to certainty."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def _share_cell(share: float) -> Cell:
    return NOT_KNOWN if np.isnan(share) else Cell(_percent(share))


def _chance_sentence(table: pd.DataFrame, named_days: int) -> str:
    """Of the forecasts that know the most of the named dates."""
    if not (most_known := table["days_known"].max()):
        return "No forecast has a chance for these dates."
    rows = table[table["days_known"] == most_known]
    ends = rows.iloc[sorted({0, len(rows) - 1})].itertuples()
    chances = ", and ".join(
        f"{_percent(row.chance_on_days_known)} from {_days(row.lead_days)} before" for row in ends
    )
    part = "" if most_known == named_days else f", on {most_known} of the {named_days} dates,"
    climate = table["climate_chance"].iloc[0]
    usual = "The climate's is not known." if np.isnan(climate) else f"The climate's is {_percent(climate)}."
    return f"The chance of a hot day{part} was {chances}. {usual}"


def _what_happened(observed: Observed, high: str) -> Iterator[str]:
    if (day := observed.peak_day) is None:
        unknown = np.isnan(observed.high[observed.is_named]).sum()
        yield f"What happened is not known on {unknown} of the {len(observed.named_dates)} dates."
        return
    excess = observed.peak - observed.normal[day]
    against_normal = (
        "" if np.isnan(excess) else f", {abs(excess):.1f} K {'above' if excess >= 0 else 'below'} normal"
    )
    yield (
        f"{high} peaked at {celsius_text(observed.peak, 1)} on {day_text(observed.dates[day])}{against_normal}. "
        f"The limit of a hot day was {celsius_text(observed.limit[day], 1)}."
    )
    spell = observed.spell
    if spell.length == 0:
        yield "It passed that limit on none of the dates, so the heat has no onset."
        return
    onset = observed.date_at(spell.onset)
    began = "Its onset is not known" if onset is None else f"The heat began on {day_text(onset)}"
    at_least = "at least " if np.isnan(spell.length) else ""
    yield f"{began}, and it had {at_least}{_days(spell.least_length)} above the limit."


def verdict(table: pd.DataFrame, observed: Observed, *, is_point: bool) -> Iterator[str]:
    yield _chance_sentence(table, len(observed.named_dates))
    yield from _what_happened(observed, "The high" if is_point else "The region's mean high")
    if len(with_peak := table.dropna(subset="peak_error_kelvin")):
        row = with_peak.iloc[-1]
        error = row["peak_error_kelvin"]
        yield (
            f"From {_days(row['lead_days'])} before, the members' median put the peak {abs(error):.1f} K "
            f"too {'high' if error > 0 else 'low'}."
        )
    yield "One event, chosen because it happened, says nothing of false alarms. The report's scores do."


def _chance_cell(chance: float, days_known: int, named_days: int) -> Cell:
    """For the mean over the dates that are known."""
    if 0 < days_known < named_days:
        return Cell(f"{_percent(chance)} on {days_known} of {named_days} dates", "unknown")
    return _share_cell(chance)


def _error_cell(error: float, decimals: int = 0) -> Cell:
    return NOT_KNOWN if np.isnan(error) else Cell(f"{error:+.{decimals}f}" if error else "0")


def _onset_cell(row: Any) -> Cell:
    if row.had_begun:
        return Cell("had begun")
    return (
        Cell("no hot day")
        if 0 in (row.spell_share, row.observed_length_days)
        else _error_cell(row.onset_error_days)
    )


def _length_cell(row: Any) -> Cell:
    least_error = row.least_length_days - row.observed_length_days
    if np.isnan(row.length_days) and row.least_length_days and np.isfinite(least_error):
        return Cell(f"{least_error:+g} or more", "unknown")
    return _error_cell(row.length_error_days)


def starts_table(table: pd.DataFrame, named_days: int) -> Table:
    head = (
        *("Forecast from", "Chance of a hot day", "Highest warning", "Members with a hot day"),
        *("Onset error (days)", "Peak error (K)", "Peak's date error (days)", "Length error (days)"),
    )
    rows = []
    for row in table.itertuples():
        level = NOT_KNOWN if row.highest_level == UNKNOWN else Cell(row.highest_level)
        cells = [
            _chance_cell(row.chance_on_days_known, row.days_known, named_days),
            level,
            _share_cell(row.spell_share),
            _onset_cell(row),
        ]
        cells += [_error_cell(row.peak_error_kelvin, 1), _error_cell(row.peak_date_error_days)]
        rows.append((start_text(row.start, row.lead_days), [*cells, _length_cell(row)]))
    reading = (
        "An error is the members' median minus the truth, so a positive one is too late, too hot or too long. The "
        "onset is that of the members with a hot day. A cell is hatched where the forecast ends too soon or has a gap."
    )
    return Table("Each forecast", reading, head, rows)


def dates_table(foreseen: Sequence[Foreseen]) -> Table:
    observed = foreseen[0].observed
    shares = {start_text(one.run.start, one.lead_days): one.chance for one in foreseen}
    shares |= {"The climate's chance": observed.climate_chance, "Share that was hot": observed.hot_share}
    return Table(
        "The chance of a hot day, date by date",
        "A date beyond a forecast's last day is not known.",
        ["Forecast from", *map(day_text, observed.named_dates)],
        [(title, list(map(_share_cell, by_date[observed.is_named]))) for title, by_date in shares.items()],
    )


def products_table(foreseen: Sequence[Foreseen]) -> Table:
    is_named, latest = foreseen[0].observed.is_named, foreseen[-1]
    rows = [
        (
            latest.run.products.attrs[name]["long_name"],
            [
                _share_cell(one.chances[name][is_named].mean()) if name in one.chances else NOT_KNOWN
                for one in foreseen
            ],
        )
        for name in latest.chances
    ]
    head = ["Days before the event", *(f"{one.lead_days:g}" for one in foreseen)]
    return Table(
        "Every published chance",
        "Each is averaged over the place and all the dates, so it is not known if a forecast ends too soon.",
        head,
        rows,
    )
