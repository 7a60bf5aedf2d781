"""Forecasts and observations at the same stations, starts and leads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.prepared.splits import Period
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.data.reading.stations.sites import Sites
from heatcast.times import DAY, label
from heatcast_serving.calibration.emos import moments
from heatcast_serving.stations.forecast import INSTANT, ForecastFiles, StationForecast
from heatcast_serving.stations.observed import Observations

_SLAB_BYTES = 1 << 27
_LISTED = 5
_FEWEST_CASES_TO_SHIFT = 20
_SHIFTED_VARIANCE = 0.7  # the share of the errors' variance that a shift must leave at most


def listed(ids: Sequence[str] | Array) -> str:
    return ", ".join(ids[:_LISTED]) + (f" and {len(ids) - _LISTED} more" if len(ids) > _LISTED else "")


def _common_stations(forecasts: Sequence[ForecastFiles], observed: Observations) -> tuple[Sites, Array]:
    """Their sites, and their positions among the observed ones. A forecast's files may say where they lie."""
    sites = observed.sites
    for known in (files.sites for files in forecasts if files.sites):
        of_forecast = known.by_id()
        sites = Sites.of(
            {name: site.completed_by(of_forecast.get(name, site)) for name, site in sites.by_id().items()}
        )
    stations = np.arange(len(sites))
    for files in reversed(forecasts):
        stations = stations[files.covered(sites[stations])]
    left_out = np.setdiff1d(np.arange(len(sites)), stations)
    reason = "the forecast does not cover them"
    if forecasts[0].sites:
        reason = f"the forecast's stations are {listed(forecasts[0].sites.ids)}"
    elif np.isnan(sites.latitude[left_out]).any():
        reason = "some have no coordinates. "
        reason += "Put their list beside them, as stations.csv, stations.txt or ghcnd-stations.txt"
    if not len(stations):
        raise NoMatchError(f"None of the stations {listed(sites.ids)} can be compared: {reason}.")
    if len(left_out):
        progress.say(f"The stations {listed(sites.ids[left_out])} are left out: {reason}.")
    return sites[stations], stations


@dataclass(frozen=True)
class StationCases:
    """A station is a position among `sites`."""

    forecasts: Mapping[str, StationForecast]
    observed: Observations
    stations: Array  # the position of each among the observed ones
    period: Period | None

    @classmethod
    def of(
        cls, files: Mapping[str, ForecastFiles], observed: Observations, variable: str, period: Period | None
    ) -> "StationCases":
        sites, stations = _common_stations(list(files.values()), observed)
        span = Period.spanning(observed.times[[0, -1]] + np.array([-2, 2]) * DAY)
        forecasts = {
            name: held.at(sites, variable, observed.measure, period or span) for name, held in files.items()
        }
        starts = reduce(np.intersect1d, (forecast.starts for forecast in forecasts.values()))
        leads = reduce(np.intersect1d, (forecast.lead_hours for forecast in forecasts.values()))

        def within(starts: Array, leads: Array) -> "StationCases":
            kept = {
                name: forecast.within(starts, leads, np.arange(len(sites)))
                for name, forecast in forecasts.items()
            }
            return cls(kept, observed, stations, period)

        has_truth = (
            within(starts, leads).has_truth() if len(starts) and len(leads) else np.zeros((0, 0), bool)
        )
        if not has_truth.any():
            first = next(iter(files.values()))
            raise NoMatchError(
                f"There is no time in common{f' in {period}' if period else ''}: the forecast starts from "
                f"{label(first.starts[0])} to {label(first.starts[-1])}, and the stations have {observed.measure} from "
                f"{label(observed.times[0])} to {label(observed.times[-1])}. Give a truth that holds its valid times."
            )
        return within(starts[has_truth.any(axis=1)], leads[has_truth.any(axis=0)])

    @property
    def first(self) -> StationForecast:
        return next(iter(self.forecasts.values()))

    @property
    def sites(self) -> Sites:
        return self.first.sites

    def slabs(self, stations: Array | None = None, most: int = 100_000) -> Iterator[Array]:
        """So many stations at a time that their members, and the times of their cases, fit in memory."""
        stations = np.arange(len(self.sites)) if stations is None else stations
        members = sum(forecast.members for forecast in self.forecasts.values())
        a_station = len(self.first.starts) * (4 * len(self.first.lead_hours) * members + 32)
        size = int(np.clip(_SLAB_BYTES // a_station, 1, most))
        return (stations[first : first + size] for first in range(0, len(stations), size))

    def valid_times(self, lead_hours: int, stations: Array) -> Array:
        return self.first.valid_times(lead_hours, self.sites.longitude[stations])

    def truth(self, lead_hours: int, stations: Array, days_later: int = 0) -> Array:
        """(start, station), and NaN outside the period."""
        valid = self.valid_times(lead_hours, stations)
        values = self.observed.at(valid + days_later * DAY, self.stations[stations])
        return np.where(self.period.contains(valid), values, np.float32(np.nan)) if self.period else values

    def has_truth(self) -> Array:
        """(start, lead): at any station."""
        result = np.zeros((len(self.first.starts), len(self.first.lead_hours)), bool)
        for stations in self.slabs():
            for at, lead in enumerate(self.first.lead_hours):
                result[:, at] |= np.isfinite(self.truth(lead, stations)).any(axis=1)
        return result

    @np.errstate(invalid="ignore", divide="ignore")
    def better_shifts(self, stations: Array, members: Array) -> dict[str, int]:
        """The stations whose days fit these members at the first lead much better when moved, and by how much."""
        if self.observed.measure == INSTANT:
            return {}
        lead, mean = int(self.first.lead_hours[0]), moments(members)[0]
        errors = np.stack([self.truth(lead, stations, -shift) - mean for shift in (-1, 0, 1)])
        is_known = np.isfinite(errors).all(axis=0)
        count, errors = is_known.sum(axis=0), np.where(is_known, errors, 0)
        variances = (errors**2).sum(axis=1) / count - (errors.sum(axis=1) / count) ** 2
        is_off = (variances.min(axis=0) < _SHIFTED_VARIANCE * variances[1]) & (
            count >= _FEWEST_CASES_TO_SHIFT
        )
        shifts = self.observed.shift_days[self.stations[stations]] + variances.argmin(axis=0) - 1
        return dict(zip(self.sites.ids[stations[is_off]], shifts[is_off].tolist(), strict=True))


def warn_of_shifts(shifts: Mapping[str, int], sites: Sites) -> None:
    names = sites.by_id()
    for station, days in list(shifts.items())[: 4 * _LISTED]:
        progress.say(
            f"Warning: station {station} ({names[station].name}) fits much better when its dates are shifted by a "
            "day, as it also would for a forecast that is close to persistence. "
            f"If its days or the forecast's are dated otherwise, give --shift {station}={days}."
        )
    if len(shifts) > 4 * _LISTED:
        progress.say(
            f"So do {len(shifts) - 4 * _LISTED} more. If all do, the forecast's days may be the ones that are off."
        )
