"""From an ensemble to a forecast, its scores, its products and its report."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from heatcast.runtime import tracking
from heatcast.verify.results import Scores
from heatcast.verify.table import select
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import in_task, step_task
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.running import registry, steps
from heatcast_pipelines.running.artifacts import attach_report
from heatcast_serving.api import catalogue
from heatcast_serving.ensemble.saved import Ensemble

_LOGGED_METRICS = (
    "rmse",
    "bias",
    "acc",
    "crps",
    "crps_fair",
    "crps_skill",
    "crps_skill_fair",
    "twcrps",
    "twcrps_skill",
    "twcrps_skill_fair",
    "spread",
    "spread_error_ratio",
    "brier_skill",
    "brier_skill_fair",
    "roc_area",
    "mcc",
    "hit_rate",
    "false_alarm_rate",
)
_BASELINE_METRICS = ("rmse", "crps", "mcc")


@dataclass
class Outcome:
    """What a flow made: the URI behind each published name, and lines for the person who ran it."""

    outputs: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    refused: bool = False


def _curve_name(*parts: str) -> str:
    """The parts that are not empty, as a path that MLflow accepts."""
    return "/".join(part.replace("/", "_").replace("..", "_").strip(". ") for part in parts if part)


def log_scores(run: tracking.Run, table: pd.DataFrame, system: str) -> None:
    """Logs curves by lead in hours, under names that every run shares, such as `t2m/twcrps/p95/land`."""
    is_own = table["system"] == system
    in_whole_domain = table["region"] == table["region"].iloc[0]
    own = is_own & table["metric"].isin(_LOGGED_METRICS)
    baselines = ~is_own & in_whole_domain & table["metric"].isin(_BASELINE_METRICS)
    logged = table[own | baselines].fillna({"threshold": ""})
    curves = {}
    for key, rows in logged.groupby(["system", "variable", "metric", "threshold", "region"]):
        name, variable, metric, threshold, region = key
        prefix, suffix = "" if name == system else name, "" if region == "global" else region
        curve = dict(zip(rows["lead_hours"], rows["value"], strict=True))
        curves[_curve_name(prefix, variable, metric, threshold, suffix)] = curve
    run.log_curves(curves)


def headline(table: pd.DataFrame, data_kind: str) -> Iterator[str]:
    """Lines that set the ensemble's RMSE beside the baselines', on days 1, 3 and 7 or else at the last lead."""
    scored = set(table["lead_hours"])
    leads = [lead for lead in (24, 72, 168) if lead in scored] or [max(scored)]
    yield f"RMSE on {data_kind}:"
    yield f"  {'variable':<12}{'lead':>7}{'ensemble':>11}{'persistence':>13}{'climatology':>13}"
    for variable in table["variable"].unique():
        curves = [
            select(table, system, variable, "rmse").set_index("lead_hours")["value"]
            for system in ("ensemble", "persistence", "climatology")
        ]
        for lead in leads:
            ensemble, persistence, climatology = (curve.get(lead, float("nan")) for curve in curves)
            yield f"  {variable:<12}{lead:>5} h{ensemble:>11.4g}{persistence:>13.4g}{climatology:>13.4g}"


def inference_of(
    experiment: Experiment, store_uri: str, ensemble: Ensemble
) -> tuple[steps.Inference, str | None]:
    experiment, classifier_uri = registry.with_classifier(experiment)
    return steps.Inference.of(experiment, store_uri, ensemble), classifier_uri


def window_store(plan: InferencePlan) -> str:
    """Prepares the days that the plan's starts need, with the ensemble's own climate."""
    experiment, climate_uri = plan.experiment, f"{plan.model.uri}/climate"
    return step_task(experiment, steps.prepare, experiment.data, plan.analysis.fingerprint, climate_uri)


def _score(
    experiment: Experiment,
    inference: steps.Inference,
    made: steps.ForecastFiles,
    run: tracking.Run,
    outcome: Outcome,
) -> str:
    """Adds the scores to the outcome and to MLflow, and returns their folder."""
    scores_uri = step_task(experiment, steps.score, inference, made)
    for name in ("scores.csv", "comparisons.csv", "diagnostics.zarr"):
        outcome.outputs[name] = f"{scores_uri}/{name}"
    table = Scores(scores_uri).table()
    in_task("log scores", lambda: log_scores(run, table, "ensemble"))
    for name in ("scores.csv", "comparisons.csv"):
        run.attach(outcome.outputs[name])
    outcome.lines += headline(table, inference.request.store.spec.data_kind)
    return scores_uri


def forecast_and_score(
    experiment: Experiment,
    store_uri: str,
    ensemble: Ensemble,
    version: str,
    run: tracking.Run,
    *,
    scored: bool = True,
) -> Outcome:
    inference, classifier_uri = inference_of(experiment, store_uri, ensemble)
    made = step_task(experiment, steps.forecast, inference)
    outcome, scores_uri, products_uri = Outcome({"forecast.zarr": made.uri}), None, None
    if made.extremes_uri:
        outcome.outputs["extremes.zarr"] = made.extremes_uri
    if scored and inference.has_truth:
        scores_uri = _score(experiment, inference, made, run, outcome)
    if inference.products.enabled:
        products_uri = step_task(experiment, steps.products, inference, made, classifier_uri)
        outcome.outputs |= step_task(
            experiment, steps.export, products_uri, inference.products.exported_starts
        )
        catalogue.add(experiment.name, version, products_uri, scores_uri)
    if scores_uri:
        report_uri = step_task(
            experiment, steps.report, experiment.name, inference, made, scores_uri, products_uri
        )
        outcome.outputs["report.html"] = report_uri
        attach_report(run, report_uri)
    return outcome
