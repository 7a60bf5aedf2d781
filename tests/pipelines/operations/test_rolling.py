from datetime import date, timedelta

import numpy as np

from heatcast_pipelines.operations.rolling import rolling_skill


def test_a_drop_is_raised_only_beyond_the_interval():
    noise = np.random.default_rng(0).normal(0, 0.03, 60)

    def rolling(drop):
        crps = 0.5 + noise + drop * (np.arange(60) >= 46)
        return next(
            rolling_skill(
                {
                    date(2020, 1, 1) + timedelta(n): {"t2m": {24: (1, 4, value, 1)}}
                    for n, value in enumerate(crps)
                },
                14,
            )
        )

    assert (rolling(0).has_dropped, rolling(-0.2).has_dropped, rolling(0.2).has_dropped) == (
        False,
        False,
        True,
    )
    assert (rolling(0).rmse, rolling(0).days) == (2, 14)
