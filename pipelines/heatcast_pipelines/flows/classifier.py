"""The classifier's way through a run."""

from collections.abc import Iterator

import pandas as pd

from heatcast.config import fingerprint
from heatcast.runtime import storage, tracking
from heatcast.verify import table
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import step_task
from heatcast_pipelines.flows.forecasting import Outcome, log_scores
from heatcast_pipelines.flows.training import checkpoint_name, lineage_tags, prepared, registered
from heatcast_pipelines.planning.plan import Plan
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.artifacts import attach_report
from heatcast_serving.scoring.classifier import ClassifierSystem
from heatcast_training.classifier.fit import ClassifierJob
from heatcast_training.spec import Checkpoint


def _train_and_register(
    experiment: Experiment, job: ClassifierJob, name: str, run: tracking.Run
) -> Checkpoint:
    title = f"{'fine-tune' if job.parent else 'train'} {job.spec.event.label}"
    tags = lineage_tags(job.store_uri, job.parent)
    parameters = experiment.model_dump(mode="json", include={"event", "classifier", "training", "seed"})
    key = fingerprint(job.stage().key, run.run_id)
    with tracking.Run.keyed(key, title, parameters, tags, run).active() as child:
        checkpoint, curves = step_task(experiment, steps.train_classifier, job, title)
        child.log_curves(curves)
        return registered(checkpoint, name, child, tags)


def train_classifiers(
    plan: Plan, run: tracking.Run, *, with_comparison: bool
) -> tuple[list[ClassifierSystem], str]:
    """Trains each round, and returns what is to be scored and the last round's version.

    For the comparison, each fine-tune's level is also trained from scratch, on the first round's schedule.
    """
    entries: list[ClassifierSystem] = []
    parent = plan.parents[0] if plan.parents else None
    for number, own in enumerate(plan.rounds):
        experiment, store_uri = own.experiment, prepared(own)
        if parent and with_comparison and experiment.classifier.compare_without_transfer:
            scratch = plan.classifier_without_transfer(own, store_uri)
            title = f"train {scratch.spec.event.label} without transfer"
            step_task(experiment, steps.train_classifier, scratch, title)
            entries.append(ClassifierSystem(system="classifier_no_transfer", job=scratch))
        job = own.classifier_job(store_uri, parent)
        name = checkpoint_name(plan, number).removesuffix("-checkpoint")
        parent = _train_and_register(experiment, job, name, run)
        entries.append(ClassifierSystem(system="classifier", job=job))
    assert parent is not None
    return entries, str(parent.version)


def _headline(scores: pd.DataFrame, data_kind: str) -> Iterator[str]:
    shortest = scores["lead_hours"].min()
    rows = scores[(scores["lead_hours"] == shortest) & scores["metric"].isin(["mcc", "distinct_events"])]
    yield f"MCC at a delay of {shortest / 24:g} days on {data_kind}, and the count of distinct events:"
    for row in rows.itertuples():
        yield f"  {row.region:<12}{row.threshold:<8}{row.system:<24}{row.value:>7.3g}"


def score_classifiers(plan: Plan, entries: list[ClassifierSystem], run: tracking.Run) -> Outcome:
    folder = step_task(plan.experiment, steps.score_classifier, plan.experiment.name, entries)
    outputs = {name: f"{folder}/{name}" for name in ("forecast.zarr", "scores.csv", "report.html")}
    scores = table.from_csv(storage.read_bytes(outputs["scores.csv"]))
    log_scores(run, scores, "classifier")
    run.attach(outputs["scores.csv"])
    attach_report(run, outputs["report.html"])
    return Outcome(outputs, list(_headline(scores, entries[-1].job.spec.data_kind)))
