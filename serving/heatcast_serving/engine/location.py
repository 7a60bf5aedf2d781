"""Where a forecast is kept: its stage's key, and a finished forecast as later stages see it."""

from collections.abc import Mapping
from datetime import datetime
from typing import Protocol

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.variables import describe
from heatcast.data.source import FORECAST_FORMAT
from heatcast.heat.variables import derivable_from
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Stage
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.store.stored import StartMembers, StoredMembers
from heatcast_serving.stored_forecast import EngineRun, Failures, StoredForecast, missing_inputs


class Byproduct(Protocol):
    """Something more that is made from the members of a summary, before they are deleted."""

    def identity(self) -> object:
        """What it depends on, for the forecast's key."""

    def take(
        self, request: ForecastRequest, folder: str, members: Mapping[int, StartMembers], mapper: Mapper
    ) -> None:
        """Save in `folder` what is wanted of these starts, which are given by position. A killed run repeats this."""


def stage_of(request: ForecastRequest, byproduct: Byproduct | None = None) -> Stage:
    """A store of members serves any byproduct later, so only a summary's key depends on that."""
    config = request.config.what_is_made()
    del config["starts"], config["perturbation"]  # the request's starts and its ensemble say these
    times = request.starts.astype(str).tolist(), str(request.pooled_as)
    summarised = None
    if request.config.output == "summary":
        summarised = "exact quantiles", byproduct and byproduct.identity()
    return Stage.keyed(
        "forecast",
        FORECAST_FORMAT,
        request.store_uri,
        request.ensemble.identity(),
        config,
        times,
        request.used_checkpoints,
        summarised,
    )


def forecast_uri(request: ForecastRequest, byproduct: Byproduct | None = None) -> str:
    return f"{stage_of(request, byproduct).uri}/forecast.zarr"


def stored_corrections(request: ForecastRequest, rows: range | None = None) -> StoredMembers:
    """For each corrected variable, the calibration's offset and scale as two members."""
    stage = Stage.keyed("corrections", stage_of(request.controls()).key, request.ensemble.corrections)
    return StoredMembers(f"{stage.uri}/corrections.zarr", request.corrected, rows)


def _as_datetimes(times: Array) -> tuple[datetime, ...]:
    return tuple(times.astype("datetime64[s]").tolist())


def _unavailable(request: ForecastRequest) -> dict[str, str]:
    reasons = missing_inputs(request.ensemble.outputs, "model")
    for name in derivable_from(request.ensemble.outputs):
        reasons[name] = f"There is no {describe(name).long_name}: it is not in forecast.variables."
    return {name: reason for name, reason in reasons.items() if name not in request.variables}


def stored_forecast(request: ForecastRequest, uri: str, non_finite: Failures | None = None) -> StoredForecast:
    """The forecast that this request gives, which need not be made yet."""
    frame, store, record = request.frame(), request.store, request.record
    start_times = _as_datetimes(frame.starts)
    is_held_out = np.isin(frame.starts, store.times[store.in_split("test")])
    return StoredForecast(
        uri=uri,
        start_times=start_times,
        lead_hours=tuple(request.lead_hours),
        variables=tuple(request.variables),
        members=tuple(range(len(request.roster))),
        is_summary=request.config.output == "summary",
        grid=request.grid,
        attrs=dict(frame.attrs),
        climate_uri=request.store_uri,
        record_rows=(record.rows.start, record.rows.stop) if record.rows else None,
        record_columns=None if record.columns is None else tuple(record.columns.tolist()),
        held_out=tuple(np.flatnonzero(is_held_out).tolist()),
        chances=request.ensemble.chances,
        non_finite=non_finite or {},
        unavailable=_unavailable(request),
        engine_run=EngineRun(
            store_uri=request.store_uri,
            ensemble=request.ensemble,
            config=request.config,
            starts=_as_datetimes(request.starts),
            used_checkpoints=request.used_checkpoints,
            pooled_as=None if request.pooled_as is None else start_times[0],
        ),
    )


def request_of(forecast: StoredForecast) -> ForecastRequest:
    """The request behind one of the engine's own forecasts."""
    run = forecast.engine_run
    assert run is not None
    starts = np.array(run.starts, dtype="datetime64[ns]")
    pooled_as = None if run.pooled_as is None else np.datetime64(run.pooled_as, "ns")
    return ForecastRequest(run.store_uri, run.ensemble, run.config, starts, run.used_checkpoints, pooled_as)
