"""Maxima, means and sums carry their windows."""

from uuid import uuid4

import numpy as np
import pytest

from file_forms import (
    analysis,
    forecast,
    kelvin,
    lead_hours,
    message,
    ncep,
    scored,
    with_bounds,
    written,
)
from heatcast.data import open_source
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.reading.versions import RULE_VERSIONS
from heatcast.data.source import Source
from heatcast.errors import UserError

HOURS = np.arange(1, 97)
HOURLY = kelvin(0) + np.random.default_rng(0).uniform(0, 20, (96, 1, 1))  # over the hour up to each of HOURS


def over(length, reduce=np.max):
    """The ends of windows of so many hours, and the statistic over each."""
    return HOURS[length - 1 :: length], reduce(HOURLY.reshape(-1, length, 6, 12), axis=1)


def daily_forecast(name="tasmax", reduce=np.max):
    days = over(24, reduce)[1]
    return forecast(leads=[24, 48], name=name).copy(data={name: days[[[0, 1], [1, 2]]]})


def gefs(windows):
    return [ncep(HOURLY[a:b].max(axis=0), 0, 4, 103, 2, f"{a}-{b}", "max") for a, b in windows]


@pytest.mark.parametrize(
    "truth",
    [
        analysis(HOURS, "mx2t", HOURLY, GRIB_stepType="max"),
        analysis(over(3)[0], "mx2t3", over(3)[1]),
        analysis(over(6)[0], "t2m", over(6)[1], cell_methods="area: mean time: maximum"),
        with_bounds(analysis(over(6)[0] - 3, "tasmax", over(6)[1]), 3, 3),
    ],
)
def test_short_maxima_combine_into_days(tmp_path, truth):
    assert scored(tmp_path, daily_forecast(), truth, "tasmax")[0] == {24: 0, 48: 0}


def test_era5s_grib_minima_combine_across_its_forecasts(tmp_path):
    truth = [
        message(
            HOURLY[start + end - 1],
            start=start,
            edition=1,
            shortName="mn2t",
            stepType="min",
            stepRange=f"{end - 1}-{end}",
        )
        for start in range(-6, 70, 12)
        for end in range(1, 13)
    ]
    assert scored(tmp_path, daily_forecast("tasmin", np.min), truth, "tasmin")[0] == {24: 0, 48: 0}


def test_a_day_that_lacks_an_hour_is_not_scored(tmp_path):
    truth = analysis(HOURS, "mx2t", HOURLY).drop_isel(time=60)
    rmse, said = scored(tmp_path, daily_forecast(), truth, "tasmax")
    assert (rmse, "1 cases of tasmax" in said) == ({24: 0, 48: 0}, True)
    with pytest.raises(UserError, match=r"no whole day.*--name mx2t=mx2t6"):
        scored(tmp_path, daily_forecast(), truth.isel(time=slice(5, 60, 6)), "tasmax")


def test_a_six_hour_maximum_is_not_called_daily(tmp_path):
    opened = open_source(written(tmp_path, "gefs", gefs((end - 6, end) for end in range(6, 25, 6))))
    assert list(opened) == ["mx2t6"]
    assert "daily" not in opened["mx2t6"].attrs["long_name"]


@pytest.mark.parametrize(
    "truth",
    [
        analysis(HOURS, "mx2t", HOURLY),
        analysis(over(24)[0] - 24, "tasmax", over(24)[1]),
        with_bounds(analysis(over(24)[0] - 12, "tasmax", over(24)[1]), 12, 12),
        with_bounds(analysis(over(24)[0], "tasmax", over(24)[1]), 24, 0),
        with_bounds(analysis(over(24)[0] - 15, "t2m", over(24)[1], cell_methods="time: maximum"), 9, 9),
    ],
)
def test_a_forecasts_windows_meet_the_same_day_of_the_truth(tmp_path, truth):
    windows = [(first, first + length) for first in range(0, 48, 6) for length in (3, 6)]
    rmse, _ = scored(tmp_path, gefs(windows), truth, "tasmax")
    assert {24, 48} <= set(rmse)
    assert set(rmse.values()) == {0}


def test_a_daily_mean_meets_the_mean_of_a_finer_truth(tmp_path):
    noons, means = over(24, np.mean)[0] - 12, over(24, np.mean)[1]
    predicted = with_bounds(analysis(noons, "tas", means + 1, cell_methods="time: mean"), 12, 12)
    assert scored(tmp_path, predicted, analysis(HOURS - 1, values=HOURLY))[0] == {0: 1}


def test_daily_means_for_training_take_each_dates_maximum(tmp_path):
    data = analysis(HOURS, "mx2t", HOURLY).merge(analysis(HOURS - 1), join="outer")
    record = open_analysis(DataConfig(sources=(written(tmp_path, "a.nc", data),), daily_mean=True))
    np.testing.assert_allclose(record.read(["tasmax"], record.times)["tasmax"], over(24)[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "methods", "expected"),
    [("tx", "time: maximum", "tasmax"), ("tn", "time: minimum (interval: 1 hour)", "tasmin"),
     ("tg", "time: mean", "t2m"), ("tg", "area: maximum time: point", "t2m"), ("d2m", "time: maximum", "d2m_max")],
)  # fmt: skip
def test_cell_methods_decide_the_variable(tmp_path, name, methods, expected):
    data = analysis([0, 24], name, standard_name="air_temperature", cell_methods=methods)
    assert list(open_source(written(tmp_path, "a.nc", data.assign_coords(height=2.0)))) == [expected]


FLUXES = np.array([240.0, 200, 260, 230])[:, None, None]  # over each six hours
JOULES = -21600 * np.cumsum(FLUXES, axis=0) + 0 * kelvin(0)


def in_netcdf(joules):
    return forecast([0], [6, 12, 18, 24], "ttr", units="J m**-2").copy(data={"ttr": joules[None]})


@pytest.mark.parametrize(
    "files",
    [
        [[message(joules, edition=1, shortName="ttr", step=6 * n) for n, joules in enumerate(JOULES, 1)]],
        [
            [message(joules, stepType="accum", shortName="ttr", stepRange=f"0-{6 * n}")]
            for n, joules in enumerate(JOULES, 1)
        ],
        [[ncep(FLUXES[:n].mean(), 5, 193, 8, 0, f"0-{6 * n}", "avg") for n in range(1, 5)]],
        [in_netcdf(JOULES)],
        [in_netcdf(np.diff(JOULES, axis=0, prepend=0))],
    ],
)
def test_radiation_since_the_start_is_differenced(tmp_path, files):
    opened = open_source([written(tmp_path, f"part{n}", data) for n, data in enumerate(files)])
    assert lead_hours(opened) == [6, 12, 18, 24]
    np.testing.assert_allclose(opened["olr"][0], FLUXES + 0 * JOULES, rtol=1e-5)


@pytest.mark.parametrize("leads", [[12], [6, 12], [0, 3, 6, 24]])
def test_sums_in_grib_1_run_from_the_start_even_in_a_cold_region(tmp_path, leads):
    rates = {"ttr": -140 * 3600, "tp": 0.5}
    sums = [
        message(rate * lead, edition=1, shortName=name, step=lead)
        for name, rate in rates.items()
        for lead in leads
    ]
    opened = open_source(written(tmp_path, "a", sums))
    np.testing.assert_allclose(opened["olr"], 140, rtol=1e-5)
    np.testing.assert_allclose(opened["tp"][0, :, 0, 0], 0.5 * np.diff(sorted({0, *leads})))


def test_era5_lands_sums_since_midnight_are_differenced(tmp_path):
    data = analysis(range(6, 49, 6), "ttr", np.tile(JOULES, (2, 1, 1)), units="J m**-2")
    opened = open_source(written(tmp_path, "a.nc", data))["olr"]
    np.testing.assert_allclose(opened[:, 0, 0], np.tile(FLUXES.ravel(), 2), rtol=1e-5)


def test_rain_since_the_start_and_in_buckets_reads_as_each_steps(tmp_path):
    totals = np.array([0, 1, 3, 7, 15.0])  # at every third hour
    windows = {(first, end) for end in (3, 6, 9, 12) for first in (0, (end - 1) // 6 * 6)}
    rain = [
        ncep(totals[b // 3] - totals[a // 3], 1, 8, 1, 0, f"{a}-{b}", "accum") for a, b in sorted(windows)
    ]
    assert open_source(written(tmp_path, "gfs", rain))["tp"][0, :, 0, 0].values.tolist() == [1, 2, 4, 8]


def test_a_fingerprint_is_the_released_one_until_a_rule_that_its_source_needs_is_raised(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("heatcast.data.source.file_stamps", lambda *_, **__: "the same")

    def fingerprints():
        files = analysis(), analysis(name="2m_temperature"), analysis(cell_methods="time: maximum")
        sources = [Source(written(tmp_path, f"{uuid4()}.nc", data)) for data in files]
        for source in sources:
            source.files = {"a.nc": "netcdf4"}
        return [source.fingerprint for source in sources]

    released = ["a479531b8cfed53d", "a479531b8cfed53d", "f6e214220fdcb024"]
    assert fingerprints() == released
    monkeypatch.setitem(RULE_VERSIONS, "extremes", 3)
    assert [new == old for new, old in zip(fingerprints(), released, strict=True)] == [True, True, False]
