"""Opens files of stations, in any mix of formats, as one dataset in canonical form."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.axes import LEAD, MEMBER, OUTER_DIMS
from heatcast.data.reading.containers import TABLE, file_stamps, find_files, open_file, split_choice
from heatcast.data.reading.naming import Overrides
from heatcast.data.reading.stations import agencies
from heatcast.data.reading.stations.gathering import Gathering, with_listed
from heatcast.data.reading.stations.local_days import DEWPOINT_AT_HIGH, local_days
from heatcast.data.reading.stations.plain_table import HEADER_NAMES, PlainTable
from heatcast.data.reading.stations.records import NoMatchError, Quantity, Records, Wanted
from heatcast.data.reading.stations.sites import STATION, Site, Sites, ghcn_sites
from heatcast.data.reading.stations.time_series import TimeSeriesFile, lazy_variable, station_dims
from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.table_rows import open_bytes
from heatcast.tables import TableFile
from heatcast.times import HOUR

# What becomes of several values a day. `auto` makes days of hourly ones, and leaves any others as they are.
Reports: TypeAlias = Literal["auto", "days", "hours", "as given"]

_LISTS_BESIDE = (agencies.GHCN_LIST, "stations.txt", "stations.csv", "stations.xlsx")
_ECAD_NOTES = ("sources.txt", "elements.txt", "metadata.txt")


def _time_series(uri: str, kind: str) -> Iterator[tuple[xr.Dataset, tuple[str, ...] | None]]:
    for opened in open_file(uri, kind) if kind != "grib" else ():
        if isinstance(opened, xr.Dataset):
            yield opened, station_dims(opened)


def holds_stations(uris: Sequence[str]) -> bool:
    """By the first file that is no table, since a folder of grids may hold notes."""
    files = find_files([split_choice(uri)[0] for uri in uris], with_tables=True)
    for uri, kind in files.items():
        if kind != TABLE:
            return any(dims is not None for _, dims in _time_series(uri, kind))
    return bool(files)


def is_daily(times: Array) -> bool:
    return len(np.unique(times.astype("datetime64[D]"))) == len(times)


def _is_hourly(times: Array) -> bool:
    return len(times) > 1 and bool(np.median(np.diff(times)) <= HOUR)


class StationSource:
    """Files of stations, read as one. With `only`, it holds no other variable."""

    def __init__(
        self,
        uris: Sequence[str],
        names: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        *,
        only: Sequence[str] = (),
        as_truth: bool = False,
        unstated_units: Mapping[str, str] | None = None,
    ) -> None:
        self.files = find_files(uris, with_tables=True)
        self._named = set(map(storage.absolute, uris))
        self._wanted = Wanted(
            Overrides(dict(names or {}), dict(units or {})), only, as_truth, unstated_units or {}
        )
        self._columns: set[str] = set()  # of the files, for a message
        self.quantities: list[Quantity] = []  # once the dataset has been read

    @property
    def data_kind(self) -> str:
        names = [PurePath(uri).name for uri in self.files if PurePath(uri).name not in _LISTS_BESIDE]
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")

    @cached_property
    def fingerprint(self) -> str:
        files = {**dict.fromkeys(self._lists_beside, TABLE), **self.files}
        stamps = [(uri, file_stamps(uri, kind)) for uri, kind in sorted(files.items())]
        return lasting_fingerprint(stamps, self._wanted.overrides.names, self._wanted.overrides.units)

    @cached_property
    def _lists_beside(self) -> list[str]:
        """Station lists under their usual names, in the files' folders. GHCN's may also lie one folder up."""
        folders = {uri.rpartition("/")[0] for uri in self.files if not storage.is_web(uri)}
        above = {
            f"{folder.rpartition('/')[0]}/{agencies.GHCN_LIST}" for folder in folders if folder.count("/") > 2
        }
        beside = {f"{folder}/{name}" for folder in folders for name in _LISTS_BESIDE}
        return sorted(uri for uri in (beside | above) - set(self.files) if storage.exists(uri))

    def _listed_beside(self) -> dict[str, Site]:
        listed: dict[str, Site] = {}
        for uri in self._lists_beside:
            if uri.endswith(agencies.GHCN_LIST):
                listed |= ghcn_sites(uri)
            elif (table := PlainTable(TableFile(uri, HEADER_NAMES), self._wanted)).is_station_list:
                listed |= table.listed_sites()
        return listed

    def _table_records(self, uri: str, listed: dict[str, Site]) -> Iterator[Records]:
        """A station list gives no records, and adds to `listed`."""
        name = PurePath(uri).name.lower()
        with open_bytes(uri) as stream:
            head = stream.read(256)
        if name.startswith(agencies.GHCN_LIST):
            listed |= ghcn_sites(uri)
            return iter(())
        if uri not in self._named and (
            name in _ECAD_NOTES or name.startswith(("readme", "licen", "ghcnd-", "~$"))
        ):
            return iter(())
        if agencies.DLY_LINE.match(head) or name.endswith(".dly"):
            return agencies.dly_records(uri, self._wanted)
        file = TableFile(uri, HEADER_NAMES, agencies.GHCN_COLUMNS if agencies.GHCN_ROW.match(head) else ())
        self._columns.update(file.columns[:30])
        if file.find("element") and file.find("q_flag"):
            return agencies.ghcn_long_records(file, self._wanted)
        if any(f"{element}_ATTRIBUTES" in file.columns for element in ("TMAX", "TMIN", "TAVG", "PRCP")):
            return agencies.ghcn_wide_records(file, self._wanted)
        if {"REPORT_TYPE", "TMP"} <= set(file.columns):
            return agencies.isd_records(file, self._wanted)
        if "SOUID" in file.columns and "DATE" in file.columns:
            return agencies.ecad_records(file, self._wanted)
        table = PlainTable(file, self._wanted)
        if table.is_station_list:
            listed |= table.listed_sites()
            return iter(())
        return table.records()

    @cached_property
    def _cf_files(self) -> list[TimeSeriesFile]:
        files = []
        for uri, kind in ((uri, kind) for uri, kind in self.files.items() if kind != TABLE):
            for dataset, dims in list(_time_series(uri, kind)) or [(xr.Dataset(), None)]:
                if dims is None:
                    raise UserError(f"{uri} holds a grid, and other files hold stations. Give them apart.")
                self._columns.update(map(str, dataset.data_vars))
                files.append(TimeSeriesFile(dataset, dims, uri, self._wanted))
        return files

    def dataset(self, reports: Reports = "auto") -> xr.Dataset:
        """Along `time`, `prediction_timedelta` and `realization` where present, and `station`."""
        if len(self.files) == len(self._cf_files) == 1 and (lazy := self._lazy(self._cf_files[0], reports)):
            return lazy
        with closing(Gathering()) as gathering:
            for uri in (uri for uri, kind in self.files.items() if kind == TABLE):
                for records in self._table_records(uri, gathering.listed):
                    gathering.add(records)
            for records in (records for file in self._cf_files for records in file.records()):
                gathering.add(records)
            self.quantities = gathering.quantities
            if not self.quantities:
                raise self._nothing_found()
            gathering.listed = self._listed_beside() | gathering.listed
            return self._laid_out(gathering, reports)

    def _nothing_found(self) -> UserError:
        name = (self._wanted.only or ["tasmax"])[0]
        advice = f" {suggestion(name, self._columns)}" if self._columns else ""
        what = f"no values of {name}" if self._wanted.only else "no values of a known variable"
        return NoMatchError(
            f"{self.data_kind or 'A station list'} holds {what}.{advice} Name it with --name COLUMN={name}."
        )

    def _laid_out(self, gathering: Gathering, reports: Reports) -> xr.Dataset:
        times, statistics = gathering.times, {q.name: q.statistic for q in gathering.quantities}
        if reports == "auto":
            reports = "days" if gathering.has_reports or _is_hourly(times) else "as given"
        if gathering.is_forecast or reports == "as given" or (is_daily(times) and not gathering.has_reports):
            data, coords = gathering.as_given()
            arrays = {name: xr.Variable(*variable) for name, variable in data.items()}
            return self._canonical(arrays, coords, gathering.sites, statistics)
        if reports == "days":
            if np.isnan(gathering.sites.longitude).any():
                progress.say(
                    "Some stations have no longitude, so their days run from midnight to midnight in UTC."
                )
            values, times = local_days(gathering)
            statistics = dict.fromkeys(statistics, "mean")
        else:
            values, times = gathering.on_the_hour()
            statistics = dict.fromkeys(statistics, "point")
        arrays = {name: xr.Variable(("time", STATION), array) for name, array in values.items()}
        return self._canonical(arrays, {"time": times}, gathering.sites, statistics)

    def _lazy(self, file: TimeSeriesFile, reports: Reports) -> xr.Dataset | None:
        """A file whose own axes are the canonical ones needs no copy. None for any other."""
        if not (file.series and file.dims):
            return None
        first = max(file.series, key=lambda series: series.data.ndim)
        timing, shape = first.timing, [first.data.sizes[dim] for dim in first.time_dims]
        starts, leads = np.unique(timing.starts), np.unique(timing.leads)
        is_regular = len(shape) == 1 + timing.has_leads and shape == [len(starts), len(leads)][: len(shape)]
        is_regular = is_regular and np.array_equal(timing.starts, np.repeat(starts, len(leads)))
        is_regular = is_regular and np.array_equal(timing.leads, np.tile(leads, len(starts)))
        is_shared = all(
            series.time_dims == first.time_dims
            and file.dims[0] in set(series.data.dims) - set(series.time_dims)
            for series in file.series
        )
        is_wanted_so = reports == "as given" or timing.has_leads or is_daily(starts)
        if not (is_regular and is_shared and is_wanted_so):
            return None
        names = {**dict(zip(first.time_dims, ("time", LEAD), strict=False)), file.dims[0]: STATION}
        coords = {"time": starts, **({LEAD: leads.astype("timedelta64[ns]")} if timing.has_leads else {})}
        arrays = {}
        for series in file.series:
            variable = lazy_variable(series, series.quantity.conversion(series.sample().ravel()))
            variable.dims = tuple(
                MEMBER if dim == series.member_dim else names[str(dim)] for dim in variable.dims
            )
            arrays[series.quantity.name] = variable.transpose(*OUTER_DIMS, STATION, missing_dims="ignore")
            coords |= {MEMBER: series.members} if series.member_dim and series.members is not None else {}
        self.quantities = [series.quantity for series in file.series]
        sites = Sites.of(with_listed(file.sites, self._listed_beside()))
        return self._canonical(arrays, coords, sites, {q.name: q.statistic for q in self.quantities})

    def _canonical(
        self,
        arrays: Mapping[str, xr.Variable],
        coords: Mapping[str, Any],
        sites: Sites,
        statistics: Mapping[str, str | None],
    ) -> xr.Dataset:
        for name, variable in arrays.items():
            variable.attrs = variables.cf_attributes(name)
            if name == DEWPOINT_AT_HIGH:
                variable.attrs = {"long_name": "2 m dewpoint when the day reached its high", "units": "K"}
            if statistic := {"tasmax": "maximum", "tasmin": "minimum"}.get(name) or statistics.get(name):
                variable.attrs["cell_methods"] = f"time: {statistic}"
        axes = {**coords, "time": coords["time"].astype("datetime64[ns]"), **sites.coords}
        return xr.Dataset(arrays, axes, {"featureType": "timeSeries", "data_kind": self.data_kind})
