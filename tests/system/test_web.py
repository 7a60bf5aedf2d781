"""`heatcast serve` in a real browser."""

import json
import os
import shutil
import time
from datetime import datetime

import httpx
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

from builders import eventually, registered_for, settings
from heatcast.runtime.settings import Settings
from heatcast.sphere.regions import Region
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.operations import promotion
from heatcast_pipelines.operations.outlooks import make_outlook
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.api import catalogue
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.stage import forecast
from heatcast_serving.products.making.stage import products
from heatcast_serving.scoring.stage import score
from heatcast_serving.store.forecast_store import open_forecast
from stack import Stack, free_port

REGION = "<script>document.title='hit'</script>"

# The map's colour at a latitude and longitude, and the legend's colour at a position.
COLOURS = """
const [latitude, longitude, position] = arguments;
const image = document.querySelector("img.field");
const context = new OffscreenCanvas(360, 180).getContext("2d");
context.drawImage(image, 0, 0, 360, 180);
const [red, green, blue] = context.getImageData((longitude + 180) % 360, 90 - latitude, 1, 1).data;
return [`rgb(${red}, ${green}, ${blue})`, document.querySelectorAll("#legend i")[position].style.background];
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory, session_home):
    shutil.rmtree(f"{os.environ['HEATCAST_HOME']}/stages/catalogue", ignore_errors=True)
    with Stack(tmp_path_factory.mktemp("serve")) as stack:
        url = f"http://127.0.0.1:{(port := free_port())}"
        stack.start(
            "serve",
            f"heatcast serve --port {port}",
            f"{url}/health",
            HEATCAST_HOME=os.environ["HEATCAST_HOME"],
        )
        stack.wait()
        yield url


@pytest.fixture
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "disable-component-update",
        "window-size=1400,1000",
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        yield page


def test_the_page_shows_the_stores_numbers(server, browser, tiny):
    def find(selector):
        return browser.find_element("css selector", selector)

    def settled():
        eventually(lambda: find("body").get_attribute("aria-busy") == "false", 60)

    def row(name):
        return [
            cell.text
            for cell in browser.find_elements("css selector", f"#point-table [data-name='{name}'] td")
        ]

    browser.get(server)
    settled()
    assert "heatcast demo" in find("#empty").text

    job = Inference.of(*tiny).request
    config = tiny[0].products.model_copy(update={"regions": (Region(name=REGION, box={"south": 0}),)})
    scores = score(forecast(job), ScoresConfig(diagnostics=()))
    stored = open_forecast(
        catalogue.add("tiny", "tiny/1", products(forecast(job), config), scores.uri).products_uri
    ).isel(time=-1)
    eventually(lambda: find("#content").is_displayed(), 60)
    settled()
    Select(find("#layer")).select_by_value("heat_index_median")
    find("#day").send_keys(Keys.ARROW_RIGHT)
    settled()
    width = find("#map").size["width"]
    ActionChains(browser).move_to_element_with_offset(
        find("#map"), round(width * -60 / 360), round(width * -22.5 / 360)
    ).click().perform()
    settled()
    cell = stored.sel(latitude=22.5, longitude=300)
    assert find("#point-title").text == "The cell at 22.5° N, 60.0° W"
    assert find("#point-value strong").text == f"{float(cell['heat_index_median'][1]) - 273.15:.1f} °C"
    assert row("hot_night") == [f"{int(100 * value + 0.5)}%" for value in cell["hot_night"].values]
    assert REGION in find("#regions").text
    for latitude, longitude in ((22.5, 300), (-67.5, 15), (52.5, 180)):
        celsius = float(stored["heat_index_median"][1].sel(latitude=latitude, longitude=longitude)) - 273.15
        reached = sum(celsius >= edge for edge in (-20, 0, 10, 20, 25, 30, 35, 40))
        painted, in_legend = browser.execute_script(COLOURS, latitude, longitude, reached)
        assert painted == in_legend
    assert (browser.title, "simulated" in find("#provenance").text) == ("heatcast", True)

    Select(find("#units")).select_by_value("F")
    find("#coordinate").clear()
    find("#coordinate").send_keys("37 S 15 E", Keys.ENTER)
    settled()
    shared = browser.current_url
    browser.get("about:blank")
    browser.get(shared)
    settled()
    truth = stored["heat_index_truth"].sel(latitude=-37.5, longitude=15).values
    assert row("truth") == [f"{(value - 273.15) * 1.8 + 32:.1f}" for value in truth.astype(float)]
    assert find("#day").get_attribute("value") == "2"
    find("#map").send_keys(Keys.ENTER)
    settled()
    assert "7.5°" in find("#point-title").text

    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride",
        {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": True},
    )
    eventually(lambda: browser.execute_script("return document.documentElement.scrollWidth") <= 380, 10)
    find("#tab-skill").send_keys(Keys.ENTER)
    settled()
    assert len(browser.find_elements("css selector", "#score-charts canvas")) == 2
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = [
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    ]
    assert urls
    assert [url for url in urls if not url.startswith((server, "data:", "chrome:"))] == []


def test_typing_a_city_leads_to_its_plume_by_local_date(server, browser, mirror_of, tmp_path):
    def find(selector):
        return browser.find_element("css selector", selector)

    def texts(selector):
        return [element.text for element in browser.find_elements("css selector", selector)]

    mirror_of({datetime(2026, 6, 18): 96}, members=4, degrees=2.5)
    files = make_outlook(load(None)[-1], "ifs-ens", start="2026-06-18", days=4)
    cities = pd.read_csv(files["cities.csv"])
    seville = cities[(cities["city"] == "Sevilla") & (cities["country"] == "Spain")]
    browser.get(server)
    eventually(lambda: "ECMWF" in find("#credit").text, 60)
    find("#coordinate").send_keys("Sevil")
    eventually(lambda: texts("#matches button")[:1] == ["Sevilla, Spain"], 30)
    find("#matches button").click()
    eventually(lambda: find("#point-title").text.startswith("Sevilla, Spain"), 30)
    assert texts("#point-table tr:first-child th") == ["Local date", "Thu 18", "Fri 19", "Sat 20", "Sun 21"]
    assert texts("[data-name='dangerous_day'] td") == [
        f"{100 * chance:.0f}%" for chance in seville["dangerous_day"]
    ]
    assert find("#plume canvas").is_displayed()
    assert find("#day-label").text.startswith("Thursday 18 June 2026")
    largest = cities[(cities["day"] == 1) & (cities["level"] > 0)].iloc[0]
    assert texts("#cities button")[0] == f"{largest['city']}, {largest['country']}"
    assert len(find("path.borders").get_attribute("d")) > 1000
    browser.save_screenshot(tmp_path / "wide.png")

    phone = {"width": 380, "height": 1700, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    eventually(lambda: browser.execute_script("return document.documentElement.scrollWidth") <= 380, 10)
    eventually(lambda: find("body").get_attribute("aria-busy") == "false", 60)
    browser.save_screenshot(tmp_path / "phone.png")
    assert browser.get_log("browser") == []


@pytest.fixture
def server_on_ray(stack, session_home):
    """The API as a Ray Serve application, which is what a cluster runs."""
    settings = Settings()
    stack.environment |= {"HEATCAST_HOME": str(settings.home), "MLFLOW_TRACKING_URI": settings.tracking_uri}
    stack.ray().wait()
    url = f"http://127.0.0.1:{(port := free_port())}"
    stack.start("serve", f"heatcast serve --port {port}", f"{url}/health", RAY_ADDRESS=stack.ray_address)
    stack.wait()
    return url


@pytest.mark.parametrize("where", ["server", "server_on_ray"])
def test_a_new_champion_forecasts_on_demand_with_no_restart(request, where, source):
    server = request.getfixturevalue(where)
    promotion.crown(where, registered_for(settings(source, name=where)), None, [])
    assert {"name": where, "latest": 1, "champion": 1} in httpx.get(
        f"{server}/api/models", timeout=120
    ).json()
    assert "/api/jobs" in httpx.get(f"{server}/openapi.json").json()["paths"]

    def outcome(**request):
        url = (
            server
            + httpx.post(
                f"{server}/api/jobs", json={"model": f"{where}@champion", "days": 2, "members": 10, **request}
            ).headers["location"]
        )
        return eventually(
            lambda: (
                time.sleep(0.5)
                or ((job := httpx.get(url, timeout=60).json())["state"] not in ("queued", "running") and job)
            )
        )

    done = outcome(start="2003-07-04")
    assert httpx.get(f"{server}/api/forecasts/{done['forecast_id']}").json()["members"] == 12, done
    assert "Cannot start at 2030-01-01" in outcome(start="2030-01-01")["error"]
