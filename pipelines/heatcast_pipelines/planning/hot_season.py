"""Finds the months in which a record is hottest."""

import numpy as np

from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError
from heatcast.times import month_of, spread_evenly
from heatcast_pipelines.experiments.schema import Experiment

_SEASON_MONTHS = 3
_TIMES_A_MONTH = 16


def hottest_months(analysis: Analysis) -> tuple[int, ...]:
    """The three in a row with the highest mean t2m, judged from a few times in each."""
    if "t2m" not in analysis.variables:
        raise UserError("The hottest months cannot be found in a source without t2m. Name the months.")
    months, areas, means = month_of(analysis.times), analysis.grid.areas(), np.full(12, np.nan)
    for month in np.unique(months):
        times = spread_evenly(analysis.times[months == month], _TIMES_A_MONTH)
        fields = np.ma.masked_invalid(analysis.read(["t2m"], times)["t2m"])
        if fields.count():
            means[month - 1] = np.ma.average(fields.mean(axis=0), weights=areas)
    seasons = (np.arange(12)[:, None] + np.arange(_SEASON_MONTHS)) % 12
    if np.isnan(by_season := means[seasons].mean(axis=1)).all():
        raise UserError(f"The source holds no {_SEASON_MONTHS} months in a row. Name the months.")
    return tuple((seasons[np.nanargmax(by_season)] + 1).tolist())


def with_start_months(experiment: Experiment, analysis: Analysis, notes: list[str]) -> Experiment:
    if experiment.forecast.months != "hottest":
        return experiment
    months = hottest_months(analysis)
    notes.append(f"The hottest months are {', '.join(map(str, months))}.")
    return experiment.with_("forecast", months=months)
