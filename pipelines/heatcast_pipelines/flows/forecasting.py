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
from heatcast_serving.api import catalogue
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.products.export import exported

_LOGGED_METRICS = (
    "rmse",
    "bias",
    "acc",
    "crps",
    "crps_fair",
    "twcrps",
    "spread",
    "spread_error_ratio",
    "brier_skill",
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


def log_scores(run: tracking.Run, table: pd.DataFrame, system: str) -> None:
    """Stepped by lead in hours, under names that every run shares, such as `t2m/twcrps/p95/land`."""
    own = (table["system"] == system) & table["metric"].isin(_LOGGED_METRICS)
    others = (
        (table["system"] != system)
        & table["metric"].isin(_BASELINE_METRICS)
        & (table["region"] == table["region"].iloc[0])
    )
    curves = {}
    for (name, variable, metric, threshold, region), rows in (
        table[own | others]
        .fillna({"threshold": ""})
        .groupby(["system", "variable", "metric", "threshold", "region"])
    ):
        parts = (
            "" if name == system else name,
            variable,
            metric,
            threshold,
            "" if region == "global" else region,
        )
        curves["/".join(part.replace("/", "_").replace("..", "_").strip(". ") for part in parts if part)] = (
            dict(zip(rows["lead_hours"], rows["value"], strict=True))
        )
    run.log_curves(curves)


def headline(table: pd.DataFrame, data_kind: str) -> Iterator[str]:
    leads = [lead for lead in (24, 72, 168) if (table["lead_hours"] == lead).any()] or [
        table["lead_hours"].max()
    ]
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
    return step_task(
        plan.experiment,
        steps.prepare,
        plan.experiment.data,
        plan.analysis.fingerprint,
        f"{plan.model.uri}/climate",
    )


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
    made, data_kind = step_task(experiment, steps.forecast, inference), inference.request.store.spec.data_kind
    outcome, scores_uri = Outcome({"forecast.zarr": made.uri}), None
    if made.extremes_uri:
        outcome.outputs["extremes.zarr"] = made.extremes_uri
    if scored and inference.has_truth:
        scores_uri = step_task(experiment, steps.score, inference, made)
        outcome.outputs |= {
            name: f"{scores_uri}/{name}" for name in ("scores.csv", "comparisons.csv", "diagnostics.zarr")
        }
        outcome.outputs["report.html"] = step_task(
            experiment, steps.report, experiment.name, inference, made, scores_uri
        )
        table = Scores(scores_uri).table()
        in_task("log scores", lambda: log_scores(run, table, "ensemble"))
        for name in ("scores.csv", "comparisons.csv", "report.html"):
            run.attach(outcome.outputs[name])
        outcome.lines += headline(table, data_kind)
    if inference.products.enabled:
        products_uri = step_task(experiment, steps.products, inference, made, classifier_uri)
        outcome.outputs |= in_task(
            "export", lambda: exported(products_uri, inference.products.exported_starts)
        )
        catalogue.add(experiment.name, version, products_uri, scores_uri)
    return outcome
