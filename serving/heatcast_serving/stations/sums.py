"""The sums behind one variable's scores, for each station and pooled.

A grid's sums are kept for each start. Thirty years of those at every station would not fit, so here runs of
following starts are summed, and the intervals resample those runs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.times import DAY, hours
from heatcast.verify.cases import REFERENCE_SYSTEM
from heatcast.verify.statistics import SKILL_SCORES, Case, Normal, Sums, field_sums
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.scoring.outside_climate import PERCENTILES
from heatcast_serving.scoring.treatment import Treatment
from heatcast_serving.stations.cases import StationCases
from heatcast_serving.stations.climate import ClimateRecord, SlabClimate, StationClimate
from heatcast_serving.stations.forecast import INSTANT

PERSISTENCE = "persistence"
FEW_CURVES = 2000  # stations times leads
_RUNS_IF_FEW, _RUNS_IF_MANY = 100, 36
_CURVES_AT_ONCE = 100
_PERSISTS_DAYS = 3  # the last observation stands in for a missing one so long


def _field_sums(members: Array, case: Case, *, is_drawn: bool) -> Sums:
    """From (member, case). Cases that lack some members are scored on the rest."""
    counts = np.isfinite(members).sum(axis=0)
    if (counts == len(members)).all():
        return field_sums(members, case, len(members), is_drawn=is_drawn)
    ordered, total = np.sort(members, axis=0), dict[str, Array]()
    for count in np.unique(counts[counts > 0]):
        at = counts == count
        normal = case.normal and Normal(
            case.normal.mean[at], case.normal.std[at], case.normal.extremes[:, at]
        )
        part = Case(case.truth[at], case.weights.T.compress(at, axis=1).T, case.thresholds[:, at], normal)
        sums = field_sums(ordered[:count, at], part, len(members), is_drawn=is_drawn)
        total = {name: total.get(name, 0) + values for name, values in sums.items()}
    return total


@dataclass(frozen=True)
class StationSums:
    cases: StationCases
    variable: str
    ensembles: Sequence[str]  # the forecasts that are pooled. Any other is a system by itself
    treatment: Treatment
    is_scored: Array  # (start, lead)
    absolute_thresholds: Sequence[float]

    @property
    def has_few_curves(self) -> bool:
        return len(self.cases.sites) * len(self.cases.first.lead_hours) <= FEW_CURVES

    @cached_property
    def _run_of_start(self) -> Array:
        count = len(self.cases.first.starts)
        return np.arange(count) * min(count, _RUNS_IF_FEW if self.has_few_curves else _RUNS_IF_MANY) // count

    def empty_tally(self, regions: Sequence[str], *, with_climate: bool) -> Tally:
        first, thresholds = (
            self.cases.first,
            thresholds_of(PERCENTILES if with_climate else (), self.absolute_thresholds),
        )
        run_starts = first.starts[np.unique(self._run_of_start, return_index=True)[1]]
        return Tally(run_starts, first.lead_hours.tolist(), regions, {self.variable: thresholds})

    def _persistence(self, lead_hours: int, stations: Array) -> Array:
        """(start, 1, station): the last value that was known at the start."""
        cases = self.cases
        at_start = cases.valid_times(lead_hours, stations) - hours(lead_hours)
        if cases.observed.measure != INSTANT:
            at_start = at_start.astype("datetime64[D]").astype(at_start.dtype)
        values = cases.observed.at(at_start, cases.stations[stations])
        for days in range(1, _PERSISTS_DAYS + 1):
            if (is_missing := np.isnan(values)).any():
                values = np.where(
                    is_missing, cases.observed.at(at_start - days * DAY, cases.stations[stations]), values
                )
        return values[:, None]

    def _systems(self, members: Mapping[str, Array], lead: int, stations: Array) -> dict[str, Array]:
        first, sites = self.cases.first, self.cases.sites[stations]
        lead_hours, pool = int(first.lead_hours[lead]), [members[name][:, lead] for name in self.ensembles]
        systems = self.treatment.systems(
            pool, self.variable, lead_hours, first.starts, lambda fit: fit.places_of_stations(sites)
        )
        systems |= {name: values[:, lead] for name, values in members.items() if name not in self.ensembles}
        return systems | (
            {PERSISTENCE: self._persistence(lead_hours, stations)} if first.lead_hours.any() else {}
        )

    def _one_station(
        self, systems: dict[str, Array], truth: Array, runs: Array, climate: StationClimate | None
    ) -> dict[str, Sums]:
        """Systems are (member, case). The kernel's regions are the runs of starts."""
        limits = np.tile(np.array(list(dict.fromkeys(self.absolute_thresholds)))[:, None], len(truth))
        if climate:
            limits = np.concatenate([climate.thresholds, limits])
            systems |= {"climatology": climate.normal.mean[None], REFERENCE_SYSTEM: climate.distribution()}
        weights = np.zeros((self._run_of_start[-1] + 1, len(truth)))
        weights[runs, np.arange(len(truth))] = 1
        case = Case(truth, weights.T, limits, climate.normal if climate else None)
        sums = {
            name: _field_sums(members, case, is_drawn=name != REFERENCE_SYSTEM)
            for name, members in systems.items()
            if np.isfinite(members).any()
        }
        for system_sums in sums.values() if climate else ():
            # Persistence alone may lack some of the cases.
            share = system_sums["weight"] / np.maximum(sums[REFERENCE_SYSTEM]["weight"], 1)
            system_sums |= {
                f"reference_{score}": (sums[REFERENCE_SYSTEM][score].T * share).T for score in SKILL_SCORES
            }
        return sums

    def _tally(self, stations: Array, members: Mapping[str, Array], climate: SlabClimate | None) -> Tally:
        cases = self.cases
        tally = self.empty_tally(cases.sites.ids[stations].tolist(), with_climate=climate is not None)
        for lead, lead_hours in enumerate(tally.lead_hours):
            systems, truth = self._systems(members, lead, stations), cases.truth(lead_hours, stations)
            is_case = np.isfinite(truth) & self.is_scored[:, lead, None]
            for values in (values for name, values in systems.items() if name != PERSISTENCE):
                is_case &= np.isfinite(values).sum(axis=1) >= min(2, values.shape[1])
            valid = np.broadcast_to(cases.valid_times(lead_hours, stations), truth.shape)
            for station in np.flatnonzero(is_case.any(axis=0)).tolist():
                at = np.flatnonzero(is_case[:, station])
                absolute = len(set(self.absolute_thresholds))
                local = climate.at(valid[at, station], station, absolute) if climate else None
                here = {name: values[at, :, station].T for name, values in systems.items()}
                for system, sums in self._one_station(
                    here, truth[at, station], self._run_of_start[at], local
                ).items():
                    totals = tally.sums.setdefault((system, self.variable), {})
                    for name, values in sums.items():
                        if name not in totals:
                            totals[name] = np.zeros(
                                (len(values), len(tally.lead_hours), len(stations), *values.shape[1:])
                            )
                        totals[name][:, lead, station] = values
        return tally

    def tallies(
        self, stations: Array, record: ClimateRecord | None, shifts: dict[str, int]
    ) -> Iterator[Tally]:
        """A few stations at a time, as regions. `shifts` receives those whose dates seem to be off."""
        size = max(1, _CURVES_AT_ONCE // len(self.cases.first.lead_hours))
        for slab in self.cases.slabs(stations):
            members = {name: forecast.read(slab) for name, forecast in self.cases.forecasts.items()}
            climate = record.fitted(slab) if record else None
            for part in (slice(first, first + size) for first in range(0, len(slab), size)):
                of_part = {name: values[..., part] for name, values in members.items()}
                shifts |= self.cases.better_shifts(slab[part], of_part[self.ensembles[0]][:, 0])
                yield self._tally(slab[part], of_part, climate[part] if climate else None)
