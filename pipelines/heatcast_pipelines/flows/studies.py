"""Flows that study a model: a search over its settings, and attribution."""

from prefect import flow

from heatcast.config import chosen
from heatcast.data.splits import Period
from heatcast.errors import UserError
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.flows.common import narrated, run_for, say_all, step_task
from heatcast_pipelines.flows.experiment import published
from heatcast_pipelines.flows.forecasting import Outcome
from heatcast_pipelines.flows.training import child_run, lineage_tags, prepared, registered, training_jobs
from heatcast_pipelines.planning.inference import open_for
from heatcast_pipelines.planning.search import plan_trials
from heatcast_pipelines.running import registry, steps
from heatcast_training.spec import Checkpoint


@flow(name="search", persist_result=False)
def search(experiment: str, sources: list[str] | None = None, overrides: list[str] | None = None) -> Outcome:
    """Each trial is a child run in MLflow. The best of those that were not stopped early is registered."""
    with narrated():
        drawn, plans = zip(*plan_trials(experiment, sources or (), overrides or ()), strict=True)
        first, source = plans[0].experiment, plans[0].rounds[0].analysis.source
        say_all(plans[0].notes[:-1])
        stores = {
            recipe: prepared(own)
            for recipe, own in {
                plan.experiment.data.model_dump_json(): plan.rounds[0] for plan in plans
            }.items()
        }
        jobs = [
            training_jobs(plan.experiment, stores[plan.experiment.data.model_dump_json()], plan.parents)[0]
            for plan in plans
        ]
        with run_for(
            first, "search", first.data.label or source.data_kind, source.fingerprint, first.search
        ).active() as run:
            trials, runs, lines = step_task(first, steps.search, jobs, first.search), [], []
            for number, (job, trial, settings) in enumerate(zip(jobs, trials, drawn, strict=True), 1):
                epochs = len(trial.progress.epochs) if trial.progress else 0
                ending = trial.error or (
                    f"finished after epoch {epochs}"
                    if trial.finished
                    else f"stopped early after epoch {epochs}"
                )
                with child_run(job, f"trial {number}", run).active() as child:
                    child.log_curves(trial.progress.curves() if trial.progress else {})
                    child.tag(
                        {"outcome": ending, **{f"drawn.{key}": str(value) for key, value in settings.items()}}
                    )
                runs.append(child)
                lines.append(
                    f"trial {number}: validation loss {trial.best_loss:.5g}, {ending}; "
                    f"{' '.join(f'{key}={value}' for key, value in settings.items())}"
                )
            if not (finished := [number for number, trial in enumerate(trials) if trial.finished]):
                raise UserError("No trial finished. Narrow search.space.\n" + "\n".join(lines))
            best = min(finished, key=lambda number: trials[number].best_loss)
            stage, tags = jobs[best].stage(), lineage_tags(jobs[best].store_uri, jobs[best].parent)
            checkpoint = registered(
                Checkpoint(key=stage.key, uri=f"{stage.uri}/model"),
                f"{first.name}-checkpoint",
                runs[best],
                tags,
            )
            run.tag({"best_trial": str(best + 1), "best_version": str(checkpoint.version)})
            return Outcome(lines=[*lines, f"Registered: {checkpoint.version}, from trial {best + 1}"])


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
        found = registry.registered_ensemble(model or settings.name)
        recipe, analysis = open_for(settings, found)
        test = chosen(recipe.splits).test
        recipe = recipe.model_copy(
            update={"period": Period(first=min(p.first for p in test), last=max(p.last for p in test))}
        )
        store_uri = step_task(settings, steps.prepare, recipe, analysis.fingerprint, f"{found.uri}/climate")
        folder = step_task(
            settings,
            steps.explain,
            found.ensemble.checkpoints[0].uri,
            store_uri,
            variable,
            [24 * day for day in lead_days],
            cases,
        )
        return published(
            Outcome({name: f"{folder}/{name}" for name in ("attributions.csv", "attributions.png")}), out
        )
