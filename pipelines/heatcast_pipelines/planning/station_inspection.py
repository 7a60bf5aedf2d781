"""What is in files of stations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.preparing.analysis import usual_step
from heatcast.data.reading.stations.sites import Sites
from heatcast.data.reading.stations.source import StationSource
from heatcast.times import HOUR, label

_LISTED = 20
_VALUES_A_READ = 1 << 24


def _described(data: xr.DataArray) -> dict[str, Any]:
    count, lowest, highest = 0, np.nan, np.nan
    times_a_read = max(1, _VALUES_A_READ * data.sizes["time"] // data.size)
    for first in range(0, data.sizes["time"], times_a_read):
        values = data.variable.isel(time=slice(first, first + times_a_read)).values
        count += int(np.isfinite(values).sum())
        lowest, highest = (
            np.fmin(lowest, np.fmin.reduce(values, None)),
            np.fmax(highest, np.fmax.reduce(values, None)),
        )
    return {
        "long_name": data.attrs["long_name"],
        "units": data.attrs.get("units", ""),
        "values": count,
        "range": [round(float(lowest), 3), round(float(highest), 3)] if count else None,
    }


def inspect_stations(source: StationSource) -> dict[str, Any]:
    dataset = source.dataset()
    times = dataset["time"].values
    step = usual_step(times)
    in_files = {quantity.name: quantity for quantity in source.quantities}
    variables = {str(name): _described(data) for name, data in dataset.data_vars.items()}
    for name in set(variables) & set(in_files):
        variables[name] |= {
            "name_in_file": in_files[name].name_in_file,
            "units_in_file": in_files[name].units,
        }
    return {
        "data_kind": source.data_kind,
        "files": len(source.files),
        "grid": None,
        "stations": [
            {
                "id": station,
                **{key: None if value != value else value for key, value in site._asdict().items()},
            }
            for station, site in Sites.in_dataset(dataset).by_id().items()
        ],
        "times": len(times),
        "step_hours": None if step is None else float(step / HOUR),
        "period": [label(times[0]), label(times[-1])],
        "lead_hours": (dataset[LEAD].values / HOUR).tolist() if LEAD in dataset.dims else None,
        "members": dataset.sizes.get(MEMBER),
        "variables": variables,
        "experiments": [],
    }


def station_lines(inspection: Mapping[str, Any]) -> Iterator[str]:
    stations = inspection["stations"]
    yield f"Data:      {inspection['data_kind']}"
    yield f"Stations:  {len(stations)}"
    for station in stations[:_LISTED]:
        place = (
            "no coordinates"
            if station["latitude"] is None
            else f"{station['latitude']:.4f} N, {station['longitude']:.4f} E"
        )
        height = "" if station["elevation"] is None else f", {station['elevation']:g} m"
        yield f"  {station['id']:<11} {station['name']} ({place}{height})"
    if len(stations) > _LISTED:
        yield f"  and {len(stations) - _LISTED} more, which --json lists"
    yield f"Period:    {' to '.join(inspection['period'])} ({inspection['times']} times)"
    if inspection["step_hours"]:
        yield f"Step:      {inspection['step_hours']:g} hours"
    if leads := inspection["lead_hours"]:
        yield f"Leads:     {len(leads)}, from {leads[0]:g} to {leads[-1]:g} hours"
    if inspection["members"]:
        yield f"Members:   {inspection['members']}"
    yield "Variables:"
    for name, variable in inspection["variables"].items():
        span = ", from {:g} to {:g}".format(*variable["range"]) if variable["range"] else ""
        origin = (
            f"; '{variable['name_in_file']}' in the files"
            if variable.get("name_in_file", name) != name
            else ""
        )
        yield f"  {name:<11} {variable['long_name']} ({variable['units'] or 'no units'})"
        yield f"{'':14}{variable['values']} values{span}{origin}"
    yield "Can feed:  `score` and `calibrate`. An experiment trains on a grid, and takes these as scores.stations."
