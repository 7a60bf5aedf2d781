"""Stations in the agencies' formats, in CF's, and in tables as people save them."""

import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from heatcast.data import open_source
from heatcast.data.reading.stations import gathering
from heatcast.data.reading.stations.source import StationSource
from heatcast.errors import UserError

HIGHS = np.array([[38.5, 36.0], [33.1, np.nan], [29.0, 30.5]])
DATES = ["2015-07-01", "2015-07-02", "2015-07-13"]
SITES = {"01": (47.99, 1.78), "2A": (41.92, -8.79)}
LONG = pd.DataFrame(
    [
        (station, *SITES[station], date, HIGHS[day, at])
        for day, date in enumerate(DATES)
        for at, station in enumerate(SITES)
    ],
    columns=["station", "latitude", "longitude", "date", "tmax"],
)
BY_STATION = LONG.pivot(index="date", columns="station", values="tmax")
BY_DATE = LONG.pivot(index=["station", "latitude", "longitude"], columns="date", values="tmax")
PARTS = dict(zip(("Year", "Month", "Day"), LONG["date"].str.split("-", expand=True).T.values, strict=True))


def csv(table, **options):
    return table.to_csv(**{"index": False, **options})


TABLES = {
    "clean": {"a.csv": csv(LONG)},
    "reversed": {"a.csv": csv(LONG.iloc[::-1, ::-1])},
    "continental": {
        "a.csv": "Relevés;;\n\n"
        + csv(LONG.assign(date=pd.to_datetime(LONG["date"])), sep=";", decimal=",", date_format="%d/%m/%Y")
    },
    "other names": {
        "a.csv": csv(LONG.set_axis(["Station ID", "LAT", "Lon", "Time", "Max Temp (°C)"], axis=1))
    },
    "Fahrenheit": {"a.csv": csv(LONG.drop(columns="tmax").assign(tmax_F=32 + 1.8 * LONG["tmax"]))},
    "kelvin": {"a.csv": csv(LONG.assign(tmax=LONG["tmax"] + 273.15))},
    "codes for missing": {"a.csv": csv(LONG, na_rep="-99.9")},
    "parts of dates": {"a.csv": csv(LONG.drop(columns="date").assign(**PARTS))},
    "local midnights": {"a.csv": csv(LONG.assign(date=LONG["date"] + "T00:00:00+02:00"))},
    "one column of values": {"a.csv": csv(LONG.melt(list(LONG)[:4]).assign(unit="degC"))},
    "two files that overlap": {
        "a.csv": csv(LONG[:4]),
        "b.txt": csv(LONG[2:], sep="\t"),
        "README.txt": "Notes",
    },
    "a column a date": {"tmax.csv": csv(BY_DATE, index=True)},
    "a column a station": {
        "tmax.csv": csv(BY_STATION, index=True),
        "stations.csv": "id,lat,lon\n1,47°59'24\"N,1.78\n2A,41.92,8.79 W\n",
    },
    "sites under the header": {
        "a.csv": "Daily tmax\n"
        + csv(BY_STATION, index=True).replace("2A\n", "2A\nlat,47.99,41.92\nlon,1.78,-8.79\n")
    },
}


def folder_of(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def assert_is_the_clean_one(dataset):
    assert dataset["tasmax"].dims == ("time", "station")
    assert dataset["station"].values.tolist() == list(SITES)
    np.testing.assert_array_equal(dataset["time"], np.array(DATES, "M8[ns]"))
    np.testing.assert_allclose(dataset["tasmax"], HIGHS + 273.15, atol=1e-3)
    np.testing.assert_allclose(
        np.transpose([dataset["latitude"], dataset["longitude"]]), list(SITES.values())
    )


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_any_form_gives_the_clean_ones_result(tmp_path, form):
    assert_is_the_clean_one(open_source(folder_of(tmp_path, TABLES[form])))


def test_a_spreadsheet(tmp_path):
    book = openpyxl.Workbook()
    for row in (["July"], [], list(LONG), *LONG.astype(object).where(LONG.notna(), None).values.tolist()):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_is_the_clean_one(open_source(tmp_path / "a.xlsx"))


def test_names_and_units_settle_the_rest(tmp_path):
    table = LONG.assign(tmax=10 * LONG["tmax"]).rename(columns={"station": "Ort", "tmax": "heiss"})
    folder, names = folder_of(tmp_path, {"a.csv": csv(table)}), {"Ort": "station", "heiss": "tasmax"}
    with pytest.raises(UserError, match="--name COLUMN=tasmax"):
        open_source(folder)
    with pytest.raises(UserError, match="leave them in doubt"):
        open_source(folder, names=names)
    assert_is_the_clean_one(open_source(folder, names=names, units={"tasmax": "0.1 degC"}))


def test_an_ambiguous_date_is_refused_until_its_order_is_stated(tmp_path):
    folder = folder_of(tmp_path, {"a.csv": "station,date,tmax\nA,01/07/2015,30\nA,02/07/2015,31\n"})
    with pytest.raises(UserError, match=r"line 2: '01/07/2015'.* day or the month first.*date=DD/MM/YYYY"):
        open_source(folder)
    assert str(open_source(folder, units={"date": "MM/DD/YYYY"})["time"].values[1])[:10] == "2015-02-07"


def test_two_values_for_one_day_are_refused(tmp_path):
    with pytest.raises(UserError, match="'01' has two different values of tasmax at 2015-07-01"):
        open_source(folder_of(tmp_path, {"a.csv": csv(pd.concat([LONG, LONG[:1].assign(tmax=1)]))}))


def test_too_many_values_are_refused_before_they_are_allocated(tmp_path, monkeypatch):
    monkeypatch.setattr(gathering, "MAX_VALUES", 5)
    with pytest.raises(UserError, match="6 values, and the limit is 5"):
        open_source(folder_of(tmp_path, TABLES["clean"]))


def test_forecasts_are_the_same_long_wide_and_in_netcdf(tmp_path):
    from station_inputs import archive

    forecast = archive(days=3, stations=2, members=11)[0].assign_coords(realization=range(11))
    rows = forecast.to_dataframe().reset_index().rename(columns={"realization": "member"})
    valid = rows.assign(valid_time=rows["time"] + rows["prediction_timedelta"]).drop(
        columns="prediction_timedelta"
    )
    wide = valid.pivot(
        index=["station", "latitude", "longitude", "time", "valid_time"], columns="member", values="t2m"
    )
    folder_of(tmp_path, {"long.csv": csv(rows[::-1]), "wide.csv": csv(wide.add_prefix("t2m_"), index=True)})
    forecast.transpose("station", "realization", ...).to_netcdf(tmp_path / "whole.nc")
    for day in range(3):
        forecast.isel(time=day).to_netcdf(tmp_path / f"day{day}.nc")
    for name in ("long.csv", "wide.csv", "whole.nc", "day*.nc"):
        read = open_source(tmp_path / name)["t2m"].drop_vars(["name", "elevation"])
        xr.testing.assert_allclose(read.astype("f4"), forecast["t2m"].assign_coords(station=read["station"]))


def test_a_ragged_series_with_flags(tmp_path):
    flags = {"flag_values": [0, 1], "flag_meanings": "good suspect"}
    xr.Dataset(
        {
            "tx": (
                "obs",
                [38.5, 33.1, 29.0, 36.0, 12.0, 30.5],
                {"units": "degC", "ancillary_variables": "qc"},
            ),
            "qc": ("obs", [0, 0, 0, 0, 1, 0], flags),
            "time": ("obs", np.array(DATES * 2, "M8[ns]")),
            "row_size": ("site", [3, 3], {"sample_dimension": "obs"}),
            "code": ("site", list(SITES), {"cf_role": "timeseries_id"}),
            "lat": ("site", [47.99, 41.92]),
            "lon": ("site", [1.78, 351.21]),
        }
    ).to_netcdf(tmp_path / "a.nc")
    assert_is_the_clean_one(open_source(tmp_path / "a.nc"))


def dly_line(element, *days):
    values = [f"{value:5} {flag} " for value, flag in days] + ["-9999   "] * (31 - len(days))
    return f"XX000000001201502{element}{''.join(values)}\n"


ISD = '"STATION","DATE","LATITUDE","LONGITUDE","NAME","REPORT_TYPE","TMP"\n' + "".join(
    f'"1","2015-02-0{1 + hour // 24}T{hour % 24:02}:10:00","10","0","A, B","FM-15",'
    f'"{"+0450,3" if hour == 14 else "-0015,1" if hour < 24 else "+9999,9" if 36 <= hour < 39 else "+0100,1"}"\n'
    for hour in range(48)
)
AGENCIES = {
    "a.dly": dly_line("TMAX", (-15, " "), (450, "X")) + dly_line("PRCP", (3, " ")),
    "by_year.csv": "XX000000001,20150201,TMAX,-15,,,E,\nXX000000001,20150202,TMAX,450,,X,E,\n"
    "XX000000001,20150201,PRCP,3,,,E,\n",
    "by_station.csv": '"STATION","DATE","TMAX","TMAX_ATTRIBUTES"\n'
    '"X","2015-02-01","  -15",",,E"\n"X","2015-02-02","  450",",X,E"\n',
    "TX_STAID1.txt": "ECA&D, a preamble\n\nSTAID, SOUID,    DATE,   TX, Q_TX\n"
    " 1, 2,20150201,  -15, 0\n 1, 2,20150202,  450, 1\n",
    "isd.csv": ISD,  # whose second day lacks the early afternoon
}


@pytest.mark.parametrize("name", AGENCIES)
def test_flagged_values_are_missing(tmp_path, name):
    highs = open_source(folder_of(tmp_path, {name: AGENCIES[name]}))["tasmax"]
    np.testing.assert_allclose(
        highs.sel(time=["2015-02-01", "2015-02-02"]).values.ravel(), [271.65, np.nan], atol=1e-4
    )


def test_daily_stations_beside_hourly_ones_keep_their_days(tmp_path):
    daily = "station,lat,lon,date,tmax,tavg\nwest,40,-120,2015-02-01,12,7\nwest,40,-120,2015-02-02,,8\n"
    days = open_source(folder_of(tmp_path, {"a.csv": daily, "isd.csv": ISD})) - 273.15
    np.testing.assert_allclose(days["tasmax"], [[-1.5, 12], [np.nan, np.nan]], atol=1e-4)
    np.testing.assert_allclose(days["t2m"], [[-1.5, 7], [10, 8]], atol=1e-4)


def test_hourly_reports_become_each_stations_own_days(tmp_path):
    times = pd.date_range("2015-07-01", periods=72, freq="h")
    kelvin = 290 + np.random.default_rng(0).normal(size=72)
    tables = [
        pd.DataFrame({"id": name, "lat": 0, "lon": east, "time": times, "temp": kelvin})
        for name, east in (("east", 150), ("west", -120))
    ]
    source = StationSource([str(folder_of(tmp_path, {"a.csv": csv(pd.concat(tables))}))])
    day = source.dataset().sel(time="2015-07-02")
    for name, statistic in {"tasmax": np.max, "tasmin": np.min, "t2m": np.mean}.items():
        np.testing.assert_allclose(day[name], [statistic(kelvin[14:38]), statistic(kelvin[32:56])], atol=1e-4)
    assert source.dataset()["tasmax"].sel(station="east", time="2015-07-01").isnull()
    np.testing.assert_allclose(source.dataset("hours")["t2m"][:, 0], kelvin, atol=1e-4)


def test_damaged_files_are_read_or_refused_and_never_crash(tmp_path):
    generator, outcomes = random.Random(0), []
    originals = [*AGENCIES.items(), *(next(iter(files.items())) for files in TABLES.values())]
    originals += [
        ("b_24h.csv", "id,date,obs,m1,m2\nA,2015-07-01,1,2,3\n"),
        ("c.csv", "id,time,lead,member,t2m\nA,2015-07-01,6h,1,2\n"),
    ]
    for _ in range(400):
        name, text = generator.choice(originals)
        content = bytearray(text.encode())
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(content))
            content[at : at + generator.randint(0, 3)] = generator.choices(
                b'\0\n",;.-+:09eX\xff ', k=generator.randint(0, 2)
            )
        (tmp_path / name).write_bytes(content)
        try:
            dataset = open_source(tmp_path / name)
            outcomes.append("read")
        except UserError:
            outcomes.append("refused")
            continue
        assert not (
            (dataset.get("tasmax", 300) < np.array(180)) | (dataset.get("tasmax", 300) > np.array(343))
        ).any()
    assert min(outcomes.count("read"), outcomes.count("refused")) > 80


def test_real_files_give_their_stated_values(outside_data):
    def celsius(data, **where):
        return round(float(data.sel(**where)) - 273.15, 2)

    phoenix = open_source(outside_data("stations/ghcn/USW00023183.dly")).squeeze("station")
    assert celsius(phoenix["tasmax"], time="1990-06-26") == 50.0
    assert (phoenix["name"].item(), phoenix["elevation"].item()) == ("PHOENIX AP", 339.2)
    london = outside_data("stations/isd/EGLC_2022.csv.gz")
    assert celsius(open_source(london)["tasmax"][:, 0], time="2022-07-19") == 39.0
    reports = open_source(london, local_days=False).squeeze("station")
    assert [celsius(reports[name], time="2022-07-19T13:50") for name in ("t2m", "d2m")] == [39.0, 10.0]
    assert celsius(open_source(outside_data("stations/ecad_TX*"))["tasmax"][:, 0], time="1897-01-01") == 11.6
    cities = outside_data("stations/era5_daily_cancities*")
    np.testing.assert_array_equal(open_source(cities)["d2m"].T, xr.load_dataset(cities)["tdps"])
