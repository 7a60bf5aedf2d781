"""Several ensembles as one."""

from datetime import datetime

import numpy as np
import pytest

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.outlook.members import ExternalEnsemble
from heatcast_serving.outlook.pooled import pooled_ensemble
from outlook_inputs import GLOBE


def external(name, kelvin, members, step_hours, grid=GLOBE, day=1, variables=("t2m", "t2m_max")):
    """It cools by a kelvin an hour."""

    def read(variable, lead, member):
        return grid, np.full(grid.shape, kelvin - lead, "f4")

    leads = range(0, 49, step_hours)
    return ExternalEnsemble(name, name, name, datetime(2021, 7, day), leads, range(members), variables, read)


def test_each_weighs_the_same_on_the_first_ones_grid_and_their_common_steps():
    finer = external("b", 320, 6, 3, LatLonGrid.regular(12, 24), variables=("t2m", "t2m_max", "d2m"))
    pool = pooled_ensemble([external("a", 300, 2, 6), finer])
    assert (pool.lead_hours, pool.variables) == (list(range(0, 49, 6)), ("t2m", "t2m_max"))
    assert "d2m" in pool.unavailable["pool"]
    # The finer one's highest of the six hours lies in the first three.
    for name, expected in {"t2m": [288] * 6 + [308] * 6, "t2m_max": [288] * 6 + [311] * 6}.items():
        fields = np.array([pool.read(name, 12, member)[1] for member in pool.members])
        assert fields.shape == (12, *GLOBE.shape)
        assert fields[:, 2, 3] == pytest.approx(expected)


def test_ensembles_from_different_starts_are_refused():
    with pytest.raises(UserError, match="Give a --start that both have"):
        pooled_ensemble([external("a", 300, 2, 6), external("b", 300, 2, 6, day=2)])
