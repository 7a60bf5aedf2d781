import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from builders import heatcast
from heatcast.data import open_source
from heatcast.data.feeds import reader as reading
from heatcast.data.feeds.cycles import cycle_before, named_cycle
from heatcast.data.feeds.ensembles import survey_of
from heatcast.data.feeds.host import Host
from heatcast.data.feeds.indexes import BadIndexError, Extent, Key, parse_index
from heatcast.data.feeds.initial_state import RequiredInputs, initial_state
from heatcast.data.feeds.messages import Wanted, checked, values_of
from heatcast.data.feeds.parameters import offered, parameter_of
from heatcast.data.feeds.providers import ANALYSES, ENSEMBLES, feed_named
from heatcast.data.feeds.reader import Reader
from heatcast.errors import UserError
from heatcast.runtime.web import TRIES
from heatcast.sphere.latlon import LatLonGrid
from mirror import temperature

CYCLE, SIX_HOURS = datetime(2026, 6, 18, 12), timedelta(hours=6)
GRID = LatLonGrid.regular(19, 36, poles=True)


def reader_of(name):
    feed = feed_named(name, (*ANALYSES, *ENSEMBLES))
    return Reader(feed, Host(feed.root))


@pytest.mark.parametrize(
    ("centre", "name"), [("ecmwf", "ecmwf/*_oper_0_oper-fc.index"), ("noaa", "noaa/gfs.*.f000.idx")]
)
def test_real_indexes_list_all_that_is_offered(outside_data, centre, name):
    index = parse_index(centre, outside_data(f"feeds/{name}").read_bytes(), name)
    extents = {name: index[Key(*parameter_of(centre, name)[:2], None, 0)] for name in offered(centre)}
    assert len(set(extents.values())) == len(extents) >= 74
    assert extents["t2m"].offset == {"ecmwf": 5880012, "noaa": 414591098}[centre]


def test_real_indexes_give_members_and_six_hour_extremes(outside_data):
    def index(centre, name):
        return parse_index(centre, outside_data(f"feeds/{centre}/{name}").read_bytes(), name)

    assert index("ecmwf", "*enfo-ef.excerpt.index")[Key("2d", "sfc", 50, 24)] == Extent(552164295, 337001)
    assert index("noaa", "gec00*f432.idx")[Key("TMAX", "2 m above ground", None, 432)] == Extent(
        11731320, 138029
    )
    assert index("noaa", "gep01*")[Key("PRMSL", "mean sea level", None, 15)] == Extent(17007489, None)
    for name in ("gep01*", "geavg*f000.idx"):  # over three hours, and a placeholder
        assert not any(key.name == "TMAX" for key in index("noaa", name))


def test_a_real_message_is_decoded_and_another_is_not_taken_for_it(outside_data):
    path, parameter = outside_data("feeds/ecmwf/ifs-scda-*"), parameter_of("ecmwf", "t2m")
    pressure, message = path.read_bytes()[:519_848], path.read_bytes()[519_848:]
    wanted = Wanted("t2m", datetime(2025, 1, 15, 18), 24)
    grid, values = values_of(message, checked(message, wanted, parameter), wanted, parameter)
    assert (grid.longitude[0], values.min(), values.max()) == pytest.approx((0, 218.69, 316.66), abs=0.01)
    assert values[grid.latitude.index(-25), grid.longitude.index(130)] > 295  # a summer night in Australia
    for other, content in (
        (wanted, pressure),
        (wanted._replace(step=18), message),
        (wanted._replace(member=1), message),
    ):
        with pytest.raises(UserError, match="in place of t2m"):
            checked(content, other, parameter)


@pytest.mark.parametrize(
    ("centre", "good"),
    [
        (
            "ecmwf",
            b'{"step":"24","levtype":"pl","levelist":"500","number":"1","param":"t","_offset":329,"_length":33}\n',
        ),
        (
            "noaa",
            b"1:0:d=2025080100:TMP:500 mb:anl:\n2:37:d=2025080100:TMAX:2 m above ground:6-12 hour max fcst:ENS=+1\n",
        ),
    ],
)
def test_a_mangled_index_is_read_or_refused_and_never_crashes(centre, good):
    rng, outcomes = random.Random(0), Counter()
    pieces = [
        b"-",
        b"9" * 5000,
        b"null",
        b"[" * 5000,
        b'"',
        b":",
        b"\n",
        b"\xff",
        b"1e9",
        b"[]",
        b"true",
        b"\xc2\xb2",
        b"",
    ]
    for _ in range(3000):
        content = bytearray(good * 2)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 6)] = rng.choice(pieces)
        try:
            extents = parse_index(centre, bytes(content), "it").values()
        except BadIndexError:
            outcomes["refused"] += 1
            continue
        outcomes["read"] += 1
        assert all(type(offset) is int and offset >= 0 and (length or 0) >= 0 for offset, length in extents)
    assert min(outcomes["read"], outcomes["refused"]) > 50


@pytest.mark.parametrize("fault", ["429", "503", "cut", "short", "wrong range", "other field", "no range"])
def test_a_passing_fault_is_overcome_and_a_lasting_one_is_named(mirror_of, fault):
    mirror, tries = mirror_of({CYCLE: 0}), Counter()
    reader, wanted = reader_of("ifs"), Wanted("t2m", CYCLE)
    place = reader.locate([wanted])[wanted]

    def failing(times):
        tries.clear()
        return lambda path, part: fault if tries.update([part]) or tries[part] <= times else None

    mirror.fault = failing(99)
    with pytest.raises(UserError, match=f"Cannot fetch .*oper-fc.grib2: .*, after {TRIES} tries"):
        reader.read(wanted, place)
    assert tries.total() == TRIES
    mirror.fault = failing(2)
    grid, values = reader.read(wanted, place)
    np.testing.assert_allclose(values, temperature(CYCLE, 0, 0, *grid.centres()), atol=0.1)


def test_indexes_and_messages_have_limits(mirror_of, monkeypatch):
    mirror, wanted = mirror_of({CYCLE: 0}), Wanted("t2m", CYCLE)
    mirror.fault = lambda path, part: "huge"
    with pytest.raises(UserError, match="more than the limit of 16,000,000 bytes"):
        reader_of("ifs").locate([wanted])
    mirror.fault = lambda path, part: None
    monkeypatch.setattr(reading, "MOST_MESSAGE_BYTES", 100)
    for reader in map(
        reader_of, ("ifs", "gfs")
    ):  # the second index gives no length for a file's last message
        with pytest.raises(UserError, match="limit of 100"):
            reader.download(reader.locate([wanted]))


@pytest.mark.parametrize(
    "damage", [lambda whole: whole[:50], lambda whole: whole[:-300] + bytes(256) + whole[-44:]]
)
def test_nothing_is_fetched_twice_but_a_message_that_was_damaged_on_the_disk(
    mirror_of, tmp_path, monkeypatch, damage
):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path))
    mirror = mirror_of({CYCLE: 24}, members=2)
    for _ in range(2):
        survey = survey_of(reader_of("gefs"), CYCLE, 1)
        survey.reader.download(survey.places)
    assert set(mirror.sent.values()) == {1}
    for file in (path for path in tmp_path.glob("feeds/*/*") if b"GRIB" in path.read_bytes()):
        file.write_bytes(damage(file.read_bytes()))
    grid, values = survey.read("t2m", 6, 1)
    np.testing.assert_allclose(values, temperature(CYCLE, 6, 1, *grid.centres()), atol=0.1)
    assert sorted(mirror.sent.values())[-2:] == [1, 2]


def test_an_index_that_the_host_has_replaced_is_fetched_again(mirror_of):
    mirror, wanted = mirror_of({CYCLE: 0}), Wanted("d2m", CYCLE)
    in_order = mirror._fields
    reader_of("ifs").locate([wanted])
    mirror._fields = lambda *arguments: in_order(*arguments)[::-1]
    reader = reader_of("ifs")
    grid, values = reader.read(wanted, reader.locate([wanted])[wanted])
    assert (values < temperature(CYCLE, 0, 0, *grid.centres())).all()


def test_the_feeds_copies_are_listed_and_cleaned(mirror_of, tmp_path, monkeypatch):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path))
    mirror_of({CYCLE: 24}, members=2)
    heatcast("outlook", "--feed=gefs", f"--start={CYCLE}", "--days=1", "--out", tmp_path / "out")
    assert "feeds/noaa-2026061812" in heatcast("list").stdout
    heatcast("clean", "--older-than=0h", "--yes")
    assert not list(tmp_path.glob("feeds/*"))


def test_an_incomplete_cycle_gives_way_to_the_one_before_and_a_missing_member_is_left_out(mirror_of):
    newest = cycle_before(datetime.now(UTC))
    mirror = mirror_of({newest: 12, newest - SIX_HOURS: 24, newest - 2 * SIX_HOURS: 24}, members=4)
    mirror.lacks = lambda cycle, step, member, name: (cycle, step, member) == (newest - SIX_HOURS, 18, 2)
    assert survey_of(reader_of("gefs"), None, 1).cycle == newest - 2 * SIX_HOURS
    assert survey_of(reader_of("gefs"), newest - SIX_HOURS, 1).members == (0, 1, 3)
    with pytest.raises(UserError, match=r"is incomplete.*t2m of member 0 at step 18"):
        survey_of(reader_of("gefs"), newest, 1)
    with pytest.raises(UserError, match="no cycle of gefs from the last 3 days"):
        survey_of(reader_of("gefs"), None, 2)
    with pytest.raises(UserError, match="reaches only 6 days"):
        survey_of(reader_of("ifs-ens"), CYCLE + SIX_HOURS, 7)


@pytest.mark.parametrize(
    ("feed", "cycle"), [("ifs", CYCLE), ("ifs", datetime(2026, 1, 5, 12)), ("gfs", CYCLE)]
)
def test_an_initial_state_has_the_models_history_in_era5s_units(mirror_of, feed, cycle):
    mirror_of({cycle - back * SIX_HOURS: 0 for back in range(3)})
    state = initial_state(reader_of(feed), RequiredInputs(("t2m", "z500"), GRID, 6, 12), cycle)
    analyses = open_source(state.uri)
    expected = np.array([temperature(cycle, back, 0, *GRID.centres()) for back in (-12, -6, 0)])
    assert (state.start, analyses["time"].values[-1]) == (cycle, np.datetime64(cycle))
    np.testing.assert_allclose(analyses["t2m"], expected, atol=0.1)
    np.testing.assert_allclose(analyses["z500"], 9.80665 * (5000 + 16 * (expected - 262)), atol=20)


def test_the_latest_state_falls_back_and_a_daily_model_gets_whole_days(mirror_of):
    newest = cycle_before(datetime.now(UTC))
    mirror = mirror_of({newest - back * SIX_HOURS: 0 for back in range(16)})
    mirror.lacks = lambda cycle, step, member, name: (cycle, name) == (newest, "gh")
    assert (
        initial_state(reader_of("gfs"), RequiredInputs(("t2m", "z500"), GRID, 6, 6), None).start
        == newest - SIX_HOURS
    )
    daily = initial_state(reader_of("gfs"), RequiredInputs(("t2m",), GRID, 24, 24, hour=9), None)
    assert daily.start == (newest - 3 * SIX_HOURS).replace(hour=9)
    day = [temperature(daily.start, hour - 9, 0, *GRID.centres()) for hour in (0, 6, 12, 18)]
    np.testing.assert_allclose(open_source(daily.uri)["t2m"][-1], np.mean(day, axis=0), atol=0.1)


def test_what_the_feed_cannot_give_is_named_before_any_request(mirror_of):
    mirror = mirror_of({CYCLE: 0})
    with pytest.raises(UserError, match="has no olr, z875"):
        initial_state(
            reader_of("ifs"), RequiredInputs(("t2m", "olr", "z875", "tau300_700"), GRID, 6, 0), CYCLE
        )
    with pytest.raises(UserError, match="needs one every 3 hours"):
        initial_state(reader_of("ifs"), RequiredInputs(("t2m",), GRID, 3, 0), CYCLE)
    with pytest.raises(UserError, match="No cycle starts at"):
        named_cycle("2026-06-18T05")
    assert not mirror.sent
    assert named_cycle("2026061812") == named_cycle("2026-06-18 14:00+02:00") == CYCLE
