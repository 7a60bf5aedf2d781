"""Flows that study a model: a search over its settings, attribution, and the case of one event."""

from collections.abc import Sequence
from typing import Any

from prefect import flow

from heatcast.config import chosen
from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.chain.training import Prepare, child_run, lineage_tags, registered
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.flows.common import FlowLauncher, carry_out, narrated, publish_to, say_all
from heatcast_pipelines.operations.cases import event_dates, planned_case
from heatcast_pipelines.operations.planned import planned_search, run_for
from heatcast_pipelines.planning.inference import open_for
from heatcast_pipelines.planning.plan import Plan
from heatcast_pipelines.running import registry, steps
from heatcast_training.job import TrainingJob
from heatcast_training.search import Trial
from heatcast_training.spec import Checkpoint


def _trial_jobs(plans: Sequence[Plan], launcher: FlowLauncher) -> list[TrainingJob]:
    """Trials with the same data settings share a prepared store."""
    stores: dict[str, str] = {}
    jobs = []
    for plan in plans:
        (planned,) = plan.rounds
        recipe = planned.experiment.data.model_dump_json()
        if recipe not in stores:
            stores[recipe] = Prepare("prepare", planned.experiment.data, planned.analysis).run(launcher)
        jobs.append(planned.training_jobs(stores[recipe], plan.parents)[0])
    return jobs


def _ending(trial: Trial) -> str:
    epochs = len(trial.progress.epochs) if trial.progress else 0
    return trial.error or f"{'finished' if trial.finished else 'stopped early'} after epoch {epochs}"


def _record(
    job: TrainingJob, trial: Trial, drawn: dict[str, Any], title: str, run: tracking.Run
) -> tracking.Run:
    with child_run(job, title, run).active() as child:
        child.log_curves(trial.progress.curves() if trial.progress else {})
        child.tag({"outcome": _ending(trial)} | {f"drawn.{key}": str(value) for key, value in drawn.items()})
    return child


def carry_out_search(planned_trials: Sequence[tuple[dict[str, Any], Plan]]) -> Outcome:
    draws, plans = zip(*planned_trials, strict=True)
    first, source = plans[0].experiment, plans[0].rounds[0].analysis.source
    launcher = FlowLauncher(execution=first.execution)
    say_all(plans[0].notes[:-1])  # the last is about a forecast
    jobs, data_kind = _trial_jobs(plans, launcher), first.data.label or source.data_kind
    with run_for(first, "search", data_kind, source.fingerprint, first.search).active() as run:
        trials = launcher.step(steps.search, jobs, first.search)
        children, lines = [], []
        for number, (job, trial, drawn) in enumerate(zip(jobs, trials, draws, strict=True), 1):
            children.append(_record(job, trial, drawn, f"trial {number}", run))
            settings = " ".join(f"{key}={value}" for key, value in drawn.items())
            lines.append(
                f"trial {number}: validation loss {trial.best_loss:.5g}, {_ending(trial)}; {settings}"
            )

        finished = [index for index, trial in enumerate(trials) if trial.finished]
        if not finished:
            raise UserError("No trial finished. Narrow search.space.\n" + "\n".join(lines))
        best = min(finished, key=lambda index: trials[index].best_loss)
        stage, tags = jobs[best].stage(), lineage_tags(jobs[best].store_uri, jobs[best].parent)
        checkpoint = Checkpoint(key=stage.key, uri=f"{stage.uri}/model")
        version = registered(launcher, checkpoint, f"{first.name}-checkpoint", children[best], tags).version
        run.tag({"best_trial": str(best + 1), "best_version": str(version)})
        return Outcome(lines=[*lines, f"Registered: {version}, from trial {best + 1}"])


@flow(name="search", persist_result=False)
def search(experiment: str, sources: list[str] | None = None, overrides: list[str] | None = None) -> Outcome:
    """Each trial is a child run in MLflow. The best of those that were not stopped early is registered."""
    with narrated():
        return carry_out_search(planned_search(experiment, sources or (), overrides or ()))


@flow(name="explain", persist_result=False)
def explain(
    experiment: str,
    model: str | None,
    lead_days: list[int],
    variable: str,
    cases: int,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
) -> Outcome:
    """Attributions for an ensemble's first checkpoint, on its test period."""
    with narrated():
        settings = load(experiment, sources or (), overrides or ())[-1]
        registered_model = registry.registered_ensemble(model or settings.name)
        recipe, analysis = open_for(settings, registered_model)
        test = chosen(recipe.splits).test
        tested = Period(first=min(period.first for period in test), last=max(period.last for period in test))
        recipe = recipe.model_copy(update={"period": tested})
        launcher = FlowLauncher(execution=settings.execution)
        store_uri = launcher.step(
            steps.prepare, recipe, analysis.fingerprint, f"{registered_model.uri}/climate"
        )
        model_uri, lead_hours = registered_model.ensemble.checkpoints[0].uri, [24 * day for day in lead_days]
        folder = launcher.step(steps.explain, model_uri, store_uri, variable, lead_hours, cases)
        outputs = {name: f"{folder}/{name}" for name in ("attributions.csv", "attributions.png")}
        return publish_to(out, Outcome(outputs))


@flow(name="case", persist_result=False)
def case(
    experiment: str,
    region: str,
    first: str,
    last: str,
    model: str | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
) -> Outcome:
    """Forecast the event from its first date to its last, from each of the days before it."""
    with narrated():
        settings, folder = load(experiment, sources or (), overrides or ())[-1], out and storage.absolute(out)
        return carry_out(
            planned_case(settings, model or settings.name, region, event_dates(first, last), folder)
        )
