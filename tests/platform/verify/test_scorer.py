from dataclasses import dataclass

import numpy as np
import pytest

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Region, RegionSet, RegionWeights
from heatcast.sphere.tiles import Tiling, bands
from heatcast.times import DAY
from heatcast.verify.scorer import Scorer, TileInputs
from heatcast.verify.statistics import Case
from heatcast.verify.thresholds import Threshold
from plain_sums import plain_sums

GRID = LatLonGrid.regular(12, 24)
STARTS = np.datetime64("2001-07-01", "ns") + DAY * np.arange(2)
LEADS = [24, 48, 72]
REGIONS = RegionSet.of([Region.model_validate("summer_land")], GRID)


@dataclass
class Given:
    values: np.ndarray  # (start, lead, member, row, column)

    def rollout(self, start, lead_hours):
        return ({"t2m": self.values[list(STARTS).index(start), LEADS.index(lead)]} for lead in lead_hours)


def gathered(members, truth, height):
    """The tally, and how many tasks each round had."""
    rounds = []

    def inputs(variable, rows):
        weights = RegionWeights(REGIONS, GRID, None, rows)
        return TileInputs(
            {"a": Given(members[..., rows, :])}, Given(truth[..., rows, :]), lambda name: None, weights
        )

    def mapper(function, items, description, *, memory_bytes):
        assert memory_bytes == 123
        rounds.append(len(items))
        return map(function, items)

    scorer = Scorer(
        inputs, Tiling(bands(12, height), 123), LEADS, REGIONS.names, {"t2m": [Threshold(0.5, False)]}
    )
    return scorer.gather(STARTS, mapper), rounds


@pytest.fixture
def fields():
    values = np.random.default_rng(0).normal(size=(2, 3, 5, 12, 24)).astype(np.float32)
    return values[:, :, 1:], values[:, :, :1]


@pytest.mark.parametrize("height", [12, 4, 1])
def test_what_is_left_out_is_decided_on_the_whole_field(fields, height):
    members, truth = fields
    members[0, 0, 1, 9, 3] = np.inf  # one cell costs the member the whole case
    members[0, 1, 0, 0, 0] = members[0, 1, 1, 5, 0] = members[0, 1, 2, 11, 0] = np.nan  # one member is left
    truth[0, 2] = np.nan
    truth[1, 0, 0, :4] = members[1, 0, 2, 1] = np.nan  # a gap where there is no truth costs nothing
    members[1, 1, :, 4:8] = np.nan  # nor does one that all members share
    members[1, 2, 3] = np.nan
    kept = {(0, 0): [0, 2, 3], (1, 0): [0, 1, 2, 3], (1, 1): [0, 1, 2, 3], (1, 2): [0, 1, 2]}

    tally, _ = gathered(members, truth, height)
    assert tally.left_out == {
        "cases of t2m with no truth or no forecast": 2,
        "non-finite member fields of t2m in a": 2,
    }
    sums = tally.sums["a", "t2m"]
    assert not any(values[0, 1:].any() for values in sums.values())
    weights = RegionWeights(REGIONS.regions, GRID).at(STARTS[0])
    for at, member_numbers in kept.items():
        cells = np.isfinite(truth[at][0] + members[at][0])
        case = Case(truth[at][0][cells], weights[cells.ravel()], np.full((1, cells.sum()), 0.5))
        for name, expected in plain_sums(members[at][member_numbers][:, cells], case, 4).items():
            np.testing.assert_allclose(sums[name][at], expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_only_a_start_whose_tiles_disagree_is_read_again(fields):
    members, truth = fields
    members[0, 1:, 2] = np.nan
    assert gathered(members, truth, 4)[1] == [6]
    members[1, 1, 2, 0, 0] = np.nan
    assert gathered(members, truth, 4)[1] == [6, 3]


def test_nothing_to_score_is_an_error_though_some_tiles_had_enough(fields):
    members, truth = fields
    members[:, :, 1:, 0, 0] = np.nan
    with pytest.raises(UserError, match="Nothing could be scored"):
        gathered(members, truth, 4)
