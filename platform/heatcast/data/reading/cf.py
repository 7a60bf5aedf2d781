"""Splits a NetCDF file or a Zarr store into pieces."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.reading import cf_attributes, cf_space, levels, time_roles
from heatcast.data.reading.levels import Level
from heatcast.data.reading.naming import Overrides, expected_name, identify
from heatcast.data.reading.pieces import LeftOut, Piece
from heatcast.data.reading.stored_array import DimensionRoles, StoredArray
from heatcast.data.reading.timing import Timing
from heatcast.errors import UserError
from heatcast.times import DAY

_MEMBER_NAMES = "realization number member members ensemble ensemble_member ens member_id sample"
_CHANNEL_NAMES = ("variable", "channel")


@dataclass(frozen=True)
class _Axes:
    """What the variables on the same dimensions share."""

    layout: DimensionRoles
    timings: dict[bool, Timing | None]  # by whether the records are preliminary
    members: Array | None


def pieces_of(dataset: xr.Dataset, origin: str, overrides: Overrides) -> Iterator[Piece | LeftOut]:
    """Every gridded variable of a dataset whose times are not yet decoded."""
    dataset = _with_loose_coordinates(dataset, overrides)
    shared: dict[object, _Axes] = {}
    for name in map(str, dataset.data_vars):
        data = dataset[name]
        expected = expected_name(overrides.names.get(name, name))
        is_known = variables.lookup(expected)[0] is not None
        if data.dtype.kind not in "iufb" or data.size == 0 or name.endswith(("_bnds", "_bounds")):
            continue
        if not is_known and not cf_space.has_place(data):
            continue
        try:
            pieces: list[Piece | LeftOut] = []
            for number, part in enumerate(_members_apart_if_lagged(data)):
                key = (data.dims, data.encoding.get("coordinates"), number)
                if key not in shared:
                    shared[key] = _axes(part, dataset)
                pieces += _split(part, shared[key], dataset, origin, overrides)
            yield from pieces
        except UserError as error:
            yield LeftOut(expected, name, origin, str(error))


def _with_loose_coordinates(dataset: xr.Dataset, overrides: Overrides) -> xr.Dataset:
    """Some files do not mark their coordinates as such. The user may also have renamed some."""
    renamed = {old: new for old, new in overrides.names.items() if old in dataset.coords}
    dataset = dataset.rename({old: new for old, new in renamed.items() if new not in dataset.variables})
    loose = [
        name
        for name, data in dataset.data_vars.items()
        if (data.ndim <= 2 and time_roles.is_named_as_time(str(name), data) and not cf_space.has_place(data))
        or (data.ndim <= 2 and str(name).lower() in cf_space.NAMES and name not in overrides.names)
        or (data.ndim <= 1 and name == "expver")
        or (data.ndim == 0 and levels.is_vertical(data))
    ]
    return dataset.set_coords(loose)


def _axes(data: xr.DataArray, dataset: xr.Dataset) -> _Axes:
    space_dims, placement = cf_space.find_place(data, dataset)
    time_dims, timing = time_roles.find_timing(data, dataset)
    if set(time_dims) & set(space_dims):
        raise UserError("Its time changes from place to place, as along a track. Such data is not read.")
    member_dim, members = members_of(data, time_dims)
    lead_dim = timing.lead_from if timing is not None and timing.lead_from in time_dims else None
    layout = DimensionRoles(placement, space_dims, time_dims, member_dim, lead_dim)
    if timing is None:
        return _Axes(layout, {False: None}, members)

    is_preliminary = np.zeros(len(timing.places), dtype=bool)
    if "expver" in data.coords and set(data["expver"].dims) <= set(time_dims):
        version = data["expver"].variable.set_dims({dim: data.sizes[dim] for dim in time_dims})
        is_preliminary = cf_attributes.is_preliminary(version.values.ravel())
    is_held = _within_valid_range(timing, dataset)
    groups = {False: is_held & ~is_preliminary, True: is_held & is_preliminary}
    return _Axes(
        layout, {early: timing.only(records) for early, records in groups.items() if records.any()}, members
    )


def _within_valid_range(timing: Timing, dataset: xr.Dataset) -> Array:
    """ARCO's time axis runs from 1900 to 2050; its attributes say which part holds data."""
    start = dataset.attrs.get("valid_time_start")
    stop = dataset.attrs.get("valid_time_stop_era5t", dataset.attrs.get("valid_time_stop"))
    if not (start and stop):
        return np.ones(len(timing.starts), dtype=bool)
    return np.asarray(
        (timing.starts >= np.datetime64(start)) & (timing.starts < np.datetime64(stop, "D") + DAY)
    )


def _is_member(coord: xr.DataArray) -> bool:
    return (
        str(coord.name).lower() in _MEMBER_NAMES.split() or coord.attrs.get("standard_name") == "realization"
    )


def _members_apart_if_lagged(data: xr.DataArray) -> list[xr.DataArray]:
    """Where each member has a start of its own, each becomes a variable with a single start."""
    for dim in (dim for dim in data.dims if _is_member(data[dim])):
        times = [coord for coord in time_roles.time_coordinates(data) if dim in coord.dims]
        if times and (
            dim != "sample" or len(time_roles.time_coordinates(data)) > len(times)
        ):  # or it counts cases
            labelled = data.assign_coords({dim: data[dim]})
            return [
                labelled.isel({dim: [at]}).assign_coords(
                    {coord.name: coord.variable.isel({dim: at}) for coord in times}
                )
                for at in range(data.sizes[dim])
            ]
    return [data]


def members_of(data: xr.DataArray, time_dims: tuple[str, ...]) -> tuple[str | None, Array | None]:
    """The dimension of the members, if there is one, and their labels."""
    for dim in data.dims:
        if dim not in time_dims and _is_member(data[dim]):
            return str(dim), data[dim].values
    for coord in data.coords.values():
        if coord.ndim <= 1 and _is_member(coord) and not set(coord.dims) & set(time_dims):
            return (str(coord.dims[0]) if coord.ndim else None), np.atleast_1d(coord.values)
    return None, None


def _levels(data: xr.DataArray, free_dims: list[str]) -> tuple[str | None, list[Level | None]]:
    """The vertical dimension, if there is one, and the levels."""
    vertical = [coord for coord in data.coords.values() if coord.ndim <= 1 and levels.is_vertical(coord)]
    along = [coord for coord in vertical if coord.ndim and coord.dims[0] in free_dims]
    if along:
        coord = min(along, key=lambda coord: coord.name not in coord.dims)
        return str(coord.dims[0]), list(levels.levels_of(coord))
    declared = str(data.encoding.get("coordinates", "")).split()
    scalars = [coord for coord in vertical if not coord.ndim]
    scalars = [coord for coord in scalars if coord.name in declared] or scalars
    scalar_levels = [levels.levels_of(coord)[0] for coord in scalars]
    if stated := data.attrs.get("GRIB_typeOfLevel"):
        kind = levels.kind_of_grib_type(str(stated))
        matching = [replace(level, is_certain=True) for level in scalar_levels if level.kind == kind]
        if matching or kind not in (levels.PRESSURE, levels.HEIGHT):
            return None, [matching[0] if matching else Level(kind)]
    return None, [min(scalar_levels, key=lambda level: level.kind != levels.PRESSURE, default=None)]


def _split(
    data: xr.DataArray, axes: _Axes, dataset: xr.Dataset, origin: str, overrides: Overrides
) -> Iterator[Piece | LeftOut]:
    """One piece for each level, channel and version of the data."""
    layout = axes.layout
    taken = (*layout.space_dims, *layout.time_dims, layout.member_dim)
    free_dims = [str(dim) for dim in data.dims if dim not in taken]
    level_dim, data_levels = _levels(data, free_dims)
    channel_dim = next((dim for dim in free_dims if dim in _CHANNEL_NAMES and dim in data.coords), None)
    for dim in free_dims:
        if data.sizes[dim] > 1 and dim not in (level_dim, channel_dim, "expver"):
            raise UserError(
                f"Its dimension '{dim}' is not known as a time, lead, member or level. Select one "
                f"position of it, or give its coordinate a CF standard name and units."
            )
    _refuse_levels_that_cannot_be_named(data, level_dim, data_levels, overrides)
    names = [str(data.name)] if channel_dim is None else list(data[channel_dim].values.astype(str))
    neighbours = {*names, *map(str, dataset.data_vars)}
    for position in product(*(range(data.sizes[dim]) for dim in free_dims)):
        fixed = dict(zip(free_dims, position, strict=True))
        name = str(names[fixed.get(channel_dim or "", 0)])
        level = data_levels[fixed.get(level_dim or "", 0)]
        is_early = "expver" in fixed and cf_attributes.is_preliminary(data["expver"].values)[fixed["expver"]]
        stored = StoredArray(data.variable, layout, fixed, data.encoding.get("unwritten"))
        for preliminary, timing in axes.timings.items():
            piece = Piece(
                cf_attributes.unambiguous(name, neighbours),
                name,
                origin,
                stored,
                timing,
                axes.members,
                has_member_axis=layout.member_dim is not None,
                statistic=cf_attributes.statistic(data, layout.time_dims),
                long_name=" ".join(
                    str(data.attrs[key]) for key in ("long_name", "level_desc") if key in data.attrs
                ),
                units_in_file=str(data.attrs.get("units", "")),
                preliminary=bool(preliminary or is_early),
            )
            yield identify(piece, level, str(data.attrs.get("standard_name", "")), overrides)


def _refuse_levels_that_cannot_be_named(
    data: xr.DataArray, level_dim: str | None, data_levels: list[Level | None], overrides: Overrides
) -> None:
    first = data_levels[0]
    if first is None or len(data_levels) == 1:
        return
    if first.kind not in (levels.PRESSURE, levels.HEIGHT):
        raise UserError(
            f"Its '{level_dim}' holds model levels, or others that are not pressures. Interpolate to pressure "
            "levels. If they are pressures, give the coordinate the units 'hPa'."
        )
    name = overrides.names.get(str(data.name), str(data.name))
    if variables.names_its_level(name):
        raise UserError(f"Its name says where it lies, but it has several levels along '{level_dim}'.")
