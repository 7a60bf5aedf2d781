"""The flows that start from an experiment: the whole of it, or its first stages."""

from prefect import flow

from heatcast.runtime import storage, tracking
from heatcast_pipelines.experiments.loading import load, setting, with_starts
from heatcast_pipelines.flows import classifier
from heatcast_pipelines.flows.common import in_task, narrated, run_for, say_all
from heatcast_pipelines.flows.forecasting import Outcome, forecast_and_score, window_store
from heatcast_pipelines.flows.training import build_ensemble, prepared, train_rounds
from heatcast_pipelines.planning.inference import plan_inference
from heatcast_pipelines.planning.plan import Plan, Until, plan
from heatcast_pipelines.planning.sizing.runs import estimate_inference, fitted_to_disk
from heatcast_pipelines.running import registry
from heatcast_pipelines.running.importing import import_if_absent
from heatcast_pipelines.running.publish import RESULT_NAMES, check_out, publish


def published(outcome: Outcome, out: str | None) -> Outcome:
    if out is None or not outcome.outputs:
        return outcome
    folder = storage.absolute(out)
    outdated = RESULT_NAMES if "forecast.zarr" in outcome.outputs else ()
    in_task("publish", lambda: publish(folder, outcome.outputs, outdated))
    return Outcome({name: f"{folder}/{name}" for name in outcome.outputs}, outcome.lines)


def _results_folder(out: str | None, until: Until = "report") -> str | None:
    return storage.absolute(out) if out and until in ("forecast", "report") else None


def _from_training_on(planned: Plan, run: tracking.Run, until: Until) -> Outcome:
    final, outcome = planned.experiment, Outcome()
    if final.is_classifier:
        entries, version = classifier.train_classifiers(planned, run, with_comparison=until != "train")
        if until != "train":
            outcome = classifier.score_classifiers(planned, entries, run)
    else:
        store_uri, checkpoints = train_rounds(planned, run)
        ensemble, version = build_ensemble(final, store_uri, checkpoints, run)
        if until != "train":
            outcome = forecast_and_score(final, store_uri, ensemble, version, run, scored=until == "report")
    outcome.lines.append(f"Registered: {version}")
    return outcome


def _carry_out(
    experiment: str, sources: list[str] | None, overrides: list[str] | None, out: str | None, until: Until
) -> Outcome:
    with narrated():
        rounds = load(experiment, sources or (), overrides or ())
        import_if_absent(rounds[0])
        planned = plan(rounds)
        planned, estimate = fitted_to_disk(planned, until, _results_folder(out, until))
        say_all(planned.notes)
        estimate.require_fit()
        if until == "prepare":
            return Outcome(lines=list(dict.fromkeys(prepared(own) for own in planned.rounds)))
        if out:
            check_out(storage.absolute(out), RESULT_NAMES)
        final, source = planned.experiment, planned.rounds[-1].analysis.source
        data_kind = final.data.label or source.data_kind
        earlier = [own.experiment for own in planned.rounds[:-1]]
        run = run_for(final, "run", data_kind, source.fingerprint, earlier, planned.parents)
        with run.active(), run.watching_machine():
            return published(_from_training_on(planned, run, until), out)


@flow(name="train", persist_result=False)
def train(
    experiment: str,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    until: Until = "report",
) -> Outcome:
    """Prepare, train, register, forecast, score and report. Stages that are done already are skipped.

    Args:
        experiment: A packaged experiment's name, or the URI of a YAML file.
        sources: Data to use in place of the experiment's.
        overrides: Settings to change, each as key=value.
        out: A folder to copy the results to.
        until: The last stage to run.
    """
    return _carry_out(experiment, sources, overrides, out, until)


@flow(name="finetune", persist_result=False)
def finetune(
    experiment: str,
    parent: str,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    until: Until = "report",
) -> Outcome:
    """As `train`, starting from the weights of `parent`: NAME, NAME/VERSION or NAME@ALIAS."""
    return _carry_out(experiment, sources, [*(overrides or ()), setting("parent", parent)], out, until)


@flow(name="batch-inference", persist_result=False)
def batch_inference(
    experiment: str,
    model: str | None = None,
    starts: list[str] | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
    out: str | None = None,
    scored: bool = True,
) -> Outcome:
    """Forecast with a registered ensemble, and score whatever the source holds the truth for.

    Args:
        model: NAME, NAME/VERSION or NAME@ALIAS; by default the experiment's latest version.
        starts: Dates or times in UTC; by default the experiment's.
    """
    with narrated():
        settings = load(experiment, sources or (), with_starts(overrides, starts))[-1]
        planned = plan_inference(settings, registry.registered_ensemble(model or settings.name))
        say_all(planned.notes)
        estimate_inference(planned, _results_folder(out), scored=scored).require_fit()
        if out:
            check_out(storage.absolute(out), RESULT_NAMES)
        final, source, version = planned.experiment, planned.analysis.source, str(planned.model.version)
        data_kind, tags = final.data.label or source.data_kind, {"ensemble_version": version}
        run = run_for(final, "batch-inference", data_kind, source.fingerprint, version, tags=tags)
        with run.active(), run.watching_machine():
            store_uri, ensemble = window_store(planned), planned.model.ensemble
            return published(forecast_and_score(final, store_uri, ensemble, version, run, scored=scored), out)
