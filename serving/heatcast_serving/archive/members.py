"""Corrects the members of one start at some places, whatever their steps, so that every product can count them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.errors import UserError
from heatcast.times import hour_of_day
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.products.definitions.days import LONGEST_STEP_HOURS, hours_east_of, local_zones
from heatcast_serving.products.definitions.layers import DAILY_LOWS
from heatcast_serving.stations.forecast import DAILY, HIGH, INSTANT, LOW, MEAN, by_local_days
from heatcast_serving.stored_forecast import StoredForecast

TEMPERATURES = ("t2m", HIGHEST, LOWEST, DAILY_LOWS)
_AFTERNOON_HOUR = 15
_LEAST_RANGE_KELVIN = 0.5  # of a day, for its low to be moved apart from its high
_LEAST_STRETCH = 0.05


@dataclass(frozen=True)
class StartCorrection:
    correction: ArchiveCorrection
    forecast: StoredForecast
    start: np.datetime64

    @cached_property
    def _lead_hours(self) -> Array:
        return np.array(self.forecast.lead_hours)

    @property
    def _has_steps(self) -> bool:
        return bool(np.diff(self._lead_hours).min(initial=24) <= LONGEST_STEP_HOURS)

    @cached_property
    def _by_measure(self) -> dict[str, str]:
        """The correction's variables of air temperature."""
        fits = self.correction.spec.variables
        by_measure: dict[str, str] = {
            fits[name].measure: name for name in ("t2m", "tasmax", "tasmin") if name in fits
        }
        if not by_measure:
            raise UserError(
                f"{self.correction.version} corrects no air temperature. Fit one on t2m or tasmax."
            )
        return by_measure

    @property
    def _is_by_local_days(self) -> bool:
        return self._has_steps and bool({HIGH, LOW, MEAN} & set(self._by_measure))

    @property
    def _main_variable(self) -> str:
        order = (HIGH, MEAN, LOW) if self._is_by_local_days else (HIGH, MEAN, DAILY, INSTANT, LOW)
        return next(self._by_measure[measure] for measure in order if measure in self._by_measure)

    def _fitted_leads(self, variable: str) -> Array:
        """The archive's lead for each of the forecast's local days, or else for each of its leads."""
        fit, spec = self.correction.fit_of(variable), self.correction.spec
        if not self._is_by_local_days:
            return self._lead_hours - (
                0 if fit.measure == INSTANT or self._has_steps else fit.hours_to_stored_lead
            )
        longitude = (
            np.array(spec.grid.longitude) if spec.grid else np.nan_to_num(self.correction.sites.longitude)
        )
        solar_hour = hour_of_day(np.asarray(self.start)) + np.median(hours_east_of(longitude))
        first_date = int((solar_hour + 24 - _AFTERNOON_HOUR) // 24)
        return 24 * (first_date + np.arange(self.forecast.days)) - fit.hours_to_stored_lead

    def doubts(self) -> list[str]:
        leads = self._fitted_leads(self._main_variable)
        fitted = {lead.lead_hours for lead in self.correction.fit_of(self._main_variable).leads}
        return self.correction.doubts(
            self._main_variable, np.array([self.start]), leads[(leads != 0) | (0 in fitted)]
        )

    def skill(self) -> Array:
        """(the CRPS skill against the climate, and its interval's ends; day). NaN for a day that was not fitted."""
        by_lead = {lead.lead_hours: lead.skill for lead in self.correction.fit_of(self._main_variable).leads}
        leads, days = self._fitted_leads(self._main_variable), self.forecast.days
        is_one_a_day = self._is_by_local_days or self.forecast.days_to_first_date is not None
        skill = np.full((3, days), np.nan)
        for day, lead in zip(
            range(days) if is_one_a_day else (self._lead_hours - 1) // 24, leads, strict=True
        ):
            if lead in by_lead and 0 <= day < days:
                skill[:, day] = np.array(by_lead[lead], dtype=float)
        return skill

    def usual_changes(self, places: Array) -> Array:
        """(high or low, place): by how much the correction moves a value on average, at the first fitted lead."""
        changes = np.zeros((2, len(places)))
        for measure, variable in self._by_measure.items():
            lead = next(
                (lead.lead_hours for lead in self.correction.fit_of(variable).leads if lead.design), 0
            )
            changes[{HIGH: [0], LOW: [1]}.get(measure, [0, 1])] = self.correction.bias(variable, lead, places)
        return changes

    def _corrected(self, variable: str, values: Array, places: Array) -> Array:
        starts, leads = np.array([self.start]), self._fitted_leads(variable).tolist()
        by_lead = zip(leads, values[:, None], strict=True)
        return np.concatenate(
            [self.correction.corrected(variable, lead, starts, members, places) for lead, members in by_lead]
        )

    def _lead_by_lead(self, fields: Mapping[str, Array], places: Array) -> dict[str, Array]:
        result = dict(fields)
        if self._main_variable != "tasmin":
            result["t2m"] = self._corrected(self._main_variable, fields["t2m"], places)
        result |= {
            name: fields[name] + result["t2m"] - fields["t2m"] for name in (HIGHEST, LOWEST) if name in fields
        }
        if DAILY_LOWS in fields and LOW in self._by_measure:
            result[DAILY_LOWS] = self._corrected(self._by_measure[LOW], fields[DAILY_LOWS], places)
        return result

    def _day_of_step(self, longitude: Array) -> Array:
        """(lead, place): the local day that each step belongs to."""
        step_hours = int(np.gcd.reduce([24, *self._lead_hours]))
        distinct, which = np.unique(longitude, return_inverse=True)
        first_day_ends = np.empty(len(distinct), int)
        for zone in local_zones(self.start, distinct, step_hours):
            first_day_ends[zone.columns] = zone.day_end * step_hours
        days_later = -((first_day_ends[which] - self._lead_hours[:, None]) // 24)
        return np.asarray(np.clip(days_later, 0, self.forecast.days - 1))

    @np.errstate(divide="ignore", invalid="ignore")
    def _day_by_day(self, fields: Mapping[str, Array], places: Array, longitude: Array) -> dict[str, Array]:
        """Each member's day is stretched and shifted, so that its high and its low become the corrected ones."""

        def raw_and_corrected(measure: str, extreme: str = "t2m") -> tuple[Array, Array]:
            steps, starts = fields.get(extreme, fields["t2m"])[None], np.array([self.start])
            (raw,) = by_local_days(
                steps, starts, self._lead_hours, longitude, measure, are_instants=extreme not in fields
            )
            variable = self._by_measure.get(measure)
            return raw, self._corrected(variable, raw, places) if variable else raw

        if {HIGH, LOW} & set(self._by_measure):
            (anchor, new_anchor), (low, new_low) = (
                raw_and_corrected(HIGH, HIGHEST),
                raw_and_corrected(LOW, LOWEST),
            )
            stretch = np.maximum((new_anchor - new_low) / (anchor - low), _LEAST_STRETCH)
            stretch = np.where(anchor - low >= _LEAST_RANGE_KELVIN, stretch, np.float32(1))
        else:
            anchor, new_anchor = raw_and_corrected(MEAN)
            stretch = np.ones_like(anchor)
        day = self._day_of_step(longitude)[:, None]
        anchor, new_anchor, stretch = (
            np.take_along_axis(part, day, axis=0) for part in (anchor, new_anchor, stretch)
        )
        return {name: new_anchor + stretch * (values - anchor) for name, values in fields.items()}

    def fields(self, raw: Mapping[str, Array], places: Array, longitude: Array) -> dict[str, Array]:
        """Each is (lead, member, place). The dewpoint is only kept from passing the temperature."""
        temperatures = {name: raw[name] for name in TEMPERATURES if name in raw}
        if self._is_by_local_days:
            result = {**raw, **self._day_by_day(temperatures, places, longitude)}
        else:
            result = {**raw, **self._lead_by_lead(temperatures, places)}
        if "d2m" in raw:
            result["d2m"] = np.where(raw["d2m"] > result["t2m"], result["t2m"], raw["d2m"])
        return result
