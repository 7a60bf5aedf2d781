"""The classifier's way through a run."""

from heatcast.config import fingerprint
from heatcast.runtime import storage, tracking
from heatcast.verify import table
from heatcast_pipelines.flows.common import step_task
from heatcast_pipelines.flows.forecasting import Outcome, log_scores
from heatcast_pipelines.flows.training import checkpoint_name, lineage_tags, prepared, registered
from heatcast_pipelines.planning.classifier import classifier_spec
from heatcast_pipelines.planning.plan import Plan
from heatcast_pipelines.running import steps
from heatcast_serving.scoring.classifier import Entry
from heatcast_training.classifier.fit import ClassifierJob


def train_classifiers(plan: Plan, run: tracking.Run, *, with_comparison: bool) -> tuple[list[Entry], str]:
    """Each round, and each fine-tune's level from scratch by the first round's schedule; and the last one's version."""
    entries, parent = list[Entry](), plan.parents[0] if plan.parents else None
    for number, own in enumerate(plan.rounds):
        experiment, store_uri = own.experiment, prepared(own)
        spec = classifier_spec(experiment, own.analysis)
        job = ClassifierJob(
            store_uri=store_uri, spec=spec, training=experiment.training, seed=experiment.seed
        )
        if parent and with_comparison and experiment.classifier.compare_without_transfer:
            scratch = job.model_copy(update={"training": plan.rounds[0].experiment.training})
            step_task(
                experiment, steps.train_classifier, scratch, f"train {spec.event.label} without transfer"
            )
            entries.append(Entry(system="classifier_no_transfer", job=scratch))
        job = job.model_copy(
            update={
                "parent": parent,
                "spec": spec.model_copy(update={"parent_version": parent and parent.version}),
            }
        )
        title, tags = (
            f"{'fine-tune' if parent else 'train'} {spec.event.label}",
            lineage_tags(store_uri, parent),
        )
        parameters = experiment.model_dump(mode="json", include={"event", "classifier", "training", "seed"})
        with tracking.Run.keyed(
            fingerprint(job.stage().key, run.run_id), title, parameters, tags, run
        ).active() as child:
            checkpoint, curves = step_task(experiment, steps.train_classifier, job, title)
            child.log_curves(curves)
            parent = registered(
                checkpoint, checkpoint_name(plan, number).removesuffix("-checkpoint"), child, tags
            )
        entries.append(Entry(system="classifier", job=job))
    assert parent is not None
    return entries, str(parent.version)


def score_classifiers(plan: Plan, entries: list[Entry], run: tracking.Run) -> Outcome:
    folder = step_task(plan.experiment, steps.score_classifier, plan.experiment.name, entries)
    outcome = Outcome({name: f"{folder}/{name}" for name in ("forecast.zarr", "scores.csv", "report.html")})
    scores = table.from_csv(storage.read_bytes(outcome.outputs["scores.csv"]))
    log_scores(run, scores, "classifier")
    for name in ("scores.csv", "report.html"):
        run.attach(outcome.outputs[name])
    first = scores[
        (scores["lead_hours"] == scores["lead_hours"].min())
        & scores["metric"].isin(["mcc", "distinct_events"])
    ]
    outcome.lines.append(
        f"MCC at a delay of {first['lead_hours'].min() / 24:g} days on {entries[-1].job.spec.data_kind}, "
        "and the count of distinct events:"
    )
    outcome.lines += [
        f"  {row.region:<12}{row.threshold:<8}{row.system:<24}{row.value:>7.3g}" for row in first.itertuples()
    ]
    return outcome
