"""The figures of a case: its chance and its peak against the lead, plumes and maps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from heatcast.arrays import Array
from heatcast.heat.temperatures import FREEZING_K
from heatcast.sphere.cropping import GridCrop, cropped
from heatcast.times import DAY, spread_evenly
from heatcast_serving.report.case.averages import Reference, mean_map
from heatcast_serving.report.case.definition import Place, event_product
from heatcast_serving.report.case.results import PLUME_COLUMNS, Foreseen, Observed
from heatcast_serving.report.case.wording import dates_text, day_text, start_text
from heatcast_serving.report.drawing import CLIMATE, ENSEMBLE, LEVEL_COLOURS, NORMAL, TRUTH, UNKNOWN_STYLE
from heatcast_serving.report.framing import Focus
from heatcast_serving.report.panels import Panel, Picture, map_panel, reach_of

_MOST_PLUMES, _MOST_MAPPED_STARTS = 6, 2
_DAYS_BESIDE_PLUME = 2


def _by_lead(title: str, units: str, table: pd.DataFrame, column: str) -> Panel:
    """The event draws nearer to the right. A lead at which the column is not known is hatched."""
    panel, leads = Panel(title, "days before the event", units), table["lead_days"].to_numpy()
    half_step = np.abs(np.diff(leads)).min(initial=1) / 2
    for lead in leads[table[column].isna()]:
        panel.axes.axvspan(lead - half_step, lead + half_step, alpha=0.5, **UNKNOWN_STYLE)
        panel.has_gaps = True
    panel.axes.set(xlim=(leads.max() + 0.5, leads.min() - 0.5))
    panel.axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return panel


def _level_line(panel: Panel, label: str, value: float, colour: str, line: str) -> None:
    if np.isfinite(value):
        panel.curve(label, panel.axes.get_xlim(), [value, value], colour, line)


def against_lead(table: pd.DataFrame, observed: Observed) -> Picture:
    leads, first = table["lead_days"], table.iloc[0]
    chances = _by_lead("Chance of a hot day", "%", table, "chance_on_days_known")
    of_some_dates = table["chance_on_days_known"].where(table["chance"].isna())
    if table["chance"].notna().any():
        chances.curve("forecast", leads, 100 * table["chance"], ENSEMBLE, "o-", clip_on=False)
    if of_some_dates.notna().any():
        chances.curve(
            "of some dates only", leads, 100 * of_some_dates, ENSEMBLE, "o", mfc="white", clip_on=False
        )
    _level_line(chances, "the climate's", 100 * first["climate_chance"], CLIMATE, "--")
    _level_line(chances, "share that was hot", 100 * first["observed_hot_share"], TRUTH, "-")
    chances.axes.set(ylim=(0, 102))

    peaks = _by_lead("Peak of the daily high", "°C", table, "peak_kelvin")
    low, middle, high = (table[f"peak{part}_kelvin"] - FREEZING_K for part in ("_p10", "", "_p90"))
    peaks.curve("median and 80%", leads, middle, ENSEMBLE, "o")
    peaks.axes.vlines(leads, low, high, color=ENSEMBLE, alpha=0.35, lw=6)
    _level_line(peaks, "truth", observed.peak - FREEZING_K, TRUTH, "-")
    _level_line(peaks, "normal high", observed.normal[observed.is_named].mean() - FREEZING_K, NORMAL, ":")
    reading = (
        "The chance is the published one, averaged over the place and the dates. A forecast saw the event coming "
        "where it rises above the climate's."
    )
    return Picture.of([chances, peaks], "As the event drew nearer", reading)


def _plume(one: Foreseen, is_shown: Array) -> Panel:
    """Its axis counts days from the first named date."""
    observed, first_named = one.observed, one.observed.named_dates[0]
    panel = Panel(f"From {start_text(one.run.start, one.lead_days)}", y_label="°C")
    rows = one.by_date()
    days = (rows["date"].to_numpy() - first_named) / DAY
    lowest, low, middle, high, highest = (rows[column] - FREEZING_K for column in PLUME_COLUMNS)
    panel.axes.axvspan(-0.5, len(observed.named_dates) - 0.5, color="#EDF1F7", lw=0, label="the event")
    for day in days[middle.isna() & rows["is_named"]]:
        panel.axes.axvspan(day - 0.5, day + 0.5, alpha=0.5, **UNKNOWN_STYLE)
        panel.has_gaps = True
    panel.axes.fill_between(days, lowest, highest, color=ENSEMBLE, alpha=0.13, lw=0, label="all members")
    panel.axes.fill_between(days, low, high, color=ENSEMBLE, alpha=0.3, lw=0, label="80% of them")
    panel.curve("median", days, middle, ENSEMBLE, ".-")

    shown_days = (observed.dates[is_shown] - first_named) / DAY
    for label, kelvin, colour, line in (
        ("truth", observed.high, TRUTH, ".-"),
        ("hot above", observed.limit, LEVEL_COLOURS[2], "--"),
        ("normal", observed.normal, NORMAL, ":"),
    ):
        if np.isfinite(kelvin[is_shown]).any():
            panel.curve(label, shown_days, kelvin[is_shown] - FREEZING_K, colour, line, lw=1.1)
    panel.axes.set(xlim=(shown_days[0], shown_days[-1]))
    dated = FuncFormatter(lambda day, _: day_text(first_named + round(day) * DAY))
    panel.axes.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=dated)
    return panel


def plumes(foreseen: Sequence[Foreseen]) -> Picture:
    observed, beside = foreseen[0].observed, _DAYS_BESIDE_PLUME * DAY
    chosen = [foreseen[number] for number in spread_evenly(np.arange(len(foreseen)), _MOST_PLUMES)]
    last = max(observed.named_dates[-1] + beside, *(one.run.dates[-1] for one in chosen))
    is_shown = (observed.dates >= chosen[0].run.dates[0] - beside) & (observed.dates <= last)
    panels = [_plume(one, is_shown) for one in chosen]
    limits = np.array([panel.axes.get_ylim() for panel in panels])
    for panel in panels:
        panel.axes.set(ylim=(limits.min(), limits.max()))
    reading = "Each member's daily high is averaged over the place. A good forecast holds the truth within its members."
    return Picture.of(panels, "Plumes", reading)


@dataclass(frozen=True)
class CaseMaps:
    """Of the named dates that the latest forecast has: the truth, and the first and last forecasts to have them."""

    place: Place
    reference: Reference
    foreseen: Sequence[Foreseen]

    @cached_property
    def _focus(self) -> Focus:
        return self.place.focus(self.reference.run.forecast.grid)

    @cached_property
    def _window(self) -> GridCrop:
        return cropped(self.reference.run.forecast.grid, self._focus.frame)

    @cached_property
    def _dates(self) -> Array:
        named = self.foreseen[0].observed.named_dates
        return max((np.intersect1d(one.run.dates, named) for one in self.foreseen), key=len)

    def _mean(self, read: Callable[[range], Array], dates: Array) -> Array:
        return mean_map(read, np.isin(dates, self._dates), self._window, self.reference.band_rows)

    def _forecasts(self, layer: str) -> dict[str, Array]:
        able = [one for one in self.foreseen if np.isin(self._dates, one.run.dates).all()]
        chosen = [able[number] for number in spread_evenly(np.arange(len(able)), _MOST_MAPPED_STARTS)]
        return {
            f"From {start_text(one.run.start, one.lead_days)}": self._mean(
                partial(one.run.layer, layer), one.run.dates
            )
            for one in chosen
        }

    def _panels(
        self, fields: dict[str, Array], colours: str, limits: tuple[float, float], units: str
    ) -> list[Panel]:
        panels = [
            map_panel(title, self._window.grid, field, colours, limits, units)
            for title, field in fields.items()
        ]
        for panel in panels:
            if self.place.point:
                panel.mark(*self.place.point)
            else:
                panel.outline(self._focus.shape)
        return panels

    def _highs(self) -> Picture:
        reference = self.reference
        highs = self._forecasts("t2m_median") | {
            "What happened": self._mean(reference.truth, reference.dates)
        }
        if reference.run.product_set.has_climate:
            normal = self._mean(reference.normal, reference.dates)
            fields = {title: field - normal for title, field in highs.items()}
            reach = reach_of(*fields.values())
            panels = self._panels(fields, "RdBu_r", (-reach, reach), "K above normal")
        else:
            fields = {title: field - FREEZING_K for title, field in highs.items()}
            coolest, hottest = np.nanpercentile(list(fields.values()), [1, 100])
            panels = self._panels(fields, "inferno", (coolest, hottest), "°C")
        reading = "The forecasts show the members' median, which is smoother and weaker than any one outcome."
        return Picture.of(panels, f"The mean daily high, {dates_text(self._dates)}", reading)

    def _chances(self) -> Picture:
        reference = self.reference
        shares = self._forecasts(event_product(reference.run.product_set))
        shares["Share of the days that were hot"] = self._mean(reference.was_hot, reference.dates)
        panels = self._panels(
            {title: 100 * share for title, share in shares.items()}, "YlOrRd", (0, 100), "%"
        )
        reading = "A good forecast is dark where the days turned out hot."
        return Picture.of(panels, f"The chance of a hot day, {dates_text(self._dates)}", reading)

    def pictures(self) -> Iterator[Picture]:
        yield self._highs()
        yield self._chances()
