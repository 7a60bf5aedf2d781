"""The score stage: a forecast beside its baselines, as a table with intervals and as curves."""

from collections.abc import Mapping, Sequence

import numpy as np

from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import RegionSet
from heatcast.sphere.tiles import Tiling
from heatcast.verify.results import Scores, write_scores
from heatcast.verify.scorer import Scorer
from heatcast.verify.tally import SCORES_FORMAT
from heatcast.verify.thresholds import Threshold
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine import stage as engine
from heatcast_serving.engine.location import forecast_uri, request_of, stage_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.scoring.beside import scorer_beside
from heatcast_serving.scoring.diagnostics import diagnose, free_run_request
from heatcast_serving.scoring.memory import LAGGED_MEMBERS, scoring_tiling
from heatcast_serving.scoring.systems import PairInputs, RunInputs, RunStores, lagged_request, stored_size
from heatcast_serving.stored_forecast import StoredForecast
from heatcast_training.spec import NetworkLayout

__all__ = ["LAGGED_MEMBERS", "history_for", "make_companions", "score", "score_pair", "scorer_of"]


def history_for(config: ScoresConfig, layout: NetworkLayout) -> int:
    """The hours before each start that the diagnostics read."""
    if "lagged" not in config.diagnostics:
        return 0
    return (LAGGED_MEMBERS - 1) * layout.step_hours - layout.input_hours[0]


def make_companions(request: ForecastRequest, config: ScoresConfig, mapper: Mapper) -> None:
    """The further forecasts that the diagnostics need, made while the actors still hold the weights."""
    companions = {}
    if {"spectra", "design"} & set(config.diagnostics):
        companions["control runs"] = request.controls()
    if "lagged" in config.diagnostics:
        companions["lagged ensemble"] = lagged_request(request)
    if "free_run" in config.diagnostics:
        companions["one-year free run"] = free_run_request(request)
    for title, companion in companions.items():
        if not stage_of(companion).is_complete:
            engine.forecast(companion, mapper, title)


def _verifiable(request: ForecastRequest) -> dict[str, Sequence[Threshold]]:
    """The variables that have a truth, with their thresholds."""
    return {name: request.thresholds[name] for name in request.variables if name in request.store.verifiable}


def _regions(forecast: StoredForecast, config: ScoresConfig) -> RegionSet:
    return RegionSet.of(config.regions, forecast.grid, lambda rows: forecast.truth.within(rows).land())


def _tiling(
    forecasts: Sequence[StoredForecast], thresholds: Mapping[str, Sequence[Threshold]], config: ScoresConfig
) -> Tiling:
    request = request_of(forecasts[-1])
    return scoring_tiling(
        request.grid.shape,
        [stored_size(forecast, forecast.variables[0]) for forecast in forecasts],
        leads=len(request.lead_hours),
        checkpoints=request.roster.checkpoints,
        diagnostics=config.diagnostics,
        regions=1 + len(config.regions),
        thresholds=max(map(len, thresholds.values()), default=0),
    )


def scorer_of(forecast: StoredForecast, config: ScoresConfig) -> Scorer:
    stores, regions = RunStores.of(forecast), _regions(forecast, config)
    thresholds = _verifiable(stores.request)
    lagged_uri = forecast_uri(lagged_request(stores.request)) if "lagged" in config.diagnostics else None
    inputs = RunInputs(stores, config, regions, lagged_uri)
    tiling = _tiling([forecast], thresholds, config)
    return Scorer(inputs, tiling, list(forecast.lead_hours), regions.names, thresholds)


def score(
    forecast: StoredForecast,
    config: ScoresConfig,
    mapper: Mapper = serial_map,
    beside: StoredForecast | None = None,
) -> Scores:
    """Only the engine's forecasts have diagnostics. Any other is scored on the truth's grid, `beside` one of ours."""
    regions = [region.identity() for region in config.regions]
    inputs = forecast.uri, forecast.truth_uri, regions, config.diagnostics, forecast.extremes_uri
    stage = Stage.keyed("scores", SCORES_FORMAT, *inputs, *([beside.uri] if beside else []))

    def build() -> None:
        if forecast.engine_run:
            make_companions(request_of(forecast), config, mapper)
            system, scorer = "ensemble", scorer_of(forecast, config)
            diagnostics = diagnose(RunStores.of(forecast), config.diagnostics, mapper)
        else:
            (system,), diagnostics = forecast.attrs["checkpoints"], {}
            scorer = scorer_beside(system, forecast, beside, config)
        tally = scorer.gather(forecast.starts, mapper)
        tally.report_left_out()
        write_scores(
            stage.uri, tally, system, shared_store(forecast.truth.store_uri).spec.data_kind, diagnostics
        )

    stage.run(build, "score")
    return Scores(stage.uri)


def score_pair(
    first: StoredForecast, second: StoredForecast, config: ScoresConfig, mapper: Mapper = serial_map
) -> Scores:
    """The systems `first` and `second`, on their common cases and by the second's climate."""
    identities = [region.identity() for region in config.regions]
    stage = Stage.keyed("comparison", SCORES_FORMAT, first.uri, second.uri, identities)

    def build() -> None:
        verifiable = _verifiable(request_of(second))
        thresholds = {name: verifiable[name] for name in verifiable if name in first.variables}
        leads = sorted(set(first.lead_hours) & set(second.lead_hours))
        starts = np.intersect1d(first.starts, second.starts)
        if not (thresholds and leads and len(starts)) or not first.grid.matches(second.grid):
            raise UserError(
                "The two ensembles share no variable, lead, start or grid, so they cannot be compared."
            )
        regions = _regions(second, config)
        tiling = _tiling([first, second], thresholds, config)
        scorer = Scorer(PairInputs(first, second, regions), tiling, leads, regions.names, thresholds)
        tally = scorer.gather(starts, mapper)
        write_scores(stage.uri, tally, "first", second.data_kind)

    stage.run(build, "compare")
    return Scores(stage.uri)
