"""Splits an opened file into pieces: one canonical variable each, still unread."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data import variables
from heatcast.data.axes import LEAD, MEMBER, Axis, canonical_grid, find_axes
from heatcast.data.units import Conversion, conversion
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY, spread_evenly

OUTER_DIMS = ("time", LEAD, MEMBER)
_SAMPLED_TIMES = 8


@dataclass(frozen=True)
class Piece:
    name: str
    origin: str
    raw: xr.Variable
    axes: dict[str, Axis]  # latitude, longitude, and those of OUTER_DIMS that it has
    grid: LatLonGrid
    rows: Array
    columns: Array
    fixed: dict[str, int]  # positions on the other dimensions, such as the level
    convert: Conversion = field(default_factory=Conversion)
    preliminary: bool = False  # ERA5T, which gives way to final data
    rank: int = 0  # among several variables of one file with the same meaning, the lowest is used

    def read(
        self, index: Mapping[str, Array], levels: "SharedLevels | None" = None, rows: range | None = None
    ) -> Array:
        """Canonical values at the file's own positions: (time, lead, member, latitude, longitude)."""
        selection = {self.axes[role].dim: _slice_if_run(at) for role, at in index.items() if self._dim(role)}
        own_rows = self.rows if rows is None else self.rows[rows]
        selection[self.axes["latitude"].dim] = slice(int(own_rows.min()), int(own_rows.max()) + 1)
        try:
            chosen = levels.read(self, selection) if levels else self.raw.isel(selection | self.fixed).load()
        except Exception as error:  # each format's library has its own family of errors
            raise UserError(
                f"Cannot read {self.name} from {self.origin}: {error}. If it is damaged, fetch it again."
            ) from error
        dims = [self._dim(role) or f"_{role}" for role in (*OUTER_DIMS, "latitude", "longitude")]
        values = chosen.set_dims(dims).values
        values = values[..., _slice_if_run(own_rows - own_rows.min()), :]
        return self.convert(values[..., _slice_if_run(self.columns)])

    def sample(self) -> Array:
        """The first field with data among a few spread over the record: (latitude, longitude)."""
        first = {role: np.zeros(1, dtype=int) for role in OUTER_DIMS if role in self.axes}
        count = len(self.axes["time"].values) if "time" in self.axes else 1
        for position in spread_evenly(np.arange(count), _SAMPLED_TIMES):
            values = self.read({**first, "time": np.array([position])})[0, 0, 0]
            if np.isfinite(values).any():
                break
        return np.asarray(values)

    def _dim(self, role: str) -> str | None:
        return self.axes[role].dim if role in self.axes else None


class SharedLevels:
    """Reads all the wanted levels of a variable in one go, since they often share their chunks."""

    def __init__(self, wanted: list[Piece]) -> None:
        self._wanted = wanted
        self._loaded: dict[object, xr.Variable] = {}

    def read(self, piece: Piece, selection: Mapping[str | None, Array | slice]) -> xr.Variable:
        siblings = [other for other in self._wanted if other.raw is piece.raw]
        fixed = {dim: sorted({other.fixed[dim] for other in siblings}) for dim in piece.fixed}
        key = (
            id(piece.raw),
            *(at.tobytes() if isinstance(at, np.ndarray) else str(at) for at in selection.values()),
        )
        if key not in self._loaded:
            self._loaded[key] = piece.raw.isel({**selection, **fixed}).load()
        return self._loaded[key].isel({dim: fixed[dim].index(at) for dim, at in piece.fixed.items()})


def _slice_if_run(index: Array) -> Array | slice:
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index


def split(
    dataset: xr.Dataset, origin: str, names: Mapping[str, str], units: Mapping[str, str]
) -> list[Piece]:
    """Every gridded variable of a file. `names` and `units` override what the file says."""
    dataset = _within_valid_range(dataset)
    loose = ("latitude", "longitude", "lat", "lon", "level", "height", "time")
    dataset = dataset.set_coords([name for name in loose if name in dataset and dataset[name].ndim == 0])
    known_axes: dict[object, dict[str, Axis]] = {}
    pieces: list[Piece] = []
    for name in map(str, dataset.data_vars):
        data = dataset[name]
        if data.dims not in known_axes:
            known_axes[data.dims] = find_axes(data)
        if data.dtype.kind in "iufb":
            pieces += _variable_pieces(data, known_axes[data.dims], origin, names.get(name, name), units)
    if not any(variables.lookup(piece.name)[0] for piece in pieces):
        _explain_missing_grid(dataset, pieces)
    best = {piece.name: piece.rank for piece in sorted(pieces, key=lambda piece: -piece.rank)}
    return [piece for piece in pieces if piece.rank == best[piece.name]]


def _within_valid_range(dataset: xr.Dataset) -> xr.Dataset:
    """ARCO's time axis runs from 1900 to 2050; its attributes say which part holds data."""
    start = dataset.attrs.get("valid_time_start")
    stop = dataset.attrs.get("valid_time_stop_era5t", dataset.attrs.get("valid_time_stop"))
    if not (start and stop and "time" in dataset.dims):
        return dataset
    first, last = np.searchsorted(
        dataset["time"].values, [np.datetime64(start), np.datetime64(stop, "D") + DAY]
    )
    return dataset.isel(time=slice(first, last))


def _explain_missing_grid(dataset: xr.Dataset, pieces: list[Piece]) -> None:
    for name, data in dataset.data_vars.items():
        if variables.lookup(str(name))[0] is None or any(piece.name == name for piece in pieces):
            continue
        if "latitude" in data.coords and data["latitude"].dims not in (("latitude",), ()):
            raise UserError(
                f"{name} is on a reduced Gaussian or other irregular grid, whose rows differ in length. Ask the "
                "provider for a regular grid, or convert it with `cdo setgridtype,regular`."
            )
        raise UserError(
            f"{name} is not a gridded field that heatcast can read: its dimensions are "
            f"({', '.join(map(str, data.dims))}). It needs latitude and longitude, and may have time, level, "
            "lead and member."
        )


def _variable_pieces(
    data: xr.DataArray, axes: dict[str, Axis], origin: str, name: str, units: Mapping[str, str]
) -> Iterator[Piece]:
    if any(role not in axes or axes[role].dim is None for role in ("latitude", "longitude")):
        return
    others = [str(dim) for dim in data.dims if dim not in {axis.dim for axis in axes.values()}]
    if any(data.sizes[dim] > 1 for dim in others) or data.size == 0:
        return
    grid, rows, columns = canonical_grid(axes["latitude"].values, axes["longitude"].values)
    kept = {role: axis for role, axis in axes.items() if role in (*OUTER_DIMS, "latitude", "longitude")}
    splitting = {role: axis for role, axis in axes.items() if role not in kept}
    for at in product(*(range(len(axis.values)) for axis in splitting.values())):
        value = {role: axis.values[i] for (role, axis), i in zip(splitting.items(), at, strict=True)}
        fixed = {axis.dim: i for axis, i in zip(splitting.values(), at, strict=True) if axis.dim}
        preliminary = str(value.get("expver", "")).strip("0.") == "5"
        piece = Piece(
            name, origin, data.variable, kept, grid, rows, columns, dict.fromkeys(others, 0) | fixed
        )
        level = float(value["level"]) if "level" in value else None
        if level is None or np.isfinite(level):
            yield _identify(replace(piece, preliminary=preliminary), data, level, value.get("height"), units)


def _identify(
    piece: Piece, data: xr.DataArray, level: float | None, height: float | None, units: Mapping[str, str]
) -> Piece:
    variable, level_in_name = variables.lookup(piece.name)
    rank = (
        0
        if variable is None
        else (variable.name, *variable.aliases.split(), piece.name.lower()).index(piece.name.lower())
    )
    if variable is None:
        variable, rank = variables.lookup(str(data.attrs.get("standard_name", "")))[0], 100
    level = level_in_name or level
    if variable is not None and variable.on_levels and level is None:
        variable = _at_surface(variable.name, piece, data, height)
    if variable is None:
        suffix = f"_{height:g}m" if "height" in data.dims and data.sizes["height"] > 1 else ""
        return replace(piece, name=variables.at_level(piece.name, level) if level else piece.name + suffix)
    name = variables.at_level(variable.name, level) if variable.on_levels and level else variable.name
    stated = units.get(name) or units.get(str(data.name)) or str(data.attrs.get("units", ""))
    convert = conversion(variable, stated, piece.sample, level_hpa=level, is_global=piece.grid.is_global)
    return replace(piece, name=name, convert=convert, rank=rank)


def _at_surface(
    base: str, piece: Piece, data: xr.DataArray, height: float | None
) -> variables.Variable | None:
    """What a name such as `z` or `air` means where it has no pressure level."""
    described = " ".join(str(data.attrs.get(key, "")) for key in ("long_name", "level_desc")).lower()
    if base == "z":
        return variables.named("z_surface") if np.nanmin(piece.sample()) < 1000 else None
    near_surface = height is None and any(word in described for word in ("2 m", "2m", "near-surface"))
    if base == "t" and (near_surface or (height is not None and 1 <= height <= 2)):
        return variables.named("t2m")
    return variables.named(f"{base}{height:g}") if base in "uv" and height in (10, 100) else None
