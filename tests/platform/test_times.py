from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from heatcast.errors import UserError
from heatcast.times import parse_time
from heatcast_pipelines.experiments.loading import load, with_starts

SPELLINGS = [
    *("2020-01-27T18", "2020-01-27 18", "2020-01-27t18z", "2020012718", "202001271800", "20200127T18"),
    *("2020-01-27 18:00 UTC", "2020-01-27T18:00:00.000Z", " 2020-01-27T18:00 ", "2020-01-28+06:00"),
    *("2020-01-28T06:00+12:00", "2020-01-28T06+1200", "2020-01-28T06:00 12:00", "2020-01-27 13:00 -05:00"),
]


@pytest.mark.parametrize("text", SPELLINGS)
def test_every_spelling_gives_the_same_time_as_an_option_too(text):
    assert parse_time(text) == datetime(2020, 1, 27, 18)
    assert load("demo", (), with_starts([], [text]))[-1].forecast.starts == (datetime(2020, 1, 27, 18),)


def test_times_that_are_no_text():
    times = (
        date(2020, 1, 27),
        np.datetime64("2020-01-27", "ns"),
        pd.Timestamp("2020-01-27 12:00+12:00"),
        20200127,
    )
    assert {parse_time(time) for time in times} == {datetime(2020, 1, 27)}


@pytest.mark.parametrize(
    "text", ["", "tomorrow", "2020-13-01", "01/02/2020", "0001-01-01T00+12:00", "9999-01-01"]
)
def test_what_is_no_time_is_refused(text):
    with pytest.raises(UserError, match=r"is no time|outside the years"):
        parse_time(text)
