import re
import shutil
import subprocess
from datetime import datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import eccodes
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from fastapi.testclient import TestClient

import heatcast_pipelines as hc
from builders import heatcast, summers, weather
from heatcast.errors import UserError
from heatcast.sphere.places import search
from heatcast.sphere.regions import Region
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_serving.api.app import create_app

CYCLE = datetime(2026, 6, 18)
CAP = {"": "urn:oasis:names:tc:emergency:cap:1.2"}
NAME = "<b>=Süd & \x07</b>"


def outlook(feed, *overrides, climate=(), files=(), days=3):
    start = CYCLE.isoformat() if feed else "latest"
    return make_outlook(load(None, climate, overrides)[-1], feed, files, start, days)


def at(message, city):
    handle = eccodes.codes_new_from_message(message)
    (nearest,) = eccodes.codes_grib_find_nearest(handle, city.latitude, city.longitude)
    eccodes.codes_release(handle)
    return nearest.value, (nearest.lon + 180) % 360 - 180


@pytest.mark.parametrize("feed", ["ifs-ens", "aifs-ens", "gefs"])
def test_chances_equal_those_counted_in_the_messages(mirror_of, feed):
    mirror, size = mirror_of({CYCLE: 72}, members=5), 5
    files = outlook(feed, "products.estimate_highs=false")
    table, centre = pd.read_csv(files["cities.csv"]), "noaa" if feed == "gefs" else "ecmwf"
    name, span = {"ifs-ens": ("mx2t", 3), "aifs-ens": ("2t", 0), "gefs": ("mx2t", 6)}[feed]
    seen = set()
    for city in (
        search(typed)[0] for typed in ("Sevilla", "Tunis", "Auckland", "Honolulu", "Sydney", "Phoenix")
    ):
        highs = {}
        for member in range(size):
            for step in range(span, 73, span or 6):
                message = mirror.message(
                    centre, name, CYCLE, step, span, member or (0 if feed == "gefs" else None)
                )
                value, longitude = at(message, city)
                # A maximum counts for the date on which its six hours began.
                hour = (step - 1) // 6 * 6 if span else step
                date = (CYCLE + timedelta(hours=hour + longitude / 15)).date().isoformat()
                highs[date, member] = max(value, highs.get((date, member), 0))
        rows = table[(table["city"] == city.name) & (table["country_code"] == city.country_code)]
        assert (
            list(rows["date"])
            == ["2026-06-18", "2026-06-19", "2026-06-20"][: 2 if city.name == "Honolulu" else 3]
        )
        for date, chance, median in zip(
            rows["date"], rows["t2m_above_308.15"], rows["t2m_median"], strict=True
        ):
            members = np.array([highs[date, member] for member in range(size)])
            assert (chance, median) == pytest.approx(
                ((members > 308.15).mean(), np.median(members)), abs=0.01
            )
            seen.add(chance)
    assert len(seen) > 2
    products = xr.open_dataset(files["products.nc"])
    assert ("ECMWF" if centre == "ecmwf" else "NOAA") in products.attrs["credit"]
    assert "There is no climate" in products.attrs["comment"]
    assert "5 of" in products.attrs["comment"]


def test_the_command_publishes_alerts_that_cover_the_warned_cells_and_the_api_shows_it_all(
    mirror_of, tmp_path, monkeypatch
):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path / "home"))
    mirror = mirror_of({CYCLE: 96}, members=3)
    regions = f'products.regions=[Spain, {{name: "{NAME}", country: EG}}]'.replace("\x07", "\\a")
    lower_limits = "products={dangerous_night_kelvin: 296, danger_kelvin: {t2m: 305}}"
    command = (
        "outlook",
        "--feed=gefs",
        "--start=2026-06-18",
        "--days=4",
        f"--set={regions}",
        f"--set={lower_limits}",
        f"--out={tmp_path}/out",
    )
    assert "NOAA" in heatcast(*command).stderr
    files = outlook("gefs", regions, lower_limits, days=4)
    assert set(mirror.sent.values()) == {1}
    levels = xr.open_dataset(tmp_path / "out/products.nc")["warning_level"][0]
    longitude, latitude = np.meshgrid((levels["longitude"] + 179.9) % 360 - 180, levels["latitude"] * 0.999)
    covered = np.zeros(levels.shape)
    for path in (tmp_path / "out/alerts").iterdir():
        alert, (day, level) = (
            ElementTree.parse(path),
            map(int, re.search(r"day(\d)-level(\d)", path.name).groups()),
        )
        assert (alert.findtext("status", None, CAP), alert.findtext("info/urgency", None, CAP)) == (
            "Test",
            "Future",
        )
        assert re.fullmatch(r"[^\s,<&]+", alert.findtext("identifier", None, CAP))
        for tag in ("sent", "info/onset", "info/expires"):
            assert re.fullmatch(r"[\d-]{10}T[\d:]{8}-00:00", alert.findtext(tag, None, CAP))
        for polygon in alert.iterfind("info/area/polygon", CAP):
            ring = [tuple(map(float, pair.split(",")))[::-1] for pair in polygon.text.split()]
            assert ring[0] == ring[-1]
            covered[day - 1] += level * shapely.contains_xy(shapely.Polygon(ring), longitude, latitude)
    np.testing.assert_array_equal(covered, levels.fillna(0))
    assert set(np.unique(covered)) == {0, 1, 2, 3}
    assert set(pd.read_csv(files["regions.csv"])["region"]) == {"Spain", NAME}

    client = TestClient(create_app(None, list), base_url="http://127.0.0.1")
    (entry,) = client.get("/api/forecasts").json()
    base, (city, *_) = (
        f"/api/forecasts/{entry['id']}",
        client.get("/api/places", params={"q": "Sevil"}).json(),
    )
    point = client.get(f"{base}/point", params={key: city[key] for key in ("latitude", "longitude")}).json()
    assert (point["city"]["country"], point["dates"][0], "NOAA" in point["credit"]) == (
        "Spain",
        "2026-06-18",
        True,
    )
    apia = client.get(f"{base}/point", params={"latitude": -13.83, "longitude": -171.77}).json()
    assert (apia["city"]["name"], apia["dates"][0]) == ("Apia", "2026-06-19")
    listed, table = client.get(f"{base}/cities", params={"day": 2}).json(), pd.read_csv(files["cities.csv"])
    warned = table[(table["day"] == 2) & (table["level"] > 0)]
    assert (listed["people"], listed["cities"][0]["population"]) == (
        warned["population"].sum(),
        warned["population"].max(),
    )
    links = ElementTree.fromstring(client.get("/api/alerts").content).findall("{*}entry/{*}link")
    assert sorted(Path(link.get("href")).name for link in links) == sorted(
        path.name for path in Path(files["alerts"]).iterdir()
    )
    areas = [
        ElementTree.fromstring(client.get(link.get("href")).content).findtext(".//areaDesc", None, CAP)
        for link in links
    ]
    assert any("<b>=Süd &  </b>" in area and "Egypt" in area for area in areas)
    assert client.get(f"{base}/alerts/2026061800-day9-level1.xml").status_code == 404


def test_python_gives_the_same_outlook(mirror_of, tmp_path):
    mirror_of({CYCLE: 72}, members=3)
    result = hc.outlook(feed="ifs-ens", start="2026-06-18", days=3, out=tmp_path / "out")
    xr.testing.assert_equal(result.products, xr.open_dataset(outlook("ifs-ens")["products.nc"]))
    assert (result.model, result.forecast.sizes["realization"]) == (None, 3)


def test_alerts_pass_the_schema_and_are_actual_only_for_real_weather(mirror_of, outside_data, source):
    from lxml import etree

    mirror_of({CYCLE: 72}, members=2)
    schema = etree.XMLSchema(etree.parse(outside_data("feeds/cap/*.xsd")))
    alerts = [
        etree.parse(path)
        for path in Path(outlook("gefs", "products.alerts.status=Actual")["alerts"]).iterdir()
    ]
    for alert in alerts:
        schema.assertValid(alert)
    assert {alert.findtext("{*}status") for alert in alerts} == {"Actual"}
    with pytest.raises(UserError, match="cannot be Actual"):
        outlook("gefs", "products.alerts.status=Actual", climate=[str(source)])


def test_files_and_a_climate_give_the_products_of_what_is_unusual(mirror_of, tmp_path):
    mirror_of({CYCLE: 72}, members=3, degrees=5)
    weather(summers(6)).to_netcdf(tmp_path / "climate.nc")
    from_feed = outlook("aifs-ens", climate=[str(tmp_path / "climate.nc")])
    products = xr.open_dataset(from_feed["products.nc"])
    assert products["hot_day"].shape == (1, 3, 37, 72)
    is_hot = products["t2m_plume"] > products["t2m_threshold"].clip(298.15)
    np.testing.assert_array_equal(products["hot_day"] > 0, is_hot.sel(quantile=1))
    assert 0 < float(products["severe_heat"].mean()) < float(products["hot_day"].mean())

    members = xr.open_zarr(from_feed["forecast.zarr"]).drop_encoding().drop_attrs(deep=False)
    members.rename(t2m="2m_temperature", realization="number").to_netcdf(tmp_path / "members.nc")
    from_files = outlook(
        None, climate=[str(tmp_path / "climate.nc")], files=[str(tmp_path / "members.nc")], days=None
    )
    xr.testing.assert_allclose(xr.open_dataset(from_files["products.nc"]), products)
    with pytest.raises(UserError, match="holds 3 whole days"):
        outlook(None, files=[str(tmp_path / "members.nc")], days=5)
    with pytest.raises(UserError, match="no lead times"):
        outlook(None, files=[str(tmp_path / "climate.nc")])


def test_places_are_found_in_any_spelling_and_regions_by_their_country():
    from heatcast.sphere.latlon import LatLonGrid

    for typed, code in (
        ("Sevil", "ES"),
        ("seville", "ES"),
        ("SAO PAULO", "BR"),
        ("Munich", "DE"),
        ("London, can", "CA"),
    ):
        assert search(typed)[0].country_code == code
    assert search("%") == search("") == search("zzzzzz") == []
    grid = LatLonGrid.regular(36, 72)
    for name, square_km in (("spain", 506e3), ("RUS", 17.0e6), ("Fiji", 18.3e3), ("United States", 9.5e6)):
        area = (Region.model_validate(name).fraction(grid) * grid.areas()).sum() * 6371**2
        assert area == pytest.approx(square_km, rel=0.08)
    with pytest.raises(ValueError, match="Did you mean 'Spain'"):
        Region.model_validate("Spian")


def test_a_feeds_earlier_cycles_show_a_spell_that_is_under_way(mirror_of):
    def spell_on_first_day(cycles):
        mirror_of({CYCLE: 24} | cycles, members=2)
        products = xr.load_dataset(outlook("gefs", days=1)["products.nc"])
        return float(products["dangerous_spell"].sum()), "--observed" in products.attrs["comment"]

    assert spell_on_first_day({}) == (0, True)
    cells, says_so = spell_on_first_day({CYCLE - timedelta(hours=6 * back): 0 for back in range(1, 13)})
    assert (cells > 0, says_so) == (True, False)


def test_the_netcdf_file_follows_cf_but_for_its_released_names(mirror_of, source):
    if not shutil.which("compliance-checker"):
        pytest.skip("compliance-checker is not installed")
    mirror_of({CYCLE: 72}, members=2)
    path = outlook("gefs", "products.level_names=[none, 'mild (1)', süß, worst]", climate=[str(source)])[
        "products.nc"
    ]
    command = ["compliance-checker", "--test=cf:1.8", "--criteria=strict", path]
    objections = re.findall(
        r"^\* (.*)", subprocess.run(command, capture_output=True, text=True).stdout, re.MULTILINE
    )
    released = (
        r"'time' should have standard_name='time'|_above_\d+\.\d+\w* should begin with|recommended order"
    )
    assert objections
    assert [text for text in objections if not re.search(released, text)] == []
