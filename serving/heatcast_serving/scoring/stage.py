"""The score stage: a forecast beside its baselines, as a table with intervals and as curves."""

from collections.abc import Mapping, Sequence

import numpy as np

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
from heatcast_serving.engine.location import Forecast, forecast_uri, stage_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast
from heatcast_serving.scoring.diagnostics import diagnose, free_run_request
from heatcast_serving.scoring.memory import LAGGED_MEMBERS, scoring_tiling
from heatcast_serving.scoring.systems import PairInputs, RunInputs, RunStores, lagged_request, stored_size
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
            forecast(companion, mapper, title)


def _verifiable(request: ForecastRequest) -> dict[str, Sequence[Threshold]]:
    """The variables that have a truth, with their thresholds."""
    return {name: request.thresholds[name] for name in request.variables if name in request.store.verifiable}


def _regions(made: Forecast, config: ScoresConfig) -> RegionSet:
    return RegionSet.of(config.regions, made.request.grid, lambda rows: made.record.within(rows).land())


def _tiling(
    forecasts: Sequence[Forecast], thresholds: Mapping[str, Sequence[Threshold]], config: ScoresConfig
) -> Tiling:
    request = forecasts[-1].request
    return scoring_tiling(
        request.grid.shape,
        [stored_size(made, made.request.variables[0]) for made in forecasts],
        leads=len(request.lead_hours),
        checkpoints=request.roster.checkpoints,
        diagnostics=config.diagnostics,
        regions=1 + len(config.regions),
        thresholds=max(map(len, thresholds.values()), default=0),
    )


def scorer_of(made: Forecast, config: ScoresConfig, extremes_uri: str | None = None) -> Scorer:
    request, regions = made.request, _regions(made, config)
    thresholds = _verifiable(request)
    lagged_uri = forecast_uri(lagged_request(request)) if "lagged" in config.diagnostics else None
    inputs = RunInputs(RunStores.of(made), config, regions, extremes_uri, lagged_uri)
    return Scorer(inputs, _tiling([made], thresholds, config), request.lead_hours, regions.names, thresholds)


def score(
    made: Forecast, config: ScoresConfig, mapper: Mapper = serial_map, extremes_uri: str | None = None
) -> Scores:
    request = made.request
    stage = Stage.keyed(
        "scores",
        SCORES_FORMAT,
        made.uri,
        made.truth_uri,
        [r.identity() for r in config.regions],
        config.diagnostics,
        extremes_uri,
    )

    def build() -> None:
        make_companions(request, config, mapper)
        tally = scorer_of(made, config, extremes_uri).gather(request.starts, mapper)
        tally.report_left_out()
        more = diagnose(RunStores.of(made), config.diagnostics, mapper)
        write_scores(stage.uri, tally, "ensemble", request.store.spec.data_kind, more)

    stage.run(build, "score")
    return Scores(stage.uri)


def score_pair(
    first: Forecast, second: Forecast, config: ScoresConfig, mapper: Mapper = serial_map
) -> Scores:
    """The systems `first` and `second`, on their common cases and by the second's climate."""
    identities = [region.identity() for region in config.regions]
    stage = Stage.keyed("comparison", SCORES_FORMAT, first.uri, second.uri, identities)

    def build() -> None:
        verifiable = _verifiable(second.request)
        thresholds = {name: own for name, own in verifiable.items() if name in first.request.variables}
        leads = sorted(set(first.request.lead_hours) & set(second.request.lead_hours))
        starts = np.intersect1d(first.request.starts, second.request.starts)
        if not (thresholds and leads and len(starts)) or not first.request.grid.matches(second.request.grid):
            raise UserError(
                "The two ensembles share no variable, lead, start or grid, so they cannot be compared."
            )
        regions = _regions(second, config)
        tiling = _tiling([first, second], thresholds, config)
        scorer = Scorer(PairInputs(first, second, regions), tiling, leads, regions.names, thresholds)
        tally = scorer.gather(starts, mapper)
        write_scores(stage.uri, tally, "first", second.request.store.spec.data_kind)

    stage.run(build, "compare")
    return Scores(stage.uri)
