"""The score stage: a forecast beside its baselines, as a table with intervals and as curves."""

from dataclasses import replace

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.forecaster import Forecaster
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import RegionWeights
from heatcast.summary import Summary
from heatcast.verify.results import Scores, write_scores
from heatcast.verify.scorer import EFI_SUFFIX, Scorer
from heatcast.verify.tally import SCORES_FORMAT
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.location import Forecast, forecast_uri, stage_of, stored_corrections
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.forecasters.combined import Joined, Selected, Uncorrected
from heatcast_serving.scoring import diagnostics
from heatcast_serving.store.stored import StoredMembers
from heatcast_training.spec import Layout

LAGGED_MEMBERS = 9


def history_for(config: ScoresConfig, layout: Layout) -> int:
    """The hours before each start that the diagnostics read."""
    return (
        (LAGGED_MEMBERS - 1) * layout.step_hours - layout.input_hours[0]
        if "lagged" in config.diagnostics
        else 0
    )


def _lagged(request: ForecastRequest) -> ForecastRequest:
    return replace(request.varied("lagged", vectors=LAGGED_MEMBERS, output="members"), used_checkpoints=1)


def make_companions(request: ForecastRequest, config: ScoresConfig, mapper: Mapper) -> None:
    """The further forecasts that the diagnostics need, made while the actors still hold the weights."""
    if {"spectra", "design"} & set(config.diagnostics) and not stage_of(request.controls()).is_complete:
        forecast(request.controls(), mapper, "control runs")
    if "lagged" in config.diagnostics and not stage_of(_lagged(request)).is_complete:
        forecast(_lagged(request), mapper, "lagged ensemble")
    if "free_run" in config.diagnostics and not stage_of(diagnostics.free_run_request(request)).is_complete:
        forecast(diagnostics.free_run_request(request), mapper, "one-year free run")


def scorer_of(made: Forecast, config: ScoresConfig, extremes_uri: str | None = None) -> Scorer:
    request = made.request
    names = [name for name in request.variables if name in request.store.verifiable]
    stored = replace(made.stored(), variables=names)
    raw = Uncorrected(stored, stored_corrections(request)) if request.corrected else stored
    systems: dict[str, Forecaster[Array | Summary]] = {
        "ensemble": stored,
        "ensemble_raw": raw,
        **baselines(made.record, names),
    }
    if extremes_uri:
        systems["ensemble"] = Joined(
            [stored, StoredMembers(extremes_uri, [name + EFI_SUFFIX for name in names])]
        )
    if "design" in config.diagnostics:
        systems["checkpoints_only"] = StoredMembers(forecast_uri(request.controls()), request.predicted)
        if request.config.output == "members":
            systems["perturbations_only"] = Selected(raw, members=range(request.roster.per_checkpoint))  # type: ignore[arg-type]
    if "lagged" in config.diagnostics:
        systems["lagged"] = StoredMembers(forecast_uri(_lagged(request)), names)
    regions = RegionWeights(config.regions, request.grid, made.record.land())
    thresholds = {name: request.thresholds[name] for name in names}
    return Scorer(
        systems, Observed(made.record, names), request.lead_hours, regions, thresholds, made.record.climate
    )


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
        scorer = scorer_of(made, config, extremes_uri)
        tally = scorer.gather(request.starts, mapper)
        tally.report_left_out()
        more = diagnostics.diagnose(made, scorer.systems["ensemble_raw"], config.diagnostics, mapper)
        write_scores(stage.uri, tally, "ensemble", request.store.spec.data_kind, more)

    stage.run(build, "score")
    return Scores(stage.uri)


def score_pair(
    first: Forecast, second: Forecast, config: ScoresConfig, mapper: Mapper = serial_map
) -> Scores:
    """The systems `first` and `second`, on their common cases and by the second's climate."""
    stage = Stage.keyed(
        "comparison", SCORES_FORMAT, first.uri, second.uri, [region.identity() for region in config.regions]
    )

    def build() -> None:
        scorer = scorer_of(second, config.model_copy(update={"diagnostics": ()}))
        thresholds = {name: own for name, own in scorer.thresholds.items() if name in first.request.variables}
        systems = {
            name: replace(made.stored(), variables=list(thresholds))
            for name, made in (("first", first), ("second", second))
        }
        leads = sorted(set(first.request.lead_hours) & set(second.request.lead_hours))
        starts = np.intersect1d(first.request.starts, second.request.starts)
        if not (thresholds and leads and len(starts)) or not first.request.grid.matches(second.request.grid):
            raise UserError(
                "The two ensembles share no variable, lead, start or grid, so they cannot be compared."
            )
        tally = replace(scorer, systems=systems, thresholds=thresholds, lead_hours=leads).gather(
            starts, mapper
        )
        write_scores(stage.uri, tally, "first", second.request.store.spec.data_kind)

    stage.run(build, "compare")
    return Scores(stage.uri)
