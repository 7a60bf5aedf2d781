"""One known forecast, in any mix of forms, reads back the same or is refused for the fault that it has."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from file_forms import GRID, LONGITUDE, START, kelvin, message, ncep
from heatcast.data import open_source
from heatcast.errors import UserError
from heatcast.times import hours

STARTS, LEADS, MEMBERS = np.array([0, 24]), np.array([6, 30]), np.array([0, 1])
# (start, lead, member, latitude, longitude). Two cases share a valid time, and must not be confused.
KNOWN = kelvin(STARTS[:, None, None] + 2 * LEADS[:, None] + 3 * MEMBERS)
CAUSES = {"conflict": "disagree", "units": "cannot be converted", "valid time": "is not its valid time"}

OPTIONS = {
    "container": ["netcdf", "zarr2", "zarr3", "grib1", "grib2"],
    "times": ["start by lead", "valid by lead", "list", "list without leads", "batch"],
    "lead_units": [("hours", 1), ("minutes", 60), ("milliseconds", 3.6e6), ("days", 1 / 24)],
    "units": [("K", 1, 0), ("degC", 1, -273.15), ("degrees_F", 1.8, -459.67), ("", 1, 0)],
    "name": ["t2m", "2m_temperature", "tas", "by its level"],
    "member": ["number", "member", "sample", "ensemble"],
    "space": ["axes", "points", "two dimensions"],
    "longitude": [LONGITUDE, LONGITUDE - 180, np.roll(LONGITUDE, 6)],
    "mode": range(0, 256, 32),
    "code": [None, -9999.0, 0.0, 9999.0],
    "repeat": [None, "same", "preliminary"],
    "clutter": [False, True],
    "fault": [None] * 9 + list(CAUSES),
    "seed": range(100),
}
forms = st.fixed_dictionaries({name: st.sampled_from(options) for name, options in OPTIONS.items()})


def as_grib(values, form, version):
    edition, columns = int(form["container"][-1]), (form["longitude"] % 360 / 30).astype(int)
    ensemble = {"productDefinitionTemplateNumber": 1} if edition == 2 else {}
    for start, lead, member in product(range(2), repeat=3):
        yield message(
            values[start, lead, member][:, columns],
            start=int(STARTS[start]), edition=edition, mode=form["mode"], longitude=form["longitude"],
            setLocalDefinition=1, **ensemble, experimentVersionNumber=version, number=member, shortName="2t",
            step=int(LEADS[lead]),
        )  # fmt: skip


def with_times(data, form):
    """From (start, lead) to one of the ways in which files give times."""
    units, per_hour = form["lead_units"]
    starts = xr.DataArray(START + hours(STARTS), dims="start")
    leads = xr.DataArray(LEADS * per_hour, dims="lead", attrs={"units": units})
    valid = starts + xr.DataArray(hours(LEADS + (form["fault"] == "valid time")), dims="lead")
    data = data.assign_coords(start=starts, lead=leads, valid=valid)
    match "start by lead" if form["fault"] == "valid time" else form["times"]:
        case "start by lead":
            return data.rename(start="time", lead="step", valid="valid_time")
        case "batch":
            return data.drop_vars("start").rename(start="batch", lead="time", valid="datetime")
        case "valid by lead":
            by_lead = [data.isel(lead=n).swap_dims(start="valid").drop_vars("start") for n in range(2)]
            return xr.concat(by_lead, "lead", join="outer").rename(valid="valid_time")
    listed = data.stack(case=["start", "lead"]).reset_index("case").rename(start="reftime", valid="time")
    return listed.drop_vars("lead") if form["times"] == "list without leads" else listed


def as_dataset(values, form, version, rng):
    units, scale, offset = ("furlongs", 1, 0) if form["fault"] == "units" else form["units"]
    in_file = np.where(values == form["code"], values, values * scale + offset)
    if form["code"] == 0:  # zero is impossible in kelvin alone
        in_file = values * scale + offset
    data = xr.DataArray(in_file, GRID, ("start", "lead", form["member"], *GRID), attrs={"units": units})
    data = data.sel(longitude=form["longitude"] % 360).assign_coords(
        longitude=form["longitude"], expver=version
    )
    data = with_times(data, form).isel(latitude=rng.permutation(6))
    if form["space"] == "points":
        data = data.stack(values=list(GRID)).reset_index("values").isel(values=rng.permutation(72))
    elif form["space"] == "two dimensions":
        latitude, longitude = (coord.values for coord in xr.broadcast(data["latitude"], data["longitude"]))
        data = data.drop_vars(list(GRID)).rename(latitude="y", longitude="x")
        data = data.assign_coords(lat=(("y", "x"), latitude), lon=(("y", "x"), longitude))
    data = data.transpose(*map(str, rng.permutation(data.dims)))
    if form["name"] == "by its level":
        data = data.assign_coords(height=2.0).assign_attrs(standard_name="air_temperature")
    dataset = data.to_dataset(name="temp" if form["name"] == "by its level" else form["name"])
    return dataset.assign(q=data.expand_dims(level=[136, 137])) if form["clutter"] else dataset


def write(folder, form):
    rng, values = np.random.default_rng(form["seed"]), KNOWN.copy()
    if form["code"] is not None:
        values[1, 0, 1, 2, 3] = form["code"]
    changed = np.where(values == KNOWN, values + 5, values)
    copies = [(values, "0001")]
    copies += {None: [], "same": [(values, "0001")], "preliminary": [(changed, "0005")]}[form["repeat"]]
    copies += [(changed, "0001")] if form["fault"] == "conflict" else []
    if form["container"].startswith("grib"):
        messages = [encoded for copy, version in copies for encoded in as_grib(copy, form, version)]
        messages += [ncep(250, 0, 0, surface, 2) for surface in (1, 7, 102)] if form["clutter"] else []
        (folder / "all").write_bytes(b"".join(messages[at] for at in rng.permutation(len(messages))))
        return
    for number, (copy, version) in zip(rng.permutation(len(copies)), copies, strict=True):
        dataset = as_dataset(copy, form, version, rng)
        if form["container"] == "netcdf":
            dataset.to_netcdf(folder / str(number))
        else:
            dataset.to_zarr(folder / str(number), zarr_format=int(form["container"][-1]))


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60, phases=[Phase.generate])  # shrinking would write thousands of files
@given(forms)
def test_it_never_reads_another_number(form):
    fault = form["fault"] if form["fault"] == "conflict" or "grib" not in form["container"] else None
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), form)
        if fault:
            with pytest.raises(UserError, match=CAUSES[fault]):
                open_source(folder).load()
            return
        opened = open_source(folder)["t2m"].load()
    expected = KNOWN.copy()
    if form["code"] is not None:
        expected[1, 0, 1, 2, 3] = np.nan
    at_starts = opened.sel(time=START + hours(STARTS), prediction_timedelta=hours(LEADS), **GRID)
    np.testing.assert_allclose(at_starts, expected, atol=2e-3)
    assert opened.count() == at_starts.count()
