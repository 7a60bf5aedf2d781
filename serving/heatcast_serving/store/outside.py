"""Other people's forecasts and analyses, read on a common grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from pydantic import Field

from heatcast.arrays import Array
from heatcast.config import Config
from heatcast.data.analysis import standard_times
from heatcast.data.axes import LEAD, MEMBER
from heatcast.data.climatology import Climate
from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion
from heatcast.forecaster import Fields
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region
from heatcast.sphere.remap import remapper
from heatcast.times import HOUR, hours, label, positions, year_fraction

_DRIFT_WINDOW_DAYS = 15


class Comparison(Config):
    forecast: tuple[str, ...]
    truth: tuple[str, ...]
    variables: tuple[str, ...]
    against: tuple[str, ...] = ()  # a second forecast
    reforecasts: tuple[str, ...] = ()  # of the first, to remove its drift
    climatology: tuple[str, ...] = ()  # else the truth, outside the forecasts' period
    regions: tuple[Region, ...] = ()
    thresholds: tuple[float, ...] = ()
    names: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)


@lru_cache(maxsize=8)
def _opened(
    uris: tuple[str, ...], names: tuple[tuple[str, str], ...], units: tuple[tuple[str, str], ...], _stamp: str
) -> Source:
    return Source(uris, dict(names), dict(units))


@dataclass(frozen=True)
class Files:
    """A source on the common grid. It holds no open file, so it can be sent to workers."""

    uris: tuple[str, ...]
    request: Comparison
    stamp: str
    times: Array
    lead_hours: Array
    grid: LatLonGrid

    @classmethod
    def open(cls, uris: tuple[str, ...], request: Comparison, role: str) -> "Files":
        source = Source(uris, request.names, request.units)
        for name in request.variables:
            if name not in source.fields:
                summary = (
                    " It is a summary, whose scores are in its run's scores.csv."
                    if f"{name}_spread" in source.fields
                    else ""
                )
                raise UserError(
                    f"The {role} has no variable '{name}'. {suggestion(name, source.fields)}{summary}"
                )
        leads = source.coords.get(LEAD, hours([0]))
        if (leads % HOUR).any():
            raise UserError(f"The {role}'s lead times are not whole hours. Select those that are.")
        return cls(
            uris, request, source.fingerprint, standard_times(source.times), leads // HOUR, source.grid
        )

    @property
    def source(self) -> Source:
        return _opened(
            self.uris, tuple(self.request.names.items()), tuple(self.request.units.items()), self.stamp
        )

    def read(self, name: str, times: Array, lead_hours: int = 0) -> Array:
        """(time, member, latitude, longitude), and NaN at times that it lacks."""
        source, at = self.source, positions(self.times, times)
        members = len(source.coords.get(MEMBER, [0]))
        result = np.full((len(times), members, *self.grid.shape), np.nan, dtype=np.float32)
        if (at >= 0).any():
            index = {
                "time": at[at >= 0],
                LEAD: positions(self.lead_hours, np.array([lead_hours])),
                MEMBER: np.arange(members),
            }
            values = source.read([name], {dim: index[dim] for dim in source.coords})[name]
            result[at >= 0] = remapper(source.grid, self.grid)(values).reshape(-1, *result.shape[1:])
        return result


@dataclass(frozen=True)
class Truth:
    files: Files
    inside: Array  # the cells that every source covers
    climates: Mapping[str, Climate] = field(default_factory=dict)

    def observed(self, variable: str, times: Array) -> Array:
        return np.where(self.inside, self.files.read(variable, times)[:, 0], np.nan)

    def climate(self, variable: str) -> Climate | None:
        return self.climates.get(variable)


@dataclass(frozen=True)
class ForeignForecast:
    files: Files
    truth: Truth
    reforecasts: Files | None = None

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for lead in lead_hours:
            names = self.files.request.variables
            yield {
                name: self.files.read(name, np.array([start]), lead)[0] - self._drift(name, start, lead)
                for name in names
            }

    def _drift(self, name: str, start: np.datetime64, lead: int) -> Array | float:
        """The mean error at this lead of the reforecasts from the same time of year."""
        if self.reforecasts is None:
            return 0.0
        days_apart = (
            np.abs((year_fraction(self.reforecasts.times) - year_fraction(np.asarray(start)) + 0.5) % 1 - 0.5)
            * 365
        )
        total, count = np.zeros((2, *self.files.grid.shape))
        for times in self.reforecasts.times[days_apart <= _DRIFT_WINDOW_DAYS, None]:
            if not np.isin(
                times + hours(lead), self.files.times[:, None] + hours(self.files.lead_hours)
            ).any():
                error = (
                    self.reforecasts.read(name, times, lead)[0].mean(axis=0)
                    - self.truth.observed(name, times + hours(lead))[0]
                )
                total, count = total + np.nan_to_num(error), count + np.isfinite(error)
        if not count.any():
            raise UserError(
                f"No reforecast starts within {_DRIFT_WINDOW_DAYS} days of the date of {label(start)} and "
                "has its truth at "
                f"{lead} hours, outside the forecasts' own times. Add reforecasts or truth for other years."
            )
        return np.asarray(total / np.where(count > 0, count, np.nan))
