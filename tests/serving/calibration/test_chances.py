import numpy as np
from scipy.stats import norm

from heatcast_serving.ensemble.chances import binned_cases, fit_chances

MEMBERS, SHAPE = 16, (3, 300, 300)


def cases(rng):
    """The members are sure of themselves on all three days. They know much, little and then nothing."""
    correlation = np.array([0.9, 0.5, 0.0])[:, None, None]
    climate = rng.choice([0.025, 0.05, 0.2], SHAPE)
    signal, limit = rng.normal(size=SHAPE), norm.isf(climate)
    truth = correlation * signal + np.sqrt(1 - correlation**2) * rng.normal(size=SHAPE)
    shares = rng.binomial(MEMBERS, norm.sf(limit, 0.95 * signal, 0.3)) / MEMBERS
    return shares, climate, (truth > limit).astype(float)


def test_overconfident_shares_become_reliable_and_fall_back_to_the_climate():
    rng = np.random.default_rng(0)
    fit = fit_chances(binned_cases(*cases(rng), np.ones(SHAPE[1:])), starts=100, members=MEMBERS)
    shares, climate, outcomes = cases(rng)
    chances = fit.chances(shares, climate, MEMBERS)
    assert outcomes[1][shares[1] == 1].mean() < 0.6
    for day in range(2):
        tenths = (10 * chances[day]).astype(int)
        for tenth in (number for number in range(10) if (tenths == number).sum() > 500):
            assert abs(outcomes[day][tenths == tenth].mean() - chances[day][tenths == tenth].mean()) < 0.05
    np.testing.assert_allclose(chances[2], climate[2], atol=0.015)


def test_an_event_that_never_came_up_keeps_the_members_count():
    nothing = np.zeros((1, 4, 4))
    fit = fit_chances(binned_cases(nothing, nothing, nothing, np.ones((4, 4))), starts=1, members=MEMBERS)
    shares = np.array([[0.0, 0.5, 1.0, np.nan]])
    np.testing.assert_allclose(fit.chances(shares, 0 * shares, MEMBERS), shares, atol=0.08)
