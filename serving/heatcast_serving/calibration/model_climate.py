"""The model's own climate: percentiles of reforecasts from the same time of year, in other years."""

import math
from dataclasses import replace

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.parallel import Mapper
from heatcast.times import DAY, label
from heatcast_serving.config import ModelClimateConfig
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast
from heatcast_serving.engine.starts import Calendar, history_hours
from heatcast_serving.ensemble.members import Roster
from heatcast_training.saved import SavedModel

PERCENTILES = tuple(np.linspace(0, 1, 101).round(2).tolist())
_DAYS_BETWEEN_DATES = 3.5
_LABEL_YEAR = np.datetime64("2001", "Y")


def _into_year(start: np.datetime64) -> np.timedelta64:
    """The middle of the start's week of the year, at its time of day. All starts of that week share a climate."""
    day_of_year = (start - start.astype("datetime64[Y]")) // DAY
    week = min(day_of_year // 7, 51)
    time_of_day = start - start.astype("datetime64[D]")
    return np.timedelta64((7 * week + 3) * DAY + time_of_day)


def climate_time(start: np.datetime64) -> np.datetime64:
    """The one time on the axis of this start's model climate."""
    return np.datetime64((_LABEL_YEAR + _into_year(start)).astype("datetime64[ns]"))


def reforecast_starts(start: np.datetime64, possible: Array, config: ModelClimateConfig) -> Array:
    """Those of the dates around the start's that are possible, in the latest years that have any."""
    years = np.arange(possible[0].astype("datetime64[Y]") - 1, possible[-1].astype("datetime64[Y]") + 2)
    steps_from_middle = np.arange(config.dates) - (config.dates - 1) / 2
    offsets = np.round(_DAYS_BETWEEN_DATES * steps_from_middle).astype(np.int64) * DAY
    wanted = (years[:, None] + _into_year(start) + offsets).astype(possible.dtype)  # (year, date)
    by_year = [np.intersect1d(dates, possible) for dates in wanted]
    by_year = [dates for dates in by_year if len(dates)]
    if not by_year:
        raise UserError(
            f"No year outside the test period holds the season of {label(start)}, so it has no model climate."
        )
    return np.concatenate(by_year[-config.years :])


def reforecast_roster(roster: Roster, config: ModelClimateConfig) -> Roster:
    """At least `config.members`, from as many checkpoints as share them evenly."""
    per_vector = replace(roster, vectors=1).per_checkpoint
    sharing_evenly = [n for n in range(1, roster.checkpoints + 1) if config.members % (n * per_vector) == 0]
    checkpoints = max(sharing_evenly, default=1)
    return replace(
        roster, checkpoints=checkpoints, vectors=math.ceil(config.members / (checkpoints * per_vector))
    )


def model_climate(
    request: ForecastRequest, start: np.datetime64, config: ModelClimateConfig, mapper: Mapper
) -> str:
    """The URI of a summary store with the percentiles for that start, made unless an earlier forecast needed it."""
    ensemble = request.ensemble
    roster = reforecast_roster(replace(request.roster, checkpoints=len(ensemble.checkpoints)), config)
    changes = {"vectors": roster.vectors, "output": "summary", "quantiles": PERCENTILES, "thresholds": {}}
    settings = request.config.model_copy(update={**changes, "perturbation": ensemble.perturbation})
    calendar, layout = Calendar.of(request.store), SavedModel(ensemble.checkpoints[0].uri).spec
    possible = calendar.anchors(~calendar.inside("test"), -history_hours(layout, settings), 0)
    reforecasts = ForecastRequest(
        request.store_uri,
        ensemble,
        settings,
        reforecast_starts(start, possible, config),
        used_checkpoints=roster.checkpoints,
        pooled_as=climate_time(start),
    )
    month_and_day = label(climate_time(start))[5:]
    return forecast(reforecasts, mapper, f"model climate for {month_and_day}").uri
