import re
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heatcast.parallel import serial_map
from heatcast.sphere.regions import Region
from heatcast.verify.table import select
from heatcast_pipelines.running import steps
from heatcast_serving.products.stored.reading import Products
from heatcast_serving.report import drawing
from heatcast_serving.report.layout import Cell
from heatcast_serving.report.page import report
from heatcast_serving.report.panels import Panel
from heatcast_serving.report.verdict import standing
from heatcast_serving.scoring.stage import score


@pytest.fixture(scope="module")
def reported(tiny):
    """The report's folder, its scores and products, and every line with a label that Matplotlib was asked to draw."""
    experiment, lines, image = tiny[0].with_("forecast", variables=("t2m",)), [], Panel.image

    def spied(panel):
        lines.extend(line for line in panel.axes.lines if not line.get_label().startswith("_"))
        return image(panel)

    with steps.mapped_by(serial_map), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Panel, "image", spied)
        forecast = steps.forecast(steps.Inference.of(experiment, *tiny[1:]))
        scores, products_uri = (
            score(forecast, experiment.scores),
            steps.products(forecast, experiment.products),
        )
        uri = report("tiny", forecast, scores, serial_map, products_uri, [Region.model_validate("Algeria")])
    return Path(uri).parent, scores, Products(products_uri), lines


def test_the_report_opens_with_its_verdict(reported):
    folder, scores, _, _ = reported
    opening = (folder / "report.html").read_text().split("<h2>")[0]
    crps = [
        select(scores.table(), system, "t2m", "crps")["value"].iloc[0]
        for system in ("ensemble", "climatology_probabilistic")
    ]
    assert "The forecast of 2 m temperature is better than the climate" in opening
    assert f"{crps[0] / crps[1] - 1:+.1%} at 12 h" in opening


@pytest.mark.parametrize(
    ("kinds", "words"),
    [
        ("better better better", "is better than it at every lead, up to day 3"),
        ("better better number", "is better than it up to day 2"),
        ("better worse worse", "is better than it at day 1, and worse than it from day 2 on"),
        ("better number better", "is better than it at 2 of 3 leads"),
        ("number number number", "cannot be told apart from it"),
    ],
)
def test_a_verdict_claims_only_the_leads_whose_interval_excludes_zero(kinds, words):
    assert standing({24 * day: Cell("", kind) for day, kind in enumerate(kinds.split(), 1)}, "it") == words


def test_every_number_that_is_drawn_is_exported(reported):
    folder, _, _, lines = reported
    numbers, page = pd.read_csv(folder / "report.csv"), (folder / "report.html").read_text()
    drawn = np.array(list(chain.from_iterable(line.get_xydata() for line in lines)))
    exported = numbers.dropna(subset="panel")[["x", "value"]]
    np.testing.assert_allclose(np.sort(exported, axis=0), np.sort(drawn, axis=0), rtol=1e-5, atol=1e-7)
    assert (
        numbers["panel"].isna().sum() == len(re.findall(r'<td class="(?:number|better|worse)">', page)) > 20
    )

    maps = xr.load_datatree(folder / "report-maps.nc")
    panels = numbers.dropna(subset="panel").groupby(["section", "figure", "panel"]).ngroups
    assert (
        panels + len(maps.children)
        == len(set(re.findall(r'<img alt="([^"]{1,100})', page)))
        == page.count("<img ")
    )
    forecast, truth, error = (maps[f"map_{number}/value"] for number in (1, 2, 3))
    np.testing.assert_allclose(forecast - truth, error, atol=1e-4)
    assert "scores.csv" not in page


def test_a_level_alone_stands_apart_from_that_level_or_more(reported):
    folder, _, products, _ = reported
    tables = pd.read_csv(folder / "report.csv").query("panel.isna()").set_index(["series", "x_name"])["value"]
    scores = products.metadata.level_scores
    assert tables["1 (be aware) or more", "Issued (share of the land)"] == scores["issued"]["value"][0][-1]
    assert tables["exactly 1 (be aware)", "A hot day followed"] == scores["hot_day_followed"]["value"][0][-1]
    assert "A hot day followed" not in tables["1 (be aware) or more"]


def test_the_case_study_lies_in_the_region_that_was_asked_for(reported):
    folder = reported[0]
    plume = pd.read_csv(folder / "report.csv").query("figure == 'Case study: the worst heatwave in Algeria'")
    latitude, longitude = map(float, re.match(r"(\S+) N, (\S+) E", plume["panel"].iloc[0]).groups())
    assert (latitude in (22.5, 37.5), longitude) == (True, 0)
    shown = xr.load_datatree(folder / "report-maps.nc")["map_4"]
    assert (shown["longitude"].min(), shown["longitude"].max()) == (-30, 30)


def test_no_colour_means_two_things():
    colours = [colour for colour, _ in drawing.SYSTEM_STYLES.values()]
    colours += [*drawing.LEAD_COLOURS, *drawing.LEVEL_COLOURS, drawing.TRUTH]
    assert len(set(colours)) == len(colours)
