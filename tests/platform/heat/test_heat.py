import numpy as np
import pytest
from earthkit.meteo import thermo

from heatcast.data.canonical.derived import derivation
from heatcast.heat.events import distinct_events, forward_means
from heatcast.heat.indices import heat_index, heat_index_from_humidity, relative_humidity, wet_bulb
from heatcast.heat.spells import excess_heat_factor, heatwaves

# The US National Weather Service's chart: relative humidity, then the index from 80 F up in steps of 2.
CHART = {
    40: [80, 81, 83, 85, 88, 91, 94, 97, 101, 105, 109, 114, 119, 124, 130, 136],
    50: [81, 83, 85, 88, 91, 95, 99, 103, 108, 113, 118, 124, 131, 137],
    60: [82, 84, 88, 91, 95, 100, 105, 110, 116, 123, 129, 137],
    70: [83, 86, 90, 95, 100, 105, 112, 119, 126, 134],
    80: [84, 89, 94, 100, 106, 113, 121, 129],
    90: [86, 91, 98, 105, 113, 122, 131],
    100: [87, 95, 103, 112, 121, 132],
}


@pytest.mark.parametrize("humidity", CHART)
def test_heat_index_matches_the_weather_services_chart(humidity):
    fahrenheit = 80 + 2 * np.arange(len(CHART[humidity]))
    ours = (
        heat_index_from_humidity((fahrenheit - 32) / 1.8 + 273.15, np.array(float(humidity))) - 273.15
    ) * 1.8 + 32
    # The chart is the bare regression. The service's procedure adds this much in very humid air.
    ours -= max(humidity - 85, 0) / 10 * np.maximum(87 - fahrenheit, 0) / 5
    np.testing.assert_allclose(ours, CHART[humidity], atol=1.0)


def test_humidity_and_wet_bulb_agree_with_earthkit():
    t, d, p = (
        np.array([275.0, 300, 315, 305]),
        np.array([270.0, 295, 280, 305]),
        np.array([1e5, 9e4, 1e5, 1e5]),
    )
    np.testing.assert_allclose(
        relative_humidity(t, d), thermo.relative_humidity_from_dewpoint(t, d), rtol=1e-4
    )
    np.testing.assert_allclose(
        wet_bulb(t, d, p), thermo.wet_bulb_temperature_from_dewpoint(t, d, p), atol=0.5
    )
    assert heat_index(np.array(260.0), np.array(250.0)) == pytest.approx(260)


def test_wind_speed_and_vapour_transport():
    assert derivation("si10", ["u10", "v10"]).function(3.0, 4.0) == 5
    rule = derivation("ivt", [f"{base}{level}" for base in "quv" for level in (200, 500, 1000)])
    fields = [np.array({"q": 0.01, "u": 6.0, "v": 8.0}[name[0]]) for name in rule.inputs]
    assert rule.function(*fields) == pytest.approx(0.01 * 10 * 50_000 / 9.80665)
    assert derivation("heat_index", ["t2m"]) is None


def days(*members):
    return np.array([[mark == "#" for mark in member] for member in members]).T


def test_a_heatwave_is_a_members_own_run_of_days():
    hot = days("###....", "#.#.#.#", ".##.###", "###.###")
    spells = heatwaves(np.arange(7.0)[:, None] + 0 * hot, hot, np.zeros((0, 1), bool), 3)
    np.testing.assert_array_equal(spells.inside, days("###....", ".......", "....###", "###.###"))
    np.testing.assert_array_equal(spells.onset, days("#......", ".......", "....#..", "#......"))
    assert (spells.length.tolist(), spells.peak.tolist()) == ([3, 0, 3, 3], [2, 0, 6, 2])


def test_a_spell_that_began_before_the_start_counts():
    hot = days("#..", ".##")
    np.testing.assert_array_equal(heatwaves(hot * 1.0, hot, days(".##"), 3).inside, days("#..", "..."))


def test_excess_heat_factor():
    factor = excess_heat_factor(np.array([[26.0], [29], [32]]), np.full((32, 1), 20.0), np.array(25.0))
    np.testing.assert_allclose(factor[:, 0], [-3 * 2, 0, 4 * 9])


def test_events_need_every_day_and_overlapping_ones_are_one():
    dates = np.datetime64("2001-12-30") + np.array([0, 1, 2, 3, 5, 6])
    np.testing.assert_array_equal(
        forward_means(np.arange(6.0), dates, 3), [1, 2, np.nan, np.nan, np.nan, np.nan]
    )
    assert distinct_events(np.datetime64("2001-06-01") + np.array([0, 1, 10, 30, 400]), 14) == 3
