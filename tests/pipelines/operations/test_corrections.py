"""Corrections in the registry: fitted by the command, compared, promoted, and fitted again."""

import json
from datetime import date

import pandas as pd
import pytest
from typer.testing import CliRunner

from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast_pipelines.cli import app
from heatcast_pipelines.operations import corrections
from heatcast_pipelines.running.corrections import registered_correction
from station_inputs import archive, saved, value


def heatcast(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def files(tmp_path):
    """The forecast's bias turns round after two months."""
    forecast, truth = archive(days=365, stations=2, leads=(24,))
    forecast["t2m"][59:] -= 4
    (forecast,), (truth,) = saved(tmp_path, forecast=forecast, truth=truth)
    return forecast, "--truth", truth, "--variable", "t2m"


def test_a_correction_is_registered_scored_compared_and_promoted(files):
    for _ in range(2):
        assert heatcast("calibrate", *files, "--name", "turning", "--period", "2015-01,2015-02").startswith(
            "turning/1 "
        )
    assert tracking.resolve("turning").tags["period"] == "2015-01-01 to 2015-02-27"
    assert not corrections.promote_correction("turning", "turning/1").refused
    assert "still means its champion, turning/1" in heatcast(
        "calibrate", *files, "--name", "turning", "--period", "2015-04,2015-06"
    )
    assert registered_correction("turning").version == "turning/1"
    with pytest.raises(UserError, match="was fitted on the period"):
        heatcast("score", *files, "--correction", "turning")
    printed = heatcast("score", *files, "--correction", "turning/2", "--period", "2015-07,2015", "--json")
    table = pd.DataFrame(json.loads(printed))
    assert value(table, "bias", "forecast_raw") == pytest.approx(-2, abs=0.2)
    assert value(table, "bias") == pytest.approx(0, abs=0.3)

    _, (title, line) = corrections.compare_corrections("turning/2", "turning/1", None, ())
    assert title.startswith("turning/2 minus turning/1 on 185 starts")
    assert line.endswith("better")
    assert (
        corrections.promote_correction("turning", "turning/2").lines[-1]
        == "Promoted: turning/2 is the champion."
    )
    assert corrections.promote_correction("turning", "turning/1").refused
    assert registered_correction("turning").version == "turning/2"


def test_a_refit_waits_for_the_archive_to_grow_and_must_earn_its_place(files):
    heatcast("calibrate", *files, "--name", "growing", "--period", "2015-01,2015-02")
    assert "growing/1 stays" in corrections.refit("growing", date(2015, 3, 10)).lines[0]
    assert (
        corrections.refit("growing", date(2015, 12, 31)).lines[-1] == "Promoted: growing/2 is the champion."
    )
    assert registered_correction("growing").spec.period == "2015-01-01 to 2015-11-30"
