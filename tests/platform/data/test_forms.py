"""One field, written in the forms that people have, must read back the same."""

import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import eccodes
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from heatcast.data import open_source
from heatcast.data.canonical import variables
from heatcast.data.prepared.splits import Period
from heatcast.data.reading.time_roles import find_timing
from heatcast.errors import UserError
from heatcast.sphere.geojson import shape_of
from heatcast_pipelines.experiments import yaml_text
from heatcast_pipelines.experiments.messages import validated

TIMES = np.arange("2001-02-26", "2001-03-04", dtype="datetime64[D]").astype("datetime64[ns]")
LATITUDE, LONGITUDE, LEVELS = np.arange(-75.0, 90, 30), np.arange(0.0, 360, 45), [500, 700]
RNG = np.random.default_rng(0)
T2M = RNG.uniform(250, 310, (6, 6, 8))
Z = RNG.uniform(-1500, 1500, (6, 2, 6, 8)) + np.array([54_000, 29_000])[:, None, None]

TEMPERATURE_UNITS = {
    "K": (1, 0),
    "degK": (1, 0),
    "degC": (1, -273.15),
    "°C": (1, -273.15),
    "Celsius": (1, -273.15),
    "degF": (1.8, -459.67),
    None: (1, 0),
}
forms = st.fixed_dictionaries({
    name: st.sampled_from(options)
    for name, options in {
        "container": ["NETCDF4", "NETCDF3_64BIT", "packed", "zarr2", "zarr3", "unconsolidated"],
        "parts": ["one", "by time", "by variable", "by level", "overlapping"],
        "given": ["list", "folder", "glob", "zip"],
        "folder": ["plain", "with space", "été [1]"],
        "suffix": [".nc", ".dat"],
        "t2m": ["t2m", "2m_temperature", "TAS", "2t"],
        "z": [("z", "m**2 s**-2", 1), ("geopotential", "m2 s-2", 1), ("zg", "m", 9.80665), ("HGT", "gpm", 9.80665),
              ("z", None, 1)],
        "units": list(TEMPERATURE_UNITS),
        "level": [("level", "hPa", 1), ("plev", "Pa", 100), ("pressure_level", "millibars", 1), "in the name"],
        "axes": [("time", "latitude", "longitude"), ("valid_time", "lat", "lon"), ("TIME", "Lat", "Lon")],
        "longitudes": ["from 0", "from -180", "with 360"],
        "descending": [False, True],
        "shuffled": [False, True],
        "calendar": ["standard", "noleap"],
        "expver": [False, True],
        "order": range(24),
    }.items()
})  # fmt: skip


def spelt(form):
    rng, (scale, offset), (z_name, z_units, gravity) = (
        np.random.default_rng(form["order"]),
        TEMPERATURE_UNITS[form["units"]],
        form["z"],
    )
    data = xr.Dataset(
        {
            form["t2m"]: (
                ("time", "y", "x"),
                T2M * scale + offset,
                {"units": form["units"]} if form["units"] else {},
            ),
            z_name: (("time", "level", "y", "x"), Z / gravity, {"units": z_units} if z_units else {}),
        },
        {"time": TIMES, "level": LEVELS, "y": LATITUDE, "x": LONGITUDE},
    )
    if form["longitudes"] == "from -180":
        data = data.assign_coords(x=(data["x"] + 180) % 360 - 180).sortby("x")
    elif form["longitudes"] == "with 360":
        data = data.isel(x=[*range(8), 0]).assign_coords(x=[*LONGITUDE, 360])
    data = data.isel(
        y=slice(None, None, -1 if form["descending"] else 1),
        time=rng.permutation(6) if form["shuffled"] else slice(None),
    )
    data = data.transpose(*rng.permutation(["time", "level", "y", "x"]).tolist())
    if form["expver"]:
        data = xr.concat(
            [data.where(data["time"] < TIMES[4]), data.where(data["time"] >= TIMES[4])], "expver"
        ).assign_coords(expver=np.int32([1, 5]))
    if form["calendar"] == "noleap":
        data = data.convert_calendar("noleap")
    parts = {
        "one": [data],
        "by time": [data.isel(time=slice(1, None)), data.isel(time=0)],
        "overlapping": [data.isel(time=slice(4)), data.isel(time=slice(2, None))],
        "by variable": [data[[name]] for name in data],
        "by level": [data[[form["t2m"]]], *(data[[z_name]].sel(level=level) for level in LEVELS)],
    }[form["parts"]]
    for part in parts:
        if "level" in part.coords and form["level"] == "in the name":
            by_level = part[z_name] if "level" in part.dims else part[z_name].expand_dims("level")
            part = part.drop_vars([z_name, "level"]).assign(
                {f"{z_name}{p}": by_level.sel(level=p, drop=True) for p in by_level["level"].values}
            )
        elif "level" in part.coords:
            name, units, factor = form["level"]
            part = part.assign_coords(
                level=(part["level"] * factor).astype("int32").assign_attrs(units=units)
            ).rename(level=name)
        yield part.rename(dict(zip(("time", "y", "x"), form["axes"], strict=True)))


def write(part, path, container):
    if container.startswith("NETCDF"):
        part.to_netcdf(path, format=container, engine="netcdf4")
    elif container == "packed":
        packing = {"dtype": "int16", "_FillValue": -32767}
        part.to_netcdf(
            path,
            encoding={
                n: packing | {"add_offset": float(v.mean()), "scale_factor": float(v.max() - v.min()) / 3e4}
                for n, v in part.items()
            },
        )
    else:
        part.to_zarr(
            path, zarr_format=2 if container == "zarr2" else 3, consolidated=container != "unconsolidated"
        )


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=100)
@given(forms)
def test_any_mix_of_forms_reads_back_the_same(form):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "plain" if form["given"] == "glob" else form["folder"])
        folder.mkdir()
        for number, part in enumerate(spelt(form)):
            write(part, folder / f"part{number}{form['suffix']}", form["container"])
        with zipfile.ZipFile(Path(scratch, "download.zip"), "w") as archive:
            for path in folder.rglob("*"):
                archive.write(path, path.relative_to(folder))
        before = sorted(Path(scratch).rglob("*"))
        given_as = {
            "list": sorted(folder.iterdir()),
            "folder": folder,
            "glob": f"{folder}/part*",
            "zip": Path(scratch, "download.zip"),
        }
        opened = open_source(given_as[form["given"]]).load()
        assert sorted(Path(scratch).rglob("*")) == before
    assert sorted(opened) == ["t2m", "z500", "z700"]
    for name, expected in (("time", TIMES), ("latitude", LATITUDE), ("longitude", LONGITUDE)):
        np.testing.assert_array_equal(opened[name], expected)
    np.testing.assert_allclose(opened["t2m"], T2M, atol=0.01)
    np.testing.assert_allclose(np.stack([opened["z500"], opened["z700"]], axis=1), Z, atol=1)


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_with_mixed_level_types(tmp_path, edition):
    with (tmp_path / "data.bin").open("wb") as file:
        for at, time in enumerate(TIMES):
            for kind, keys, values in (
                ("sfc", {"shortName": "2t"}, T2M[at]),
                ("pl", {"shortName": "z", "level": 500}, Z[at, 0]),
            ):
                message = eccodes.codes_grib_new_from_samples(f"regular_ll_{kind}_grib{edition}")
                corners = {
                    "latitudeOfFirstGridPointInDegrees": 75,
                    "latitudeOfLastGridPointInDegrees": -75,
                    "longitudeOfFirstGridPointInDegrees": 0,
                    "longitudeOfLastGridPointInDegrees": 315,
                }
                grid = {
                    "Ni": 8,
                    "Nj": 6,
                    "iDirectionIncrementInDegrees": 45,
                    "jDirectionIncrementInDegrees": 30,
                    **corners,
                }
                for key, value in {
                    **grid,
                    **keys,
                    "dataDate": int(str(time)[:10].replace("-", "")),
                    "dataTime": 0,
                    "bitsPerValue": 24,
                }.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, values[::-1].ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    opened = open_source(tmp_path / "data.bin")
    np.testing.assert_allclose(opened["t2m"], T2M, atol=1e-3)
    np.testing.assert_allclose(opened["z500"], Z[:, 0], atol=0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["data.bin"]


def plain(name="t2m", values=T2M, **attrs):
    return xr.Dataset(
        {name: (("time", "latitude", "longitude"), values, attrs)},
        {"time": TIMES, "latitude": LATITUDE, "longitude": LONGITUDE},
    )


@pytest.mark.parametrize(
    ("name", "factor", "units"),
    [("rlut", 1, "W m-2"), ("mtnlwrf", -1, "W m**-2"), ("ttr", -3600, "J m**-2"), ("ttr", -21600, "J m**-2")],
)
def test_fluxes_of_either_sign_accumulated_or_not(tmp_path, name, factor, units):
    plain(name, factor * (T2M - 40), units=units).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_allclose(open_source(tmp_path / "a.nc")["olr"], T2M - 40, rtol=1e-6)


@pytest.mark.parametrize("member", ["number", "member", "realization", "ens"])
def test_members_leads_and_a_region_across_the_date_line(tmp_path, member):
    data = (
        plain()
        .isel(longitude=[3, 4, 5])
        .assign_coords(longitude=[135, -180, -135])
        .expand_dims({member: [1, 2], "step": [6, 12]})
    )
    data["step"].attrs["units"] = "hours"
    data.to_netcdf(tmp_path / "a.nc")
    opened = open_source(tmp_path / "a.nc")["t2m"]
    assert opened.dims == ("time", "prediction_timedelta", "realization", "latitude", "longitude")
    assert opened["longitude"].values.tolist() == [135, 180, 225]
    np.testing.assert_allclose(opened[:, 1, 1], T2M[..., 3:6], rtol=1e-6)


def test_what_is_ambiguous_or_broken_names_its_cause(tmp_path):
    plain().to_netcdf(tmp_path / "a.nc", format="NETCDF3_64BIT")
    plain(values=T2M + 1).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(UserError, match="disagree on t2m at 2001-02-26"):
        open_source([tmp_path / "a.nc", tmp_path / "b.nc"]).load()
    plain(values=T2M - 260).isel(latitude=[2, 3]).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(UserError, match=r"no units.*data\.units"):
        open_source(tmp_path / "c.nc")
    assert float(open_source(tmp_path / "c.nc", units={"t2m": "degC"})["t2m"].min()) > 260
    for name in ("a.nc", "b.nc"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
        with pytest.raises(UserError, match=r"[Ff]etch it again"):
            open_source(tmp_path / name).load()


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["Polygon", "MultiPolygon", "Feature"])
    | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=5)
        | st.dictionaries(st.sampled_from(["type", "coordinates", "features", "geometry"]), inner)
    ),
)
rings = st.lists(st.lists(st.lists(st.floats(-400, 400) | st.floats(), max_size=3), max_size=7), max_size=2)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(
    st.text(max_size=12) | st.from_regex(r"[a-z_]{1,3}[0-9]{0,7}", fullmatch=True),
    anything,
    rings,
    st.from_regex(r"[0-9]{1,5}([-T:/ ][0-9]{1,3}){0,4}", fullmatch=True),
    st.lists(st.floats(), min_size=1, max_size=3),
)
def test_the_parsers_only_ever_raise_the_user_error(text, value, polygon, time, numbers):
    assert variables.describe(text).name == text
    attempts = [
        lambda: shape_of(value),
        lambda: shape_of({"type": "Polygon", "coordinates": polygon}),
        lambda: validated(Period, time),
        lambda: validated(Period, value),
        lambda: yaml_text.parse(f"a: {text}{time}", "fuzz"),
        lambda: find_timing(
            xr.DataArray(numbers, [("time", numbers, {"units": "days since 2000-01-01"})]), xr.Dataset()
        ),
        lambda: find_timing(
            xr.DataArray(numbers, [("step", numbers, {"units": text or "hours"})]), xr.Dataset()
        ),
    ]
    for attempt in attempts:
        with suppress(UserError):
            attempt()
