"""CF time series in NetCDF or Zarr: on a shared time axis, or ragged. Values are read only as they are needed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from heatcast.arrays import Array
from heatcast.data.canonical.units import Conversion
from heatcast.data.reading import cf, cf_attributes, cf_space, time_roles
from heatcast.data.reading.placement import STATIONS, at_points
from heatcast.data.reading.stations.records import Quantity, Records, Wanted, canonical_name
from heatcast.data.reading.stations.sites import ID_NAMES, SITE_COLUMNS, Site
from heatcast.data.reading.timing import Timing
from heatcast.errors import UserError
from heatcast.times import HOUR

_BLOCK_VALUES = 2_000_000
_FAILED = re.compile(r"bad|fail|suspect|wrong|erroneous|invalid|missing|reject", re.IGNORECASE)
_STANDARD_NAMES = {"elevation": ("surface_altitude", "altitude"), "name": ("platform_name",)}


def _site_variable(dataset: xr.Dataset, role: str) -> xr.Variable | None:
    lower = {
        str(name).lower(): variable for name, variable in dataset.variables.items() if variable.ndim <= 1
    }
    standard = _STANDARD_NAMES.get(role, (role,))
    stated = (variable for variable in lower.values() if variable.attrs.get("standard_name") in standard)
    # A `height` is that of the thermometer above the ground.
    named = (lower[name] for name in SITE_COLUMNS[role] if name in lower and name != "height")
    return next(stated, next(named, None))


def station_dims(dataset: xr.Dataset) -> tuple[str, ...] | None:
    """The dimension of its stations, which a single station may lack. None if it does not hold stations."""
    latitude, longitude = (_site_variable(dataset, role) for role in ("latitude", "longitude"))
    called = tuple(str(dim) for dim in dataset.dims if cf_space.STATION_DIM.search(str(dim)))
    if latitude is None or longitude is None:
        return called[:1] or None
    if latitude.dims != longitude.dims or any(
        time_roles.is_named_as_time(str(d), latitude) for d in latitude.dims
    ):
        return None
    dims = tuple(map(str, latitude.dims))
    if not dims or called or str(dataset.attrs.get("featureType")).lower() in ("timeseries", "point"):
        return dims
    try:
        return dims if min(at_points(latitude.values, longitude.values).grid.shape) < 2 else None
    except UserError as error:
        return dims if str(error) == STATIONS else None


def _texts(variable: xr.Variable) -> list[str]:
    def text(value: object) -> str:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    return [text(value) for value in np.atleast_1d(variable.values).tolist()]


@dataclass(frozen=True)
class Series:
    """One variable of a file."""

    quantity: Quantity
    data: xr.Variable
    flags: xr.Variable | None  # of quality
    time_dims: tuple[str, ...]
    timing: Timing
    member_dim: str | None
    members: Array | None

    def read(self, index: dict[str, slice | Array]) -> Array:
        """In the file's order of dimensions and its units, with NaN where a flag says that a value failed."""
        values = self.data.isel(index).values.astype(np.float32)
        if self.flags is not None:
            meanings = str(self.flags.attrs["flag_meanings"]).split()
            codes = np.atleast_1d(self.flags.attrs["flag_values"]).tolist()
            failed = [code for code, meaning in zip(codes, meanings, strict=False) if _FAILED.search(meaning)]
            values[np.isin(self.flags.isel(index).values, failed)] = np.nan
        return values

    def sample(self) -> Array:
        return self.read(
            {str(dim): slice(0, None, max(1, size // 30)) for dim, size in self.data.sizes.items()}
        )


class _Converted(BackendArray):
    def __init__(self, series: Series, convert: Conversion) -> None:
        self.series, self.convert = series, convert
        self.shape, self.dtype = series.data.shape, np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return np.asarray(
            indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)
        )

    def _read(self, key: tuple[slice | Array, ...]) -> Array:
        values = self.convert.apply(
            self.series.read(dict(zip(map(str, self.series.data.dims), key, strict=True)))
        )
        low, high = self.series.quantity.limits
        return np.where((values >= low) & (values <= high), values, np.float32(np.nan))


def lazy_variable(series: Series, convert: Conversion) -> xr.Variable:
    """In canonical units, with NaN for what is impossible."""
    return xr.Variable(series.data.dims, indexing.LazilyIndexedArray(_Converted(series, convert)))


@dataclass(frozen=True)
class TimeSeriesFile:
    dataset: xr.Dataset
    dims: tuple[str, ...]  # of the stations
    origin: str
    wanted: Wanted

    @cached_property
    def sites(self) -> dict[str, Site]:
        count = self.dataset.sizes[self.dims[0]] if self.dims else 1
        per_station = {
            str(name).lower(): variable
            for name, variable in self.dataset.variables.items()
            if variable.dims == self.dims
        }
        columns = [_site_variable(self.dataset, role) for role in ("latitude", "longitude", "elevation")]
        numbers = [
            np.full(count, np.nan)
            if column is None
            else np.resize(column.values.astype(str).astype(float), count)
            for column in columns
        ]
        named = _site_variable(self.dataset, "name")
        names = _texts(named) if named is not None and named.dims == self.dims else [""] * count
        stated = (
            variable for variable in per_station.values() if variable.attrs.get("cf_role") == "timeseries_id"
        )
        usual = (per_station[name] for name in (*ID_NAMES[1:], *self.dims, "station") if name in per_station)
        labels = next(stated, next(usual, None))
        places = [f"{latitude:g} {longitude:g}" for latitude, longitude in zip(*numbers[:2], strict=True)]
        ids = _texts(labels) if labels is not None else names if all(names) else places
        if len(set(ids)) < count:
            raise UserError(f"{self.origin}: two of its stations have the same id. Give each its own.")
        return dict(zip(ids, map(Site, *(column.tolist() for column in numbers), names), strict=True))

    @cached_property
    def _ragged_stations(self) -> tuple[str, Array] | None:
        """The dimension along which all stations' records follow one another, and the station of each."""
        for variable in self.dataset.variables.values():
            if "sample_dimension" in variable.attrs:
                counts = variable.values.astype(int)
                return variable.attrs["sample_dimension"], np.repeat(np.arange(len(counts)), counts)
            if "instance_dimension" in variable.attrs:
                return str(variable.dims[0]), variable.values.astype(int)
        return None

    @cached_property
    def series(self) -> list[Series]:
        dataset = self.dataset.rename(
            {old: new for old, new in self.wanted.overrides.names.items() if old in self.dataset.coords}
        )
        dataset = dataset.set_coords(
            [name for name, data in dataset.data_vars.items() if time_roles.is_named_as_time(str(name), data)]
        )
        by_name: dict[str, Series] = {}
        # A variable under its own name wins over one that only its standard name identifies.
        for name in sorted(map(str, dataset.data_vars), key=lambda name: not self.wanted.renamed(name)):
            data = dataset[name]
            quantity = self._quantity(
                data, is_alone=not any(map(self.wanted.name_of, map(str, dataset.data_vars)))
            )
            if quantity is None or quantity.name in by_name or data.dtype.kind not in "iuf":
                continue
            try:
                time_dims, timing = time_roles.find_timing(data, dataset)
            except UserError as error:
                raise UserError(f"{self.origin}, '{name}': {error}") from error
            if timing is not None:
                by_name[quantity.name] = self._series(quantity, data, time_dims, timing)
        return list(by_name.values())

    def _quantity(self, data: xr.DataArray, *, is_alone: bool) -> Quantity | None:
        """A standard name counts only where no variable is known by its own: many share `air_temperature`."""
        name, wanted = str(data.name), self.wanted
        if is_alone and (meant := canonical_name(str(data.attrs.get("standard_name", "")))):
            extreme = {"maximum": "tasmax", "minimum": "tasmin"}.get(str(cf_attributes.statistic(data, ())))
            names = {name: extreme if extreme and meant == "t2m" else meant}
            wanted = replace(wanted, overrides=replace(wanted.overrides, names=names))
        return wanted.quantity(
            name, self.origin, str(data.attrs.get("units", "")), cf_attributes.statistic(data, ())
        )

    def _series(
        self, quantity: Quantity, data: xr.DataArray, time_dims: tuple[str, ...], timing: Timing
    ) -> Series:
        member_dim, members = cf.members_of(data, time_dims)
        unknown = [dim for dim in data.dims if dim not in (*time_dims, *self.dims, member_dim)]
        if any(data.sizes[dim] > 1 for dim in unknown):
            raise UserError(
                f"{self.origin}, '{data.name}': '{unknown[0]}' is not known as a time, lead, member or station. "
                "Select one position of it."
            )
        if (timing.leads % HOUR).any():
            raise UserError(f"{self.origin}: its lead times are not whole hours. Select those that are.")
        ancillary = (
            self.dataset.variables.get(name) for name in str(data.attrs.get("ancillary_variables")).split()
        )
        flags = next(
            (
                flag.isel(dict.fromkeys(unknown, 0))
                for flag in ancillary
                if flag is not None
                and flag.dims == data.dims
                and {"flag_values", "flag_meanings"} <= set(flag.attrs)
            ),
            None,
        )
        if timing.spans is not None and timing.overhangs is not None and not timing.has_leads:
            is_daily = timing.spans == 24 * HOUR  # a day may be stamped at its end
            middles = (timing.starts + timing.overhangs - 12 * HOUR).astype("datetime64[D]")
            timing = replace(timing, starts=np.where(is_daily, middles, timing.starts))
        values = data.variable.isel(dict.fromkeys(unknown, 0))
        return Series(quantity, values, flags, time_dims, timing, member_dim, members)

    def records(self) -> Iterator[Records]:
        for series in (series for series in self.series if series.data.size):
            sizes = {str(dim): size for dim, size in series.data.sizes.items()} or {"": 1}
            longest = max(sizes, key=lambda dim: sizes[dim])
            step = max(1, _BLOCK_VALUES * sizes[longest] // series.data.size)
            for first in range(0, sizes[longest], step):
                yield self._block(series, {longest: slice(first, first + step)} if longest else {})

    def _block(self, series: Series, index: dict[str, slice | Array]) -> Records:
        values = series.read(index)
        sizes = dict(zip(series.data.dims, values.shape, strict=True))

        def each_row(dims: tuple[str, ...], labels: Array) -> Array:
            shaped = np.reshape(labels, [series.data.sizes[dim] for dim in dims])
            positions = xr.Variable(dims, np.arange(shaped.size).reshape(shaped.shape))
            return np.asarray(
                labels[positions.isel(index, missing_dims="ignore").set_dims(sizes).values.ravel()]
            )

        ragged = self._ragged_stations
        station = (
            each_row((ragged[0],), ragged[1]) if ragged else each_row(self.dims, np.arange(len(self.sites)))
        )
        timing, member_dims = series.timing, (series.member_dim,) if series.member_dim else ()
        return Records(
            self.sites,
            station,
            each_row(series.time_dims, timing.starts),
            {series.quantity: values.ravel()},
            each_row(series.time_dims, timing.leads // HOUR) if timing.has_leads else None,
            None if series.members is None else each_row(member_dims, series.members),
        )
