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
from heatcast_serving.engine.member_block import corrections_of
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.stage import Forecast, forecast
from heatcast_serving.forecasters.baselines import Observed, baselines
from heatcast_serving.forecasters.derived import Joined, Selected, Uncorrected
from heatcast_serving.scoring import diagnostics
from heatcast_serving.store.forecast_store import StoredMembers
from heatcast_training.spec import Layout

LAGGED_MEMBERS = 9


def history_for(config: ScoresConfig, layout: Layout) -> int:
    """The hours before each start that the diagnostics read."""
    return (
        (LAGGED_MEMBERS - 1) * layout.step_hours - layout.input_hours[0]
        if "lagged" in config.diagnostics
        else 0
    )


def _lagged(job: ForecastJob) -> ForecastJob:
    return replace(job.varied("lagged", vectors=LAGGED_MEMBERS, output="members"), used_checkpoints=1)


def make_companions(job: ForecastJob, config: ScoresConfig, mapper: Mapper) -> None:
    """The further forecasts that the diagnostics need, made while the actors still hold the weights."""
    if {"spectra", "design"} & set(config.diagnostics) and not job.controls().stage().is_complete:
        forecast(job.controls(), mapper, "control runs")
    if "lagged" in config.diagnostics and not _lagged(job).stage().is_complete:
        forecast(_lagged(job), mapper, "lagged ensemble")
    if "free_run" in config.diagnostics and not diagnostics.free_run_job(job).stage().is_complete:
        forecast(diagnostics.free_run_job(job), mapper, "one-year free run")


def scorer_of(made: Forecast, config: ScoresConfig, extremes_uri: str | None = None) -> Scorer:
    job = made.job
    names = [name for name in job.variables if name in job.store.verifiable]
    stored = replace(made.stored(), variables=names)
    raw = Uncorrected(stored, corrections_of(job)) if job.corrected else stored
    systems: dict[str, Forecaster[Array | Summary]] = {
        "ensemble": stored,
        "ensemble_raw": raw,
        **baselines(job.record, names),
    }
    if extremes_uri:
        systems["ensemble"] = Joined(
            [stored, StoredMembers(extremes_uri, [name + EFI_SUFFIX for name in names])]
        )
    if "design" in config.diagnostics:
        systems["checkpoints_only"] = StoredMembers(job.controls().uri, job.predicted)
        if job.config.output == "members":
            systems["perturbations_only"] = Selected(raw, members=range(job.roster.per_checkpoint))  # type: ignore[arg-type]
    if "lagged" in config.diagnostics:
        systems["lagged"] = StoredMembers(_lagged(job).uri, names)
    regions = RegionWeights(config.regions, job.grid, job.record.land())
    thresholds = {name: job.thresholds[name] for name in names}
    return Scorer(
        systems, Observed(job.record, names), job.lead_hours, regions, thresholds, job.record.climate
    )


def score(
    made: Forecast, config: ScoresConfig, mapper: Mapper = serial_map, extremes_uri: str | None = None
) -> Scores:
    job = made.job
    stage = Stage.keyed(
        "scores",
        SCORES_FORMAT,
        made.uri,
        job.truth_uri,
        [r.identity() for r in config.regions],
        config.diagnostics,
        extremes_uri,
    )

    def build() -> None:
        make_companions(job, config, mapper)
        scorer = scorer_of(made, config, extremes_uri)
        tally = scorer.gather(job.starts, mapper)
        tally.report_left_out()
        more = diagnostics.diagnose(job, scorer.systems["ensemble_raw"], config.diagnostics, mapper)
        write_scores(stage.uri, tally, "ensemble", job.store.spec.data_kind, more)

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
        thresholds = {name: own for name, own in scorer.thresholds.items() if name in first.job.variables}
        systems = {
            name: replace(made.stored(), variables=list(thresholds))
            for name, made in (("first", first), ("second", second))
        }
        leads = sorted(set(first.job.lead_hours) & set(second.job.lead_hours))
        starts = np.intersect1d(first.job.starts, second.job.starts)
        if not (thresholds and leads and len(starts)) or not first.job.grid.matches(second.job.grid):
            raise UserError(
                "The two ensembles share no variable, lead, start or grid, so they cannot be compared."
            )
        tally = replace(scorer, systems=systems, thresholds=thresholds, lead_hours=leads).gather(
            starts, mapper
        )
        write_scores(stage.uri, tally, "first", second.job.store.spec.data_kind)

    stage.run(build, "compare")
    return Scores(stage.uri)
