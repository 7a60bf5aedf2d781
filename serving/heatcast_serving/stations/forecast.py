"""One variable of a forecast at stations, whether its files hold a grid or stations."""

import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import zarr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER, OUTER_DIMS
from heatcast.data.canonical.units import GRAVITY
from heatcast.data.feeds.parameters import HIGHEST, LOWEST
from heatcast.data.prepared.splits import Period
from heatcast.data.preparing.analysis import standard_times
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.data.reading.stations.sites import STATION, Sites
from heatcast.data.reading.stations.source import StationSource, holds_stations
from heatcast.data.source import Source
from heatcast.errors import suggestion
from heatcast.times import HOUR, hour_of_day, hours
from heatcast_serving.products.definitions.days import LONGEST_STEP_HOURS, Series, local_zones
from heatcast_serving.stations.cells import StationCells, is_within
from heatcast_serving.store.outside_options import Options

INSTANT, HIGH, LOW, MEAN, DAILY = "instants", "daily highs", "daily lows", "daily means", "daily values"
EXTREMES = {"tasmax": HIGH, "tasmin": LOW}
_STEP_EXTREMES = {HIGH: (HIGHEST, "mx2t"), LOW: (LOWEST, "mn2t")}
_AIR_TEMPERATURES = ("t2m", "tasm", "mx2t", "mn2t")
_AFTERNOON_HOUR = 15
_READ_BYTES = 1 << 27
_IN_MEMORY_BYTES = 1 << 30


@dataclass(frozen=True)
class StationForecast:
    sites: Sites
    starts: Array
    lead_hours: Array
    members: int
    read: Callable[[Array], Array]  # for ascending positions among the sites: (start, lead, member, station)
    measure: str = INSTANT
    # For a window of 24 hours, how long after its valid time it ends. It is then dated by its afternoon.
    overhang_hours: int | None = None

    def valid_times(self, lead_hours: int, longitude: Array) -> Array:
        """(start, station), or (start, 1) if all are alike. One value a day is valid on a date."""
        valid = (self.starts + hours(lead_hours))[:, None]
        if self.measure == INSTANT:
            return np.asarray(valid)
        if self.overhang_hours is not None:
            ahead_of_utc = np.rint(240 * np.nan_to_num(longitude)).astype("timedelta64[s]")
            valid = valid + (self.overhang_hours - _AFTERNOON_HOUR) * HOUR + ahead_of_utc
        return np.asarray(valid.astype("datetime64[D]").astype("datetime64[ns]"))

    def within(self, starts: Array, lead_hours: Array, stations: Array) -> "StationForecast":
        """At these of its starts and leads, and at these positions among its sites, in their order."""
        cases = np.ix_(np.searchsorted(self.starts, starts), np.searchsorted(self.lead_hours, lead_hours))
        is_whole = (len(starts), len(lead_hours)) == (len(self.starts), len(self.lead_hours))

        def read(positions: Array) -> Array:
            wanted, order = np.unique(stations[positions], return_inverse=True)
            values = self.read(wanted)[..., order]
            return values if is_whole else values[cases]

        return replace(self, sites=self.sites[stations], starts=starts, lead_hours=lead_hours, read=read)


class Held:
    """Room for (start, lead, member, station), which is in a temporary store if it is large."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.values: Array | zarr.Array  # type: ignore[type-arg]
        if 4 * math.prod(shape) <= _IN_MEMORY_BYTES:
            self.values = np.full(shape, np.nan, np.float32)
            return
        self._folder = tempfile.TemporaryDirectory()
        a_case = 4 * shape[1] * shape[2]
        stations = int(np.clip(_READ_BYTES // (a_case * shape[0]), 16, shape[3]))
        starts = int(np.clip(_READ_BYTES // (a_case * shape[3]), 1, shape[0]))
        self.values = zarr.create_array(
            self._folder.name,
            shape=shape,
            chunks=(starts, *shape[1:3], stations),
            dtype="f4",
            fill_value=np.nan,
        )

    def read(self, stations: Array) -> Array:
        return np.asarray(self.values[..., stations[0] : stations[-1] + 1])[..., stations - stations[0]]


def by_local_days(
    values: Array, starts: Array, lead_hours: Array, longitude: Array, measure: str, *, are_instants: bool
) -> Array:
    """From (start, lead, member, station) to the days that the products count: day n holds the nth afternoon."""
    step_hours, days = int(np.gcd.reduce([24, *lead_hours])), range(lead_hours[-1] // 24)
    result = np.empty((len(starts), len(days), *values.shape[2:]), np.float32)
    westmost_first = np.argsort(longitude)
    for hour in np.unique(hour_of_day(starts)):
        alike = hour_of_day(starts) == hour
        zones = local_zones(starts[alike][0], np.nan_to_num(longitude[westmost_first]), step_hours)
        steps = values[alike][..., westmost_first].transpose(1, 2, 0, 3)
        series = Series(steps, lead_hours // step_hours, 24 // step_hours, zones)
        if measure == HIGH:
            by_day = series.highs(days, estimated=are_instants)
        else:
            by_day = series.lows(days) if measure == LOW else series.means(days)
        result[alike] = by_day.transpose(2, 0, 1, 3)[..., np.argsort(westmost_first)]
    return result


class ForecastFiles(ABC):
    """A forecast's files, before any of their values are read."""

    starts: Array
    members: int
    data_kind: str
    leads: Mapping[str, Array]  # in hours, at which each variable has records
    sites: Sites | None = None  # a grid has none

    @abstractmethod
    def statistic(self, name: str) -> str | None: ...

    def overhang_hours(self, name: str) -> int | None:
        """Of a window of 24 hours that the files state."""
        return None

    @abstractmethod
    def covered(self, sites: Sites) -> Array:
        """The positions of those that it has values for, in the order that is quickest to read."""

    @abstractmethod
    def at(self, sites: Sites, variable: str, measure: str, period: Period | None = None) -> StationForecast:
        """`sites` must be covered. A period keeps the starts that have a valid time in it."""

    def has_steps(self, name: str) -> bool:
        leads = self.leads.get(name, np.zeros(1, int))
        return bool(np.diff(leads).min(initial=24) <= LONGEST_STEP_HOURS and leads[-1] >= 24)

    def is_daily(self, name: str) -> bool:
        return len(np.unique(hour_of_day(self.starts[:, None] + hours(self.leads[name])))) == 1

    def source_of(self, variable: str) -> str:
        """Highs and lows come from steps of t2m where there are any, as the products' do."""
        if variable in EXTREMES and self.has_steps("t2m"):
            return "t2m"
        if variable in self.leads:
            return variable
        if variable == "tasmax" and "t2m" in self.leads and self.statistic("t2m") in (None, "maximum"):
            return "t2m"
        raise NoMatchError(
            f"The forecast has no variable '{variable}'. {suggestion(variable, self.leads) if self.leads else ''}"
        )


_Reduce = Callable[[Array, Array, Array], Array]  # of values, their starts and their stations' longitudes


class _ReadableFiles(ForecastFiles):
    @abstractmethod
    def _at_stations(
        self, forecast: StationForecast, names: Mapping[int, str], reduce: _Reduce
    ) -> StationForecast:
        """The forecast with its `read`, which gives `reduce` of the variable that `names` has for each lead."""

    def _step_extremes(self, measure: str, leads: Array) -> dict[int, str] | None:
        """The forecast's own extremes since the step before, if every step has them."""
        stored, prefix = _STEP_EXTREMES.get(measure, ("", ""))
        spans = dict(zip(leads.tolist(), np.diff(leads, prepend=0).tolist(), strict=True))
        names = {
            lead: stored if stored in self.leads else f"{prefix}{span}" if lead else "t2m"
            for lead, span in spans.items()
        }
        return names if all(lead in self.leads.get(name, ()) for lead, name in names.items()) else None

    def at(self, sites: Sites, variable: str, measure: str, period: Period | None = None) -> StationForecast:
        name = self.source_of(variable)
        leads = self.leads[name]
        from_steps = measure != INSTANT and self.has_steps(name) and name not in EXTREMES
        if measure != INSTANT and not from_steps:
            leads = leads[(leads - leads[0]) % 24 == 0]
        names = dict.fromkeys(leads.tolist(), name)
        extremes = self._step_extremes(measure, leads) if from_steps else None

        def reduce(values: Array, starts: Array, longitude: Array) -> Array:
            if not from_steps:
                return values
            return by_local_days(values, starts, leads, longitude, measure, are_instants=not extremes)

        result_leads = 24 * np.arange(1, leads[-1] // 24 + 1) if from_steps else leads
        starts = (
            self.starts[period.contains(self.starts[:, None] + hours(result_leads)).any(axis=1)]
            if period
            else self.starts
        )
        overhang = 0 if from_steps else self.overhang_hours(name)
        planned = StationForecast(sites, starts, result_leads, self.members, np.asarray, measure, overhang)
        return self._at_stations(planned, extremes or names, reduce) if len(starts) else planned


class GriddedFiles(_ReadableFiles):
    def __init__(self, source: Source, statistics: Mapping[str, str] | None = None) -> None:
        """`statistics` say what variables are over time, where the files do not."""
        self.source, self.data_kind, self._statistics = source, source.data_kind, statistics or {}
        self._statics = {name: source.static(name) for name in ("lsm", "z_surface") if name in source.statics}
        self.starts, self.members = standard_times(source.times), len(source.coords.get(MEMBER, [0]))
        leads = source.coords.get(LEAD, hours([0]))
        self._all_leads = leads / HOUR
        self.leads = {
            name: leads[field.held().any(axis=0) & ~(leads % HOUR).astype(bool)] // HOUR
            for name, field in source.fields.items()
        }

    def statistic(self, name: str) -> str | None:
        return self._statistics.get(name) or self.source.fields[name].pieces[0].statistic

    def from_start(self, start: np.datetime64) -> "GriddedFiles":
        """Only this one."""
        files = copy(self)
        files.starts = np.array([start])
        return files

    def overhang_hours(self, name: str) -> int | None:
        window = self.source.windows().get(name)
        is_a_day = window and window.is_stated and window.span == 86400
        return window.overhang // 3600 if window and is_a_day else None

    def covered(self, sites: Sites) -> Array:
        return np.flatnonzero(is_within(self.source.grid, sites))

    def _at_stations(
        self, forecast: StationForecast, names: Mapping[int, str], reduce: _Reduce
    ) -> StationForecast:
        source, sites, orography = self.source, forecast.sites, self._statics.get("z_surface")
        cells = StationCells.of(
            source.grid, sites, self._statics.get("lsm"), None if orography is None else orography / GRAVITY
        )
        held = Held((len(forecast.starts), len(forecast.lead_hours), self.members, len(sites)))
        # Stores keep a member's leads together, so a read takes as many leads as it can, and then members.
        fields_a_read = max(
            1, _READ_BYTES // (4 * max(len(cells.band) * source.grid.shape[1], 16 * len(sites)))
        )
        members_a_read, leads = max(1, fields_a_read // len(names)), np.array(list(names))
        for starts in _parts(np.arange(len(forecast.starts)), max(1, members_a_read // self.members)):
            steps = np.empty((len(starts), len(leads), self.members, len(sites)), np.float32)
            for name in set(names.values()):
                of_name = np.flatnonzero([names[lead] == name for lead in leads])
                for part, members in product(
                    _parts(of_name, fields_a_read), _parts(np.arange(self.members), members_a_read)
                ):
                    index = {
                        "time": np.searchsorted(standard_times(source.times), forecast.starts[starts]),
                        LEAD: np.searchsorted(self._all_leads, leads[part]),
                        MEMBER: members,
                    }
                    fields = source.read([name], {dim: index[dim] for dim in source.coords}, cells.band)[name]
                    fields = fields.reshape(len(starts), len(part), -1, *fields.shape[-2:])
                    steps[:, part[:, None], members] = cells.values(
                        fields, is_temperature=name.startswith(_AIR_TEMPERATURES)
                    )
            held.values[starts[0] : starts[-1] + 1] = reduce(steps, forecast.starts[starts], sites.longitude)
        return replace(forecast, read=held.read)


def _parts(positions: Array, size: int) -> list[Array]:
    return np.split(positions, range(size, len(positions), size))


class StationFiles(_ReadableFiles):
    sites: Sites

    def __init__(self, source: StationSource) -> None:
        self._dataset = dataset = source.dataset("as given")
        self.data_kind, self.sites = source.data_kind, Sites.in_dataset(dataset)
        self.starts, self.members = dataset["time"].values, dataset.sizes.get(MEMBER, 1)
        leads = dataset[LEAD].values // HOUR if LEAD in dataset.dims else np.zeros(1, int)
        self.leads = {str(name): leads for name in dataset.data_vars}

    def statistic(self, name: str) -> str | None:
        return str(self._dataset[name].attrs.get("cell_methods", "")).removeprefix("time: ") or None

    def covered(self, sites: Sites) -> Array:
        positions = self.sites.positions_of(sites.ids)
        return np.argsort(positions)[np.count_nonzero(positions < 0) :]

    def _at_stations(
        self, forecast: StationForecast, names: Mapping[int, str], reduce: _Reduce
    ) -> StationForecast:
        (name,) = set(names.values())
        variable, positions = self._dataset[name].variable, self.sites.positions_of(forecast.sites.ids)
        starts = np.searchsorted(self.starts, forecast.starts)
        leads = np.searchsorted(self.leads[name], list(names))

        def read(stations: Array) -> Array:
            wanted = positions[stations]
            spans = {"time": slice(starts[0], starts[-1] + 1), STATION: slice(wanted.min(), wanted.max() + 1)}
            part = variable.isel(spans).load().set_dims((*OUTER_DIMS, STATION)).values
            values = part[np.ix_(starts - starts[0], leads, np.arange(part.shape[2]), wanted - wanted.min())]
            return reduce(values, forecast.starts, forecast.sites.longitude[stations])

        return replace(forecast, members=variable.sizes.get(MEMBER, 1), read=read)


def open_forecast_files(uris: Sequence[str], variable: str, options: Options) -> ForecastFiles:
    helpers = ("t2m", HIGHEST, LOWEST) if variable in EXTREMES else ()
    if holds_stations(uris):
        return StationFiles(options.stations(uris, [variable, *helpers[:1]]))
    source = Source(uris, options.names, options.units, only=[variable, *helpers])
    source.refuse_if_faulty([variable])
    return GriddedFiles(source)
