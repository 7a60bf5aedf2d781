from itertools import groupby, product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heatcast_serving.report.case.spells import Spells

EXCESS = {"H": 1.0, ".": -1.0, "?": np.nan}


def spells(*members, named):
    excess = np.array([[EXCESS[day] for day in member] for member in members]).T
    return Spells(excess, np.isin(np.arange(len(excess)), named))


def hot_days(days, named):
    runs = (
        [day for day, _ in run] for kind, run in groupby(enumerate(days), lambda pair: pair[1]) if kind == "H"
    )
    return [day for run in runs if set(run) & set(named) for day in run]


@given(st.text("HH..?", min_size=7, max_size=7))
def test_a_length_is_known_just_where_every_filling_of_the_gaps_gives_the_same(days):
    days, named = f".{days}.", [3, 4, 5]
    fillings = product(*("H." if day == "?" else day for day in days))
    outcomes = [hot_days(filling, named) for filling in fillings]
    lengths, onsets = set(map(len, outcomes)), {min(outcome, default=np.nan) for outcome in outcomes}
    spell = spells(days, named=named)
    np.testing.assert_equal(spell.length, min(lengths) if len(lengths) == 1 else np.nan)
    np.testing.assert_equal(spell.onset, min(onsets) if len(onsets) == 1 else np.nan)
    assert spell.least_length == min(lengths)


def test_a_median_is_known_though_some_members_run_past_the_last_day():
    spell = spells(".HH.?", "..H.?", "..HH?", "H...?", named=[2])
    assert (spell.share, spell.onset, spell.length) == (0.75, 2, 1)
    assert np.isnan(spells(".HHH?", "..HH?", "....?", named=[2]).length)


def test_a_spell_that_reaches_the_end_of_the_record_has_no_length():
    assert np.isnan([spells("..HH", named=[2]).length, spells("HHH.", named=[2]).onset]).all()
