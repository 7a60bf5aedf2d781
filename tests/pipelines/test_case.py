"""The case of one event, against sums worked out here from the source and the stored members."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from builders import NOISY, registered_for, settings, summers, weather
from heatcast.errors import UserError
from heatcast.parallel import serial_map
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast_pipelines.chain.case import CaseForecast, CaseProducts
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.loading import load, merged, rounds_of
from heatcast_pipelines.operations.cases import event_dates, planned_case
from heatcast_pipelines.planning.named_place import place_named
from heatcast_serving.api import catalogue
from heatcast_serving.report.panels import Image, Panel
from heatcast_serving.store.forecast_store import open_forecast
from outlook_inputs import EUROPE, ensemble, outlook_files, record, saved, summer_times

BOX = "0,15,70,90"  # two rows of three cells, the outer two columns in part


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a case's time."""
    monkeypatch.setattr(Panel, "image", lambda panel: Image(panel.title, ""))


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    """Daily highs with sea in the first column, a heatwave on 10 to 12 July 2003, and no 30 July."""
    highs = weather(summers(24), rows=24)["t2m"].isel(latitude=slice(10, 19), longitude=slice(7, 15))
    highs[:, :, 0] = highs.loc["2003-07-30"] = np.nan
    highs.loc["2003-07-08":"2003-07-14"] += xr.DataArray([-9, -9, 14, 19, 14, -9, -9], dims="time")
    highs.attrs = {"units": "K"}
    highs.rename("tasmax").to_netcdf(path := tmp_path_factory.mktemp("case") / "record.nc")
    small = {"training": {"checkpoints": 1, "epochs": 1}, "forecast": {"days": 4}}
    values = merged(settings(path, name="cased", **NOISY), small)
    values = merged(values, {"data": {"variables": ["t2m"], "static": []}, "model": {"noise_cells": [1, 3]}})
    registered_for(values)
    return rounds_of(values)[-1], highs


def run_case(experiment, model, region, first, last, out=None):
    chain = planned_case(experiment, model, region, event_dates(first, last), out and str(out)).chain
    outputs = chain.run(Launcher(serial_map)).outputs
    tables = (pd.read_csv(outputs[name]) for name in ("case.csv", "case-days.csv"))
    return chain, next(tables).set_index("lead_days"), next(tables), Path(outputs["case.html"]).read_text()


def test_a_region_is_forecast_from_each_day_before(country, tmp_path):
    (experiment, highs), served = country, catalogue.ids()
    chain, table, by_date, page = run_case(experiment, "cased", BOX, "2003-07-10", "2003-07-12", tmp_path)
    forecast, products = (
        next(s.result for s in chain.stages if isinstance(s, kind)) for kind in (CaseForecast, CaseProducts)
    )

    def in_box(field):
        edges = np.radians([0, 7.5, 15])
        weights = np.outer(np.diff(np.sin(edges)), [1.25, 7.5, 7.5, 3.75])
        cells = field.sel(latitude=[3.75, 11.25], longitude=[67.5, 75, 82.5, 90])
        return (cells.values * weights).sum(axis=(-2, -1)) / weights.sum()

    assert table["start"].tolist() == ["2003-07-06", "2003-07-07", "2003-07-08", "2003-07-09"]
    assert table["days_known"].tolist() == [1, 2, 3, 3]
    chances, members = in_box(open_forecast(products)["hot_day"]), in_box(open_forecast(forecast.uri)["t2m"])
    np.testing.assert_allclose(
        table["chance"], [np.nan, np.nan, chances[2, 1:].mean(), chances[3, :3].mean()], rtol=1e-5
    )
    assert table.loc[4, "chance_on_days_known"] == pytest.approx(chances[0, 3], rel=1e-5)
    assert 0 < table.loc[1, "climate_chance"] < 0.3

    true_peak = in_box(highs.sel(time="2003-07-11"))
    observed = table.loc[
        1, ["observed_onset", "observed_peak_date", "observed_length_days", "observed_hot_share"]
    ]
    assert observed.tolist() == ["2003-07-10", "2003-07-11", 3, 1]
    peaks = np.sort(members[3, :3].max(axis=0))
    assert table.loc[1, "peak_error_kelvin"] == pytest.approx(
        peaks[len(peaks) // 2 - 1] - true_peak, abs=1e-3
    )
    assert table["peak_error_kelvin"].notna().tolist() == [False, True, True, True]  # the first ends too soon
    assert table.loc[1, "length_error_days"] == -3  # nothing foretold it
    beyond = by_date.query("start == '2003-07-06' and date > '2003-07-10'")
    assert (beyond["level"].tolist(), beyond["median_kelvin"].count()) == (["unknown"] * 2, 0)

    assert "lies in the model" not in page
    assert "not known" in page
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"case.html", "case.csv", "case-days.csv"}
    assert catalogue.ids() == served


@pytest.mark.usefixtures("undrawn")
def test_a_gap_in_the_source_is_not_known(country):
    _, table, _, page = run_case(country[0], "cased", "11N 75E", "2003-08-02", "2003-08-02")
    assert table["chance"].notna().tolist() == [True, False, False, True]  # a start needs the day before too
    assert table["highest_level"].tolist()[1:3] == ["unknown"] * 2
    assert "no forecast of the event from 30 Jul, 31 Jul" in page

    _, table, _, page = run_case(country[0], "cased", "11N 75E", "2003-07-29", "2003-07-31")
    assert table[["observed_hot_share", "peak_error_kelvin", "length_error_days"]].isna().all(axis=None)
    assert "What happened is not known on 1 of the 3 dates" in page


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(("day", "period"), [("2001-07-10", "training"), ("2002-07-10", "validation")])
def test_the_page_says_if_the_model_has_seen_the_event(country, day, period):
    assert f"lies in the model&#39;s {period} period" in run_case(country[0], "cased/1", BOX, day, day)[3]


@pytest.mark.parametrize(
    ("region", "first", "last", "message"),
    [
        (BOX, "2003-07-12", "2003-07-10", "lies before --from"),
        (BOX, "2005-07-10", "2005-07-12", "The source holds 2001-05-01 to 2003-08-31"),
        (BOX, "2003-01-01", "2003-12-31", "at most 92 days"),
        ("Paris", "2003-07-10", "2003-07-12", "Paris, France lies outside the 9 x 8"),
        ("France", "2003-07-10", "2003-07-12", "covers no cell"),
        ("11N 52.5E", "2003-07-10", "2003-07-12", "has no value in '11°N, 52.5°E'"),
    ],
)
def test_a_case_that_cannot_be_made_says_why(country, region, first, last, message):
    with pytest.raises(UserError, match=message):
        run_case(country[0], "cased", region, first, last)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("has_climate", [True, False])
def test_stored_outlooks_are_judged_against_the_source(tmp_path, new_storage, has_climate):
    """It is hot on 5 and 6 July. Three of four members have it a day late, a day longer and 2 K too cool."""
    new_storage()
    climate = saved(tmp_path, "climate", record(summer_times(6), EUROPE, t2m=300)) if has_climate else None

    def weather_at(times, first, last, kelvin):
        days = times.astype("M8[D]")
        return np.where((days >= np.datetime64(first)) & (days <= np.datetime64(last)), kelvin, 295)

    for start in np.array(["2021-07-02", "2021-07-04"], "M8[ns]"):
        members = ensemble(range(0, 145, 6), grid=EUROPE, start=start, t2m=295)
        late = weather_at(start + members["step"].values, "2021-07-06", "2021-07-08", 312)
        members["t2m"][0, 1:] = late[:, None, None]
        outlook_files(tmp_path, members, "name=ours", "products.estimate_highs=false", climate=climate)
    times = np.arange("2021-06-25", "2021-07-15", 6, dtype="M8[h]").astype("M8[ns]")
    truth = record(times, EUROPE, t2m=0)
    truth["t2m"][:] = weather_at(times, "2021-07-05", "2021-07-06", 314)[:, None, None]
    experiment = load("quick", [saved(tmp_path, "truth", truth)], [])[-1]

    _, table, _, page = run_case(experiment, "ours", "Lyon", "2021-07-05", "2021-07-06")
    errors = ["chance", "onset_error_days", "peak_error_kelvin", "peak_date_error_days", "length_error_days"]
    np.testing.assert_allclose(table.loc[1, errors].astype(float), [0.375, 1, -2, 1, 1], atol=0.01)
    np.testing.assert_allclose(table.loc[3, errors].astype(float), [0.375, 1, -2, 1, np.nan], atol=0.01)
    assert table.loc[[2, 4, 5], "chance"].isna().all()
    assert table["climate_chance"].notna().all() == has_climate == ("no climate" not in page)

    _, table, _, page = run_case(load("quick", [], [])[-1], "ours", "Germany", "2021-07-05", "2021-07-06")
    assert (table.loc[1, "chance"], table["observed_peak_kelvin"].count()) == (0.375, 0)
    with pytest.raises(UserError, match="Outlooks are stored under these names: ours"):
        run_case(experiment, "theirs", "Lyon", "2021-07-05", "2021-07-06")


def place(text, *overrides):
    return place_named(text, load("quick", [], overrides)[-1], LatLonGrid.regular(18, 36), [])


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("Ahmedabad", (23.03, 72.59)),
        ("hyderabad, pakistan", (25.39, 68.37)),
        ("Sao Paulo", (-23.55, -46.64)),
        ("-33.9,151.2", (-33.9, 151.2)),
        ("151.2°E 33.9°S", (-33.9, 151.2)),
        ("(40.7, 286)", (40.7, -74)),
    ],
)
def test_a_city_or_a_point(text, point):
    assert place(text).point == pytest.approx(point, abs=0.02)


@pytest.mark.parametrize(
    "text",
    ["36,44,-10,3", "10W 3E 36N 44N", "{south: 36, north: 44, west: -10, east: 3}", " iberia ", "FILE"],
)
def test_a_box_however_it_is_given(text, tmp_path):
    corners = [[-10, 36], [3, 36], [3, 44], [-10, 44], [-10, 36]]
    (path := tmp_path / "box.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    named = "products.regions=[{name: Iberia, box: {south: 36, north: 44, west: -10, east: 3}}]"
    grid, region = LatLonGrid.regular(18, 36), place(text.replace("FILE", str(path)), named).region
    area = np.radians(13) * (np.sin(np.radians(44)) - np.sin(np.radians(36)))
    assert (region.fraction(grid) * grid.areas()).sum() == pytest.approx(area, rel=0.01)


def test_a_services_district_goes_by_its_id_or_its_name(tmp_path):
    corners = [[0, 44], [4, 44], [0, 47], [0, 44]]
    district = {
        "properties": {"id": "07", "nom": "Ardèche"},
        "geometry": {"type": "Polygon", "coordinates": [corners]},
    }
    (path := tmp_path / "districts.geojson").write_text(
        json.dumps({"features": [district | {"type": "Feature"}]})
    )
    for text in ("07", "ardeche"):
        named = place(text, f"products.districts={{geojson: '{path}', name: nom}}")
        assert (named.region.name, named.fraction(EUROPE).sum()) == ("Ardèche", pytest.approx(6, rel=0.01))


def test_france_is_the_country_in_europe():
    grid = LatLonGrid.regular(180, 360)
    square_km = (place("France").region.fraction(grid) * grid.areas()).sum() * EARTH_RADIUS_KM**2
    assert square_km == pytest.approx(549_000, rel=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Frnace", "Did you mean 'France'"),
        ("Texas", "no place is called 'Texas'"),
        ("-33.9 S, 151 E", "signs alone"),
        ("151,-33", "Latitudes come first"),
        ("44,36,-10,3", "north must lie above south"),
        ("1,2,3", "a point is LATITUDE,LONGITUDE"),
        ("absent.geojson", "No such file"),
        (" ", "is empty"),
    ],
)
def test_a_place_is_never_guessed(text, message):
    with pytest.raises(UserError, match=message):
        place(text)
