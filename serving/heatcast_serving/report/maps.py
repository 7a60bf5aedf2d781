"""Maps of one forecast, and the case of the test period's worst heat."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.axes import LEAD, MEMBER
from heatcast.data.variables import describe
from heatcast.sphere.regions import Region
from heatcast.times import hours, label
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import PreparedRecord
from heatcast_serving.report.charts import in_days
from heatcast_serving.report.drawing import Picture, draw_map, panels

_SPELL_DAYS = 3
_WARM_SHARE = 0.5  # of the land, by its normal temperature: a warm spell in polar winter is no heatwave


@dataclass(frozen=True)
class Maps:
    variable: str
    request: ForecastRequest
    record: PreparedRecord
    forecast: xr.Dataset
    extremes: xr.Dataset | None

    @property
    def units(self) -> str:
        return describe(self.variable).units or "units of the data"

    def _mean(self, position: int, lead: int) -> Array:
        at = {"time": position, LEAD: self.request.lead_hours.index(lead)}
        if self.variable in self.forecast:
            return np.asarray(self.forecast[self.variable].isel(at).mean(MEMBER).values)
        return np.asarray(self.forecast[f"{self.variable}_mean"].isel(at).values)

    def overview(self, lead: int) -> Picture:
        position = len(self.request.starts) // 2
        start, grid = self.request.starts[position], self.request.grid
        times = start + hours([lead])
        normal = self.record.climate(self.variable).mean(times)[0]
        forecast, truth = (
            self._mean(position, lead) - normal,
            self.record.observed(self.variable, times)[0] - normal,
        )
        reach = float(np.nanpercentile(np.abs(np.nan_to_num([forecast, truth])), 99.5)) or 1.0
        figure, axes = panels(3, height=2.9)
        fields = {
            "Forecast anomaly (ensemble mean)": forecast,
            "True anomaly": truth,
            "Error (forecast - truth)": forecast - truth,
        }
        for own, (title, field) in zip(axes, fields.items(), strict=True):
            mesh = draw_map(own, grid, field, title, "RdBu_r", (-reach, reach))
        figure.colorbar(mesh, ax=axes, label=self.units, location="bottom", shrink=0.4, aspect=35)
        reading = (
            "Red is above normal and blue below; a good forecast leaves the error map paler than the truth."
        )
        return Picture.of(figure, f"The forecast from {label(start)} UTC, at {in_days(lead)}", reading)

    def _worst_spell(self) -> tuple[int, int, tuple[int, int]] | None:
        """The start, lead and cell of the largest mean anomaly over a few days, on warm land."""
        request, climate = self.request, self.record.climate(self.variable)
        land = Region(name="land", land=True).fraction(request.grid, self.record.land()) > 0.5
        leads = np.array(request.lead_hours)
        span = min(len(leads), int(np.sum(leads <= 24 * _SPELL_DAYS)) or 1)
        best, found = -np.inf, None
        for position, start in enumerate(request.starts):
            for first in range(0, len(leads) - span + 1, max(1, span // _SPELL_DAYS)):
                times = start + hours(leads[first : first + span])
                normal = climate.mean(times).mean(axis=0)
                warm = land & (normal >= np.quantile(normal[land], 1 - _WARM_SHARE)) if land.any() else ~land
                excess = np.where(
                    warm, self.record.observed(self.variable, times).mean(axis=0) - normal, np.nan
                )
                if np.isfinite(excess).any() and np.nanmax(excess) > best:
                    row, column = np.unravel_index(np.nanargmax(excess), excess.shape)
                    best, found = (
                        np.nanmax(excess),
                        (position, int(leads[first + span // 2]), (int(row), int(column))),
                    )
        return found

    def case_study(self) -> Iterator[Picture]:
        if (spell := self._worst_spell()) is None:
            return
        (position, lead, (row, column)), request, name = spell, self.request, self.variable
        start, climate = request.starts[position], self.record.climate(name)
        times, days = start + hours(request.lead_hours), np.array(request.lead_hours) / 24
        latitude, longitude = request.grid.latitude[row], (request.grid.longitude[column] + 180) % 360 - 180
        point = self.forecast.isel(time=position, latitude=row, longitude=column)
        members = point[name if name in point else f"{name}_distribution"].values
        figure, (where, plume) = panels(2, height=3.2)
        anomaly = (self.record.observed(name, start + hours([lead])) - climate.mean(start + hours([lead])))[0]
        reach = float(np.nanmax(np.abs(anomaly)))
        figure.colorbar(
            draw_map(
                where,
                request.grid,
                anomaly,
                f"True anomaly, {label(start + hours(lead))}",
                "RdBu_r",
                (-reach, reach),
            ),
            ax=where,
            label=self.units,
            shrink=0.7,
        )
        where.plot(
            longitude if request.grid.is_global else request.grid.longitude[column],
            latitude,
            "o",
            ms=11,
            mfc="none",
            mec="#000000",
            mew=1.5,
        )
        low, middle, high = np.nanquantile(members, [0, 0.5, 1], axis=1)
        plume.fill_between(days, low, high, color="#D55E00", alpha=0.2, lw=0, label="range of members")
        plume.plot(days, middle, color="#D55E00", label="median")
        plume.plot(
            days,
            [self.record.observed(name, time)[0, row, column] for time in times[:, None]],
            color="#000000",
            label="truth",
        )
        plume.plot(days, climate.mean(times)[:, row, column], ":", color="#555555", label="normal")
        plume.set(
            title=f"{latitude:.1f} N, {longitude:.1f} E, from {label(start)}",
            xlabel="lead (days)",
            ylabel=self.units,
        )
        figure.legend(loc="outside lower center", ncols=4)
        reading = (
            f"The largest {_SPELL_DAYS}-day anomaly on warm land that the forecasts cover: "
            "picked by its outcome, so expect it near the top of the range or above."
        )
        yield Picture.of(figure, "Case study: the worst heatwave", reading)
        if self.extremes is not None:
            figure, axes = panels(2, height=3.2)
            own = self.extremes.isel({"time": position, LEAD: request.lead_hours.index(lead)})
            for panel, part, title, reach in zip(
                axes,
                (EFI_SUFFIX, "_shift_of_tails"),
                ("Extreme forecast index", "Shift of tails"),
                (1, 2),
                strict=True,
            ):
                mesh = draw_map(
                    panel,
                    request.grid,
                    own[name + part].values,
                    f"{title}, {in_days(lead)} (no units)",
                    "RdBu_r",
                    (-reach, reach),
                )
                figure.colorbar(mesh, ax=panel, shrink=0.7)
            reading = (
                "An index above 0.5 is unusual for the model's own climate and above 0.8 extreme; "
                "a positive shift means that a tenth of the members pass its 99th percentile."
            )
            yield Picture.of(figure, "The same case against the model's climate", reading)
