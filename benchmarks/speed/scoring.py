"""Ensemble scores, beside xskillscore, scoringrules and scores. Each of the four works on one thread."""

from collections.abc import Iterator

import numpy as np
import scores.probability
import scoringrules
import xarray as xr
import xskillscore
from race import OURS, Race, read_rate

from heatcast.verify import crps
from heatcast.verify.statistics import Case, field_sums

MEMBER, DIMS, THRESHOLD = "realization", ("time", "latitude", "longitude"), 1.0


def _case(members: int, times: int) -> tuple[xr.DataArray, xr.DataArray]:
    values = np.random.default_rng(0).standard_normal((members + 1, times, 121, 240), np.float32)
    return xr.DataArray(values[1:], dims=(MEMBER, *DIMS)), xr.DataArray(values[0], dims=DIMS)


def _crps(members: int, times: int) -> Race:
    forecast, truth = _case(members, times)
    entrants = {
        OURS: lambda: crps(forecast, truth),
        "xskillscore": lambda: xskillscore.crps_ensemble(truth, forecast, member_dim=MEMBER, dim=[]),
        "scoringrules": lambda: scoringrules.crps_ensemble(truth.values, forecast.values, 0, estimator="qd"),
        "scores": lambda: scores.probability.crps_for_ensemble(forecast, truth, MEMBER, preserve_dims="all"),
    }
    if members > 100:
        del entrants["scores"]  # its time grows with the square of the members
    title = f"CRPS, {members} members x {times} x 121 x 240"
    return Race(title, entrants, least_seconds=forecast.nbytes / read_rate(), rounds=5)


def _six_scores() -> Race:
    forecast, truth = _case(58, 10)
    members, cells = len(forecast), truth.size

    def ours() -> list[object]:
        weights, limits = np.full((cells, 1), 1 / cells), np.full((1, cells), THRESHOLD)
        case = Case(truth.values.ravel(), weights, limits)
        sums = field_sums(forecast.values.reshape(members, -1), case, members)
        roots = np.sqrt(sums["variance"]), np.sqrt(sums["squared_error"])
        return [sums["crps"], sums["twcrps"], *roots, sums["ranks"], sums["brier"]]

    def theirs() -> list[object]:
        tails = np.maximum(truth, THRESHOLD), np.maximum(forecast, THRESHOLD)
        return [
            xskillscore.crps_ensemble(truth, forecast, member_dim=MEMBER),
            xskillscore.crps_ensemble(*tails, member_dim=MEMBER),
            np.sqrt(forecast.var(MEMBER, ddof=1, skipna=False).mean()),
            xskillscore.rmse(truth, forecast.mean(MEMBER, skipna=False)),
            xskillscore.rank_histogram(truth, forecast, member_dim=MEMBER) / cells,
            xskillscore.brier_score(truth > THRESHOLD, (forecast > THRESHOLD).mean(MEMBER)),
        ]

    title = "CRPS, twCRPS, spread, RMSE, rank histogram and Brier score, 58 members x 10 x 121 x 240"
    entrants = {OURS: ours, "xskillscore": theirs}
    return Race(title, entrants, tolerance=1e-3, least_seconds=forecast.nbytes / read_rate(), rounds=5)


def races() -> Iterator[Race]:
    yield _crps(58, 10)
    yield _crps(1000, 1)
    yield _six_scores()
