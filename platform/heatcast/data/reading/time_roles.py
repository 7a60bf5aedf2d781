"""Works out which coordinates of a NetCDF or Zarr variable are its start, its lead and its valid time."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD
from heatcast.data.reading import time_values
from heatcast.data.reading.timing import NO_TIME, Timing
from heatcast.errors import UserError
from heatcast.times import DAY, label

_START, _VALID = "start", "valid"
_NAMES = {
    _START: "forecast_reference_time reference_time reftime ref_time init init_time inittime initial_time "
    "initialization_time initialisation_time init_date start start_time start_date base_time basetime "
    "analysis_time issue_time",
    _VALID: "valid_time validtime valid_date valid validity_time verification_time target_time datetime",
    LEAD: "prediction_timedelta step lead_time lead leadtime forecast_period forecast_hour lead_hours fhour fhr",
    None: "time date",  # either a start or a valid time
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLE_OF_STANDARD_NAME = {"forecast_reference_time": _START, "time": _VALID, "forecast_period": LEAD}


def is_named_as_time(name: str, variable: xr.Variable | xr.DataArray) -> bool:
    return name.lower() in _ROLE_OF_NAME or str(variable.attrs.get("standard_name")) in _ROLE_OF_STANDARD_NAME


def _stated_role(coord: xr.DataArray) -> str | None:
    by_name = _ROLE_OF_NAME.get(str(coord.name).lower())
    return by_name or _ROLE_OF_STANDARD_NAME.get(str(coord.attrs.get("standard_name")))


@dataclass(frozen=True)
class _Clock:
    """One time coordinate, with a value for each record."""

    name: str
    values: Array
    coord: xr.DataArray | None = None

    @property
    def role(self) -> str | None:
        return None if self.coord is None else _stated_role(self.coord)


def time_coordinates(data: xr.DataArray) -> list[xr.DataArray]:
    coords = [
        coord
        for name, coord in data.coords.items()
        if is_named_as_time(str(name), coord)
        or time_values.holds_dates(coord)
        or time_values.holds_durations(coord)
    ]
    # A file's scalars reach all its variables. Where a variable names its own, the others are not its.
    declared = {*str(data.encoding.get("coordinates", "")).split(), *data.dims}
    if len(coords) > 3 and any(coord.name in declared for coord in coords):
        coords = [coord for coord in coords if coord.name in declared]
    if any(
        map(time_values.holds_dates, coords)
    ):  # a bare `time` or `date` may only count or label the records
        coords = [coord for coord in coords if _has_meaning(coord)]
    return coords


def _has_meaning(coord: xr.DataArray) -> bool:
    return bool(_stated_role(coord)) or time_values.holds_dates(coord) or time_values.holds_durations(coord)


def find_timing(data: xr.DataArray, dataset: xr.Dataset) -> tuple[tuple[str, ...], Timing | None]:
    """The dimensions along which a variable's time changes, and its records in their flattened order."""
    coords = time_coordinates(data)
    sizes = {str(dim): size for dim, size in data.sizes.items() if any(dim in coord.dims for coord in coords)}

    def each_record(coord: xr.DataArray, values: Array) -> Array:
        steps = xr.Variable(coord.dims, values.astype(np.int64))
        return np.asarray(steps.set_dims(sizes).values.ravel().astype(values.dtype))

    dates, leads, calendars = [], [], set()
    for coord in coords:
        if time_values.holds_dates(coord):
            values, calendar = time_values.dates(coord)
            calendars.add(calendar)
            dates.append(_Clock(str(coord.name), each_record(coord, values), coord))
        elif time_values.holds_durations(coord) or _stated_role(coord) == LEAD:
            leads.append(_Clock(str(coord.name), each_record(coord, time_values.durations(coord)), coord))
        else:
            raise UserError(time_values.UNDECODED)
    if len(calendars) > 1:
        raise UserError("Its time coordinates use different calendars. Convert them to one.")
    lead = _the_lead(leads)
    if len(dates) < 2 and not any(date.role == _START for date in dates):
        dates += _start_in_attributes(dataset, dates, lead, int(np.prod(list(sizes.values()))))
    if not dates:
        if lead is not None and lead.values.any():
            raise UserError(
                f"It has lead times ('{lead.name}') but no date. Add the start as a coordinate "
                "'forecast_reference_time', or the valid times as 'valid_time'."
            )
        return (), None
    start, lead = _start_and_lead(dates, lead)
    if (lead.values < NO_TIME).any():
        raise UserError(
            f"It is valid before its start: '{lead.name}' is negative. Keep the leads from zero on."
        )
    starts, calendar = time_values.on_real_calendar(start.values, calendars.pop() if calendars else None)
    timing = Timing(starts, lead.values, np.arange(len(starts)), start.name, lead.name, calendar)
    for clock in (*leads, *dates):
        if clock.coord is not None and (edges := _bounds(clock.coord, dataset)) is not None:
            is_start_of_forecast = clock is start and timing.has_leads
            if not is_start_of_forecast:
                first, last = (each_record(clock.coord, edge) for edge in edges)
                timing = replace(timing, spans=last - first, overhangs=last - clock.values)
    return tuple(sizes), timing


def _the_lead(leads: list[_Clock]) -> _Clock | None:
    for other in leads[1:]:
        if not np.array_equal(other.values, leads[0].values):
            raise UserError(f"Both '{leads[0].name}' and '{other.name}' could be its lead time. Remove one.")
    return leads[0] if leads else None


def _start_in_attributes(
    dataset: xr.Dataset, dates: list[_Clock], lead: _Clock | None, count: int
) -> list[_Clock]:
    """The start of a single forecast, where no coordinate holds it."""
    if lead is not None and not dates:
        for name in _NAMES[_START].split():
            try:
                start = np.datetime64(str(dataset.attrs[name]).removesuffix("Z"), "s")
            except (KeyError, ValueError):
                continue
            return [_Clock(f"the attribute {name}", np.full(count, start))]
    # Older releases of anemoi-inference count seconds from the start.
    if lead is None and dates and dates[0].coord is not None and "values" in dataset.dims:
        coord = dates[0].coord
        if str(coord.attrs.get("units")).startswith("seconds since") and 0 <= coord.values.min() <= 86400:
            epoch, _ = time_values.dates(xr.DataArray(0, attrs=coord.attrs))
            return [_Clock(f"the units of {coord.name}", np.full(count, epoch))]
    return []


def _start_and_lead(dates: list[_Clock], lead: _Clock | None) -> tuple[_Clock, _Clock]:
    # A start cannot follow its valid time, so of two different dates the earlier is the start.
    dates = sorted(dates, key=lambda date: (date.values.astype(np.int64).mean(), date.role != _START))
    start, valid = dates[0], dates[-1]
    for other in dates[1:-1]:
        if not any(np.array_equal(other.values, date.values) for date in (start, valid)):
            names = ", ".join(f"'{date.name}'" for date in dates)
            raise UserError(f"It has more dates than a start and a valid time: {names}. Remove the others.")
    if start is valid:
        return _from_one_date(start, lead)
    between = _Clock(f"{valid.name} - {start.name}", valid.values - start.values)
    if between.values.any() and valid.role == _START and start.role != _START:
        raise UserError(f"Its valid time '{start.name}' is before its start '{valid.name}'. Correct one.")
    if lead is None:
        return start, between
    wrong = np.flatnonzero(np.abs(between.values - lead.values) > np.timedelta64(1, "m"))
    if not len(wrong):
        return start, lead
    if not lead.values.any() and start.coord is not None and start.coord.ndim == 0:
        return valid, lead  # analyses that were joined, and kept the first one's start
    at = wrong[0]
    raise UserError(
        f"Its start plus its lead is not its valid time: '{start.name}' is {label(start.values[at])} and "
        f"'{lead.name}' is {24 * (lead.values[at] / DAY):g} hours, but '{valid.name}' is "
        f"{label(valid.values[at])}. Correct or remove the wrong one."
    )


def _from_one_date(date: _Clock, lead: _Clock | None) -> tuple[_Clock, _Clock]:
    if lead is None:
        return date, _Clock("", np.zeros(len(date.values), "timedelta64[s]"))
    if lead.values.any() and _is_valid_time(date, lead):
        return _Clock(f"{date.name} - {lead.name}", date.values - lead.values), lead
    return date, lead


def _is_valid_time(date: _Clock, lead: _Clock) -> bool:
    """Whether the one date of a forecast is its valid time, and not its start."""
    if date.coord is None or lead.coord is None or date.role == _START:
        return False
    long_name = str(date.coord.attrs.get("long_name", "")).lower()
    if _ROLE_OF_NAME.get(date.name.lower()) == _VALID or "valid" in long_name or "verif" in long_name:
        return True
    if lead.name == LEAD or any(word in long_name for word in ("init", "start", "reference")):
        return False
    if lead.coord.ndim and set(lead.coord.dims) <= set(date.coord.dims):  # the date moves with the lead
        return len(np.unique(date.values - lead.values)) <= len(np.unique(date.values))
    if date.role != _VALID:
        return False
    if lead.coord.attrs.get("standard_name") == "forecast_period":
        return True
    # Many tools give any time axis this standard name, so alone it proves nothing.
    progress.say(
        f"'{date.name}' is taken as the start of each forecast. If it is the valid time, "
        f"say so with --name {date.name}=valid_time."
    )
    return False


def _bounds(coord: xr.DataArray, dataset: xr.Dataset) -> tuple[Array, Array] | None:
    """The first and the last moment of each window, if the coordinate has bounds."""
    names = (coord.attrs.get("bounds"), f"{coord.name}_bnds", f"{coord.name}_bounds")
    name = next((name for name in names if name in dataset.variables), None)
    if name is None:
        return None
    bounds = dataset[name]
    if bounds.size != 2 * coord.size or not set(coord.dims) < set(bounds.dims):
        return None
    inherited = {key: coord.attrs[key] for key in ("units", "calendar") if key in coord.attrs}
    bounds = bounds.transpose(*coord.dims, ...).assign_attrs(inherited | bounds.attrs)
    try:
        edges = (
            time_values.dates(bounds)[0] if time_values.holds_dates(coord) else time_values.durations(bounds)
        )
    except UserError:
        return None
    return np.asarray(edges.min(axis=-1)), np.asarray(edges.max(axis=-1))
