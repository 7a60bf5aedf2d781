"""Each forecast here is 1 K too warm. Any other score means that it was misread in time."""

import numpy as np
import pytest
import xarray as xr

from file_forms import (
    GRID,
    LATITUDE,
    LONGITUDE,
    START,
    analysis,
    forecast,
    kelvin,
    lead_hours,
    message,
    scored,
    written,
)
from heatcast.data import open_source
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.source import Source
from heatcast.errors import UserError
from heatcast.times import hours

STARTS = {"standard_name": "forecast_reference_time"}
LEADS = {"standard_name": "forecast_period", "units": "hours"}


def valid_at(valid, dims, name="t2m", **coords):
    return xr.Dataset({name: ((*dims, *GRID), kelvin(valid) + 1, {"units": "K"})}, coords | GRID)


def dates(values):
    return START + hours(values)


def one_start(**coords):
    return valid_at([6, 12], ["time"], **coords)


def graphcast(**more):
    return (
        valid_at([[6, 30], [12, 36]], ["time", "batch"], "2m_temperature", time=hours([6, 12]))
        .assign_coords(datetime=(("batch", "time"), dates([[6, 12], [30, 36]])))
        .rename(latitude="lat", longitude="lon")
        .expand_dims(**more)
        .drop_attrs()
    )


def anemoi(time, **coords):
    """Its points run from the north, and its latitudes are plain variables."""
    latitude, longitude = np.meshgrid(LATITUDE[::-1], LONGITUDE, indexing="ij")
    return xr.Dataset(
        {
            "2t": (("time", "values"), (kelvin([6, 12]) + 1)[:, ::-1].reshape(2, -1)),
            "latitude": ("values", latitude.ravel().astype("float32")),
            "longitude": ("values", longitude.ravel().astype("float32")),
            **coords,
        },
        {"time": time},
    )


def earth2studio():
    return forecast(leads=[6, 12]).rename(step="lead_time", latitude="lat", longitude="lon").drop_attrs()


AT_6_AND_12 = {
    "start and lead along time": one_start(
        time=dates([6, 12]), reftime=("time", dates([0, 0]), STARTS), leadtime=("time", [6, 12], LEADS)
    ),
    "lead alone along time": one_start(time=dates([6, 12]), forecast_hour=("time", [6, 12])),
    "a scalar start": one_start(time=dates([6, 12]), base=((), START, STARTS)),
    "a start that is a plain variable": one_start(time=dates([6, 12])).assign(init_time=START),
    "a start in an attribute": one_start(time=hours([6, 12])).assign_attrs(init_time="2021-07-01T00:00Z"),
    "valid times of two dimensions": valid_at(
        [[6, 12], [30, 36]],
        ["time", "n"],
        time=dates([0, 24]),
        valid_time=(("time", "n"), dates([[6, 12], [30, 36]])),
    ),
    "starts by valid times": valid_at(
        [[6, 12]], ["run", "time"], run=("run", dates([0]), STARTS), time=dates([6, 12])
    ),
    "valid times by CF's leads": valid_at(
        [[24, 24], [48, 48]],
        ["time", "f"],
        time=("time", dates([24, 48]), {"standard_name": "time"}),
        f=("f", [6, 12], LEADS),
    ),
    "climpred": forecast(leads=[6, 12]).rename(time="init", step="lead").expand_dims(member=[1, 2]),
    "an unknown name for the lead": forecast(leads=[6, 12]).rename(step="tau"),
    "GraphCast": graphcast(),
    "GenCast": graphcast(sample=2),
    "earth2studio": earth2studio().assign_coords(lead_time=hours([6, 12])).expand_dims(ensemble=2),
    "earth2studio's channels": earth2studio()
    .assign_coords(lead_time=hours([6, 12]))
    .to_dataarray()
    .to_dataset(name="x"),
    "anemoi": anemoi(
        dates([6, 12]),
        forecast_reference_time=START,
        forecast_period=("time", [21600, 43200], {"units": "seconds"}),
    ),
    "an older anemoi": anemoi(("time", [21600, 43200], {"units": "seconds since 2021-07-01 00:00:00"})),
}


@pytest.mark.parametrize("form", AT_6_AND_12)
def test_start_and_lead_are_found(tmp_path, form):
    assert scored(tmp_path, AT_6_AND_12[form])[0] == {6: 1, 12: 1}


def test_valid_times_by_steps(tmp_path):
    steps = ("step", [1, 2], {"units": "days"})
    data = valid_at([[48, 48], [72, 72]], ["valid_time", "step"], valid_time=dates([48, 72]), step=steps)
    assert scored(tmp_path, data)[0] == {24: 1, 48: 1}


@pytest.mark.parametrize("with_starts", [True, False])
def test_a_series_at_a_fixed_lead(tmp_path, with_starts):
    time = ("time", dates([24, 48]), {"standard_name": "time"})
    data = valid_at([24, 48], ["time"], time=time, forecast_period=((), 24, LEADS))
    if with_starts:
        data = data.assign_coords(forecast_reference_time=("time", dates([0, 24]), STARTS))
    assert scored(tmp_path, data)[0] == {24: 1}


@pytest.mark.parametrize(
    ("units", "values", "expected"),
    [("weeks", [1, 2], [168, 336]), ("milliseconds", [0, 21_600_000], [0, 6]), ("minutes", [0, 360], [0, 6]),
     ("microseconds", [0, 3.6e9], [0, 1]), ("days", np.float32([1 / 24, 241 / 24]), [1, 241])],
)  # fmt: skip
def test_the_units_of_leads(tmp_path, units, values, expected):
    data = forecast(leads=[0, 6]).assign_coords(step=("step", values, {"units": units}))
    assert lead_hours(open_source(written(tmp_path, "a.nc", data))) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (forecast().assign_coords(step=("step", [0, 1, 2], {"units": "months"})), "no fixed length"),
        (forecast().assign_coords(step=[0, 1, 2]), "have no units"),
        (
            forecast().assign_coords(valid_time=(("time", "step"), dates([[0, 6, 12], [24, 30, 42]]))),
            "is not its valid",
        ),
        (one_start(time=hours([6, 12])), "no date"),
        (one_start(time=dates([6, 12]), reftime=dates(24)), "before its start"),
        (forecast().expand_dims(run=2), "dimension 'run' is not known"),
    ],
)
def test_what_cannot_be_placed_is_refused_with_its_cause(tmp_path, data, cause):
    with pytest.raises(UserError, match=cause) as refusal:
        open_source(written(tmp_path, "a.nc", data))
    assert "cdo" not in str(refusal.value)


def test_a_truth_that_is_coded_as_forecasts(tmp_path):
    land = [
        message(kelvin(start + step), start=start, edition=1, shortName="2t", step=step)
        for start in (-24, 0, 24)
        for step in range(6, 25, 6)
    ]
    assert scored(tmp_path, forecast(), land)[0] == {0: 1, 6: 1, 12: 1}
    record = open_analysis(DataConfig(sources=(str(tmp_path / "truth"),)))
    np.testing.assert_allclose(record.read(["t2m"], dates([0, 30]))["t2m"], kelvin([0, 30]), atol=1e-3)
    with pytest.raises(UserError, match="several values for one valid time"):
        scored(tmp_path, forecast(), forecast(leads=[0, 24]))


def test_daily_variables_with_different_stamps_share_their_days(tmp_path):
    written(tmp_path, "tasmax.nc", analysis(range(12, 120, 24), "tasmax"))
    written(tmp_path, "psl.nc", analysis(range(0, 120, 24), "psl", 1e5, units="Pa"))
    opened = open_source(tmp_path)
    np.testing.assert_array_equal(opened["time"], dates(list(range(0, 120, 24))))
    np.testing.assert_allclose(opened["tasmax"], kelvin(range(12, 120, 24)), rtol=1e-6)
    assert opened["msl"].notnull().all()


def test_in_earth2studios_names_u100_is_a_pressure_level(tmp_path):
    data = xr.merge(analysis([0], name, value, units="") for name, value in (("u100m", 5.0), ("u100", 30.0)))
    opened = open_source(written(tmp_path, "a.nc", data))
    assert (opened["u100"].mean(), opened["u100hPa"].mean()) == (5, 30)


@pytest.mark.parametrize(
    "data",
    [
        analysis().stack(station=list(GRID)).reset_index("station"),
        analysis().isel(latitude=xr.DataArray([0, 2, 3]), longitude=xr.DataArray([1, 5, 4])),
        analysis().isel(latitude=0, longitude=0),
    ],
)
def test_points_are_stations_and_are_refused_where_a_grid_is_needed(tmp_path, data):
    path = written(tmp_path, "a.nc", data)
    assert open_source(path).sizes["station"] == data["latitude"].size
    with pytest.raises(UserError, match="needs a gridded field"):
        Source(path)
