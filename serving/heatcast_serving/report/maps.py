"""Maps of one forecast, and the case of the test period's worst heat."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from heatcast.data.canonical.variables import describe
from heatcast.times import hours, label, month_of
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.calibration.extremes import SHIFT_SUFFIX
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.drawing import Picture, draw_map, panels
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
        self, variable: str, forecast: StoredForecast, dataset: xr.Dataset, extremes: xr.Dataset | None
    ) -> None:
        self.variable, self.forecast = variable, forecast
        self.dataset, self.extremes = dataset, extremes
        self.sampled = Sampled(forecast, variable)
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
        reach = float(np.nanpercentile(np.abs(np.nan_to_num([forecast, truth])), 99.5)) or 1.0
        figure, axes = panels(3, height=2.9)
        fields = {
            "Forecast anomaly (ensemble mean)": forecast,
            "True anomaly": truth,
            "Error (forecast - truth)": forecast - truth,
        }
        for panel, (title, field) in zip(axes, fields.items(), strict=True):
            mesh = draw_map(panel, self.sampled.grid, field, title, "RdBu_r", (-reach, reach))
        figure.colorbar(mesh, ax=axes, label=self.units, location="bottom", shrink=0.4, aspect=35)
        reading = (
            "Red is above normal and blue below; a good forecast leaves the error map paler than the truth."
        )
        return Picture.of(figure, f"The forecast from {label(start)} UTC, at {in_days(lead)}", reading)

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

    def worst_spell(self) -> Spell | None:
        """The largest mean anomaly over a few days of real heat on land, among the cells that the maps show.

        A mild spell in winter departs further from normal, and harms nobody. So a spell must be in summer or in the
        tropics, and average 27 C. On a colder planet it must lie in the warmest tenth of the land.
        """
        land, every = self.sampled.is_land(), self.sampled.every
        land = land if land.any() else ~land
        latitude = np.array(self.sampled.grid.latitude)[:, None]
        largest, worst = -np.inf, None
        for position, leads in self._windows():
            times = self.forecast.starts[position] + hours(leads)
            truth = self.sampled.truth(times)
            summer_side = 1 if month_of(times[0]) in _NORTHERN_SUMMER else -1
            is_hot = land & (summer_side * latitude > -_TROPICS_DEGREES)
            is_hot &= truth >= min(_HOT_KELVIN, np.nanquantile(truth[land], 0.9))
            excess = np.where(is_hot, truth - self.sampled.normal(times), np.nan)
            if np.isfinite(excess).any() and np.nanmax(excess) > largest:
                largest = np.nanmax(excess)
                row, column = np.unravel_index(np.nanargmax(excess), excess.shape)
                worst = Spell(position, leads[len(leads) // 2], every * int(row), every * int(column))
        return worst

    def case_study(self) -> Iterator[Picture]:
        if (spell := self.worst_spell()) is None:
            return
        figure, (where, plume) = panels(2, height=3.2)
        middle = self.forecast.starts[spell.position] + hours([spell.lead_hours])
        anomaly = self.sampled.truth(middle) - self.sampled.normal(middle)
        reach = float(np.nanmax(np.abs(anomaly)))
        title = f"True anomaly, {label(middle[0])}"
        mesh = draw_map(where, self.sampled.grid, anomaly, title, "RdBu_r", (-reach, reach))
        figure.colorbar(mesh, ax=where, label=self.units, shrink=0.7)
        grid = self.forecast.grid
        longitude = (
            _east_of_greenwich(grid.longitude[spell.column])
            if grid.is_global
            else grid.longitude[spell.column]
        )
        where.plot(longitude, grid.latitude[spell.row], "o", ms=11, mfc="none", mec="#000000", mew=1.5)
        self._draw_plume(plume, spell)
        figure.legend(loc="outside lower center", ncols=4)
        reading = (
            f"The largest {_SPELL_DAYS}-day anomaly in hot weather on land that the forecasts cover: "
            "picked by its outcome, so expect it near the top of the range or above."
        )
        yield Picture.of(figure, "Case study: the worst heatwave", reading)
        if self.extremes is not None:
            yield self._against_model_climate(self.extremes, spell)

    def _draw_plume(self, axes: Axes, spell: Spell) -> None:
        forecast, start = self.forecast, self.forecast.starts[spell.position]
        times, days = start + hours(forecast.lead_hours), np.array(forecast.lead_hours) / 24
        point = {"time": spell.position, "latitude": spell.row, "longitude": spell.column}
        members = self._members_or("distribution").isel(point).values  # (lead, member)
        low, middle, high = np.nanquantile(members, [0, 0.5, 1], axis=1)
        record = self.forecast.truth.within(range(spell.row, spell.row + 1))
        truth = record.observed(self.variable, times)[:, 0, spell.column]
        normal = record.climate(self.variable).mean(times)[:, 0, spell.column]
        axes.fill_between(days, low, high, color="#D55E00", alpha=0.2, lw=0, label="range of members")
        axes.plot(days, middle, color="#D55E00", label="median")
        axes.plot(days, truth, color="#000000", label="truth")
        axes.plot(days, normal, ":", color="#555555", label="normal")
        latitude, longitude = forecast.grid.latitude[spell.row], forecast.grid.longitude[spell.column]
        title = f"{latitude:.1f} N, {_east_of_greenwich(longitude):.1f} E, from {label(start)}"
        axes.set(title=title, xlabel="lead (days)", ylabel=self.units)

    def _against_model_climate(self, extremes: xr.Dataset, spell: Spell) -> Picture:
        figure, axes = panels(2, height=3.2)
        parts = (EFI_SUFFIX, "Extreme forecast index", 1), (SHIFT_SUFFIX, "Shift of tails", 2)
        for panel, (suffix, what, reach) in zip(axes, parts, strict=True):
            field = self.sampled.stored(extremes[self.variable + suffix], spell.position, spell.lead_hours)
            title = f"{what}, {in_days(spell.lead_hours)} (no units)"
            mesh = draw_map(panel, self.sampled.grid, field, title, "RdBu_r", (-reach, reach))
            figure.colorbar(mesh, ax=panel, shrink=0.7)
        reading = (
            "An index above 0.5 is unusual for the model's own climate and above 0.8 extreme; "
            "a positive shift means that a tenth of the members pass its 99th percentile."
        )
        return Picture.of(figure, "The same case against the model's climate", reading)


def _east_of_greenwich(longitude: float) -> float:
    """From -180 to 180."""
    return (longitude + 180) % 360 - 180
