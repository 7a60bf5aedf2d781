"""Maps of one forecast, and the case of the test period's worst heat."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical.variables import describe
from heatcast.sphere.coverage import shape_fraction
from heatcast.times import hours, label, month_of
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.calibration.extremes import SHIFT_SUFFIX
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.drawing import ENSEMBLE, NORMAL, TRUTH
from heatcast_serving.report.framing import Focus
from heatcast_serving.report.panels import Panel, Picture, map_panel, reach_of
from heatcast_serving.report.sampling import Sampled
from heatcast_serving.stored_forecast import StoredForecast

_SPELL_DAYS = 3
_HOT_KELVIN = 300.15
_NORTHERN_SUMMER = range(4, 10)  # months
_TROPICS_DEGREES = 23.5


class Spell(NamedTuple):
    position: int  # of the start
    lead_hours: int  # of its middle
    row: int  # on the forecast's own grid
    column: int


class Maps:
    def __init__(
        self,
        variable: str,
        forecast: StoredForecast,
        dataset: xr.Dataset,
        extremes: xr.Dataset | None,
        focus: Focus | None = None,
    ) -> None:
        """The case study is taken from within the focus, and its maps frame that."""
        self.variable, self.forecast = variable, forecast
        self.dataset, self.extremes, self.focus = dataset, extremes, focus
        self.sampled = Sampled(forecast, variable)
        self.framed = Sampled(forecast, variable, focus.frame if focus else None)
        self.units = describe(variable).units or "units of the data"

    def _members_or(self, summary_part: str) -> xr.DataArray:
        has_members = self.variable in self.dataset
        return self.dataset[self.variable if has_members else f"{self.variable}_{summary_part}"]

    def overview(self, lead: int) -> Picture:
        position = len(self.forecast.starts) // 2
        start = self.forecast.starts[position]
        times = start + hours([lead])
        normal = self.sampled.normal(times)
        forecast = self.sampled.stored(self._members_or("mean"), position, lead) - normal
        truth = self.sampled.truth(times) - normal
        reach = reach_of(forecast, truth)
        fields = {
            "Forecast anomaly (ensemble mean)": forecast,
            "True anomaly": truth,
            "Error (forecast - truth)": forecast - truth,
        }
        panels = [
            map_panel(title, self.sampled.grid, field, "RdBu_r", (-reach, reach), self.units)
            for title, field in fields.items()
        ]
        reading = (
            "Red is above normal and blue below; a good forecast leaves the error map paler than the truth."
        )
        return Picture.of(panels, f"The forecast from {label(start)} UTC, at {in_days(lead)}", reading)

    def _windows(self) -> Iterator[tuple[int, Sequence[int]]]:
        """Each stretch of a few days that the forecasts cover, once: the first start that does, and its leads."""
        leads = self.forecast.lead_hours
        span = sum(lead <= 24 * _SPELL_DAYS for lead in leads) or 1
        seen = set()
        for position, start in enumerate(self.forecast.starts):
            for first in range(0, len(leads) - span + 1, max(1, span // _SPELL_DAYS)):
                if (begins := start + hours(leads[first])) not in seen:
                    seen.add(begins)
                    yield position, leads[first : first + span]

    def _searched_cells(self) -> Array:
        """Of the framed map: the land within the focus, or all that is within it if it has no land."""
        is_inside = np.ones(self.framed.grid.shape, dtype=bool)
        if self.focus:
            share = shape_fraction(self.focus.shape, self.framed.grid)
            is_inside = share >= share.max() / 2
        is_land = is_inside & self.framed.is_land()
        return is_land if is_land.any() else is_inside

    def worst_spell(self) -> Spell | None:
        """The largest mean anomaly over a few days of real heat on land, among the cells that the maps show.

        A mild spell in winter departs further from normal, and harms nobody. So a spell must be in summer or in the
        tropics, and average 27 C. On a colder planet it must lie in the warmest tenth of the land.
        """
        land, latitude = self._searched_cells(), np.array(self.framed.grid.latitude)[:, None]
        largest, worst = -np.inf, None
        for position, leads in self._windows():
            times = self.forecast.starts[position] + hours(leads)
            truth = self.framed.truth(times)
            if np.isnan(truth[land]).all():
                continue
            summer_side = 1 if month_of(times[0]) in _NORTHERN_SUMMER else -1
            is_hot = land & (summer_side * latitude > -_TROPICS_DEGREES)
            is_hot &= truth >= min(_HOT_KELVIN, np.nanquantile(truth[land], 0.9))
            excess = np.where(is_hot, truth - self.framed.normal(times), np.nan)
            if np.isfinite(excess).any() and np.nanmax(excess) > largest:
                largest = np.nanmax(excess)
                row, column = np.unravel_index(np.nanargmax(excess), excess.shape)
                worst = Spell(
                    position,
                    leads[len(leads) // 2],
                    int(self.framed.rows[row]),
                    int(self.framed.columns[column]),
                )
        return worst

    def _framed_map(self, title: str, field: Array, reach: float, units: str, spell: Spell) -> Panel:
        panel = map_panel(title, self.framed.grid, field, "RdBu_r", (-reach, reach), units)
        if self.focus:
            panel.outline(self.focus.shape)
        panel.mark(self.forecast.grid.latitude[spell.row], self.forecast.grid.longitude[spell.column])
        return panel

    def case_study(self) -> Iterator[Picture]:
        if (spell := self.worst_spell()) is None:
            return
        middle = self.forecast.starts[spell.position] + hours([spell.lead_hours])
        anomaly = self.framed.truth(middle) - self.framed.normal(middle)
        where = self._framed_map(
            f"True anomaly, {label(middle[0])}", anomaly, reach_of(anomaly), self.units, spell
        )
        within = f" in {self.focus.name}" if self.focus else ""
        reading = (
            f"The largest {_SPELL_DAYS}-day anomaly in hot weather on land{within} that the forecasts cover: picked "
            "by its outcome, so expect it near the top of the range or above. For an event of your own choice, run "
            "heatcast case."
        )
        yield Picture.of([where, self._plume(spell)], f"Case study: the worst heatwave{within}", reading)
        if self.extremes is not None:
            yield self._against_model_climate(self.extremes, spell)

    def _plume(self, spell: Spell) -> Panel:
        forecast, start = self.forecast, self.forecast.starts[spell.position]
        times, days = start + hours(forecast.lead_hours), np.array(forecast.lead_hours) / 24
        point = {"time": spell.position, "latitude": spell.row, "longitude": spell.column}
        members = self._members_or("distribution").isel(point).values  # (lead, member)
        low, middle, high = np.nanquantile(members, [0, 0.5, 1], axis=1)
        record = self.forecast.truth.within(range(spell.row, spell.row + 1))
        truth = record.observed(self.variable, times)[:, 0, spell.column]
        normal = record.climate(self.variable).mean(times)[:, 0, spell.column]

        latitude, longitude = forecast.grid.latitude[spell.row], forecast.grid.longitude[spell.column]
        title = f"{latitude:.1f} N, {_east_of_greenwich(longitude):.1f} E, from {label(start)}"
        panel = Panel(title, "lead (days)", self.units)
        panel.curve("median and range of the members", days, middle, ENSEMBLE, interval=(low, high))
        panel.curve("truth", days, truth, TRUTH)
        panel.curve("normal", days, normal, NORMAL, ":")
        return panel

    def _against_model_climate(self, extremes: xr.Dataset, spell: Spell) -> Picture:
        panels = []
        for suffix, what, reach in (
            (EFI_SUFFIX, "Extreme forecast index", 1),
            (SHIFT_SUFFIX, "Shift of tails", 2),
        ):
            field = self.framed.stored(extremes[self.variable + suffix], spell.position, spell.lead_hours)
            panels.append(
                self._framed_map(f"{what}, {in_days(spell.lead_hours)}", field, reach, "no units", spell)
            )
        reading = (
            "An index above 0.5 is unusual for the model's own climate and above 0.8 extreme; "
            "a positive shift means that a tenth of the members pass its 99th percentile."
        )
        return Picture.of(panels, "The same case against the model's climate", reading)


def _east_of_greenwich(longitude: float) -> float:
    """From -180 to 180."""
    return (longitude + 180) % 360 - 180
