"""Commands that run an experiment, or some of its stages."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from heatcast.errors import UserError
from heatcast_pipelines.cli.options import DryRun, Experiment, Model, Out, Overrides, Sources, Starts
from heatcast_pipelines.cli.running import before_services, checked_out, run_flow

if TYPE_CHECKING:
    from heatcast_pipelines.flows.forecasting import Outcome

commands = typer.Typer()


def _run(
    experiment: str,
    sources: list[str] | None,
    overrides: list[str] | None,
    out: str | None,
    until: Literal["prepare", "train", "forecast", "report"],
    dry_run: bool = False,
) -> None:
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.planning.estimate import estimate
        from heatcast_pipelines.planning.plan import plan

        rounds = load(experiment, sources or (), overrides or ())
        folder = checked_out(out, rounds[0].name) if until in ("forecast", "report") else None
        # The demo as packaged has no input to get wrong, so its planet is simulated while the services start.
        is_plain_demo = experiment == "demo" and not (sources or overrides or dry_run)
        planned = None if is_plain_demo else plan(rounds)
        if planned and dry_run:
            print("\n".join(estimate(planned)))
            return

    def call() -> "Outcome":
        from heatcast_pipelines.flows.experiment import train

        return train(experiment, sources, overrides, folder, until)

    run_flow(call, with_ray=rounds[0].execution.backend == "local", meanwhile=lambda: planned or plan(rounds))


@commands.command()
def demo(out: Out = None, overrides: Overrides = None) -> None:
    """Run the whole flow on the built-in simulated planet."""
    _run("demo", None, overrides, out, "report")


@commands.command()
def run(
    experiment: Experiment,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
) -> None:
    """Prepare, train, register, forecast, score and report."""
    _run(experiment, sources, overrides, out, "report", dry_run)


@commands.command()
def prepare(
    experiment: Experiment, sources: Sources = None, overrides: Overrides = None, dry_run: DryRun = False
) -> None:
    """Make the prepared store, and print where it is."""
    _run(experiment, sources, overrides, None, "prepare", dry_run)


@commands.command()
def train(
    experiment: Experiment, sources: Sources = None, overrides: Overrides = None, dry_run: DryRun = False
) -> None:
    """Train and register the checkpoints and their ensemble."""
    _run(experiment, sources, overrides, None, "train", dry_run)


@commands.command()
def finetune(
    experiment: Experiment,
    parent: Annotated[
        str,
        typer.Option(
            "--parent",
            metavar="VERSION",
            help="A checkpoint, ensemble or classifier: NAME, NAME/3 or NAME@ALIAS.",
        ),
    ],
    sources: Sources = None,
    out: Annotated[
        str | None,
        typer.Option("--out", metavar="DIR", help="Also forecast, score and report, into this folder."),
    ] = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
) -> None:
    """Train on from a registered version."""
    from heatcast_pipelines.experiments.loading import setting

    _run(
        experiment,
        sources,
        [*(overrides or ()), setting("parent", parent)],
        out,
        "report" if out else "train",
        dry_run,
    )


def _infer(
    experiment: str,
    model: str,
    sources: list[str] | None,
    overrides: list[str],
    out: str | None,
    dry_run: bool,
    *,
    scored: bool,
) -> None:
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.planning.estimate import estimate_inference
        from heatcast_pipelines.planning.inference import plan_inference
        from heatcast_pipelines.running.registry import registered_ensemble

        settings = load(experiment, sources or (), overrides)[-1]
        folder, planned = (
            checked_out(out, settings.name),
            plan_inference(settings, registered_ensemble(model)),
        )
        if dry_run:
            print("\n".join(estimate_inference(planned)))
            return

    def call() -> "Outcome":
        from heatcast_pipelines.flows.experiment import batch_inference

        return batch_inference(experiment, model, None, sources, overrides, folder, scored)

    run_flow(call)


def _with_starts(overrides: list[str] | None, starts: list[str] | None) -> list[str]:
    from heatcast_pipelines.experiments.loading import setting

    return [*(overrides or ()), *([setting("forecast.starts", starts)] if starts else [])]


@commands.command()
def forecast(
    experiment: Experiment,
    model: Model = None,
    starts: Starts = None,
    member: Annotated[
        int | None,
        typer.Option("--member", metavar="ID", help="Replay this realization alone, with all its variables."),
    ] = None,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
) -> None:
    """Forecast with a registered ensemble, or else the experiment's own."""
    overrides = _with_starts(overrides, starts)
    if member is not None and not dry_run:
        _replay(experiment, model, member, sources, overrides, out)
    elif model:
        _infer(experiment, model, sources, overrides, out, dry_run, scored=False)
    else:
        _run(experiment, sources, overrides, out, "forecast", dry_run)


def _replay(
    experiment: str,
    model: str | None,
    member: int,
    sources: list[str] | None,
    overrides: list[str],
    out: str | None,
) -> None:
    with before_services():
        from heatcast_pipelines.cli.replay import replayed
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.planning.inference import plan_inference
        from heatcast_pipelines.running.publish import publish
        from heatcast_pipelines.running.registry import registered_ensemble

        settings, name = load(experiment, sources or (), overrides)[-1], f"member-{member}.zarr"
        folder = checked_out(out, settings.name, (name,))
        publish(
            folder,
            {name: replayed(plan_inference(settings, registered_ensemble(model or settings.name)), member)},
        )
    print(f"{folder}/{name}")


@commands.command()
def report(
    experiment: Experiment,
    model: Model = None,
    starts: Starts = None,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Forecast, score and report. Stages that are done are skipped."""
    if model:
        _infer(experiment, model, sources, _with_starts(overrides, starts), out, False, scored=True)
    else:
        _run(experiment, sources, _with_starts(overrides, starts), out, "report")


@commands.command()
def search(experiment: Experiment, sources: Sources = None, overrides: Overrides = None) -> None:
    """Search settings with Ray Tune, and register the best trial."""
    with before_services():
        from heatcast_pipelines.planning.search import plan_trials

        plan_trials(experiment, sources or (), overrides or ())

    def call() -> "Outcome":
        from heatcast_pipelines.flows.studies import search

        return search(experiment, sources, overrides)

    run_flow(call)


@commands.command()
def explain(
    experiment: Experiment,
    model: Model = None,
    lead_days: Annotated[
        list[int] | None,
        typer.Option("--day", min=1, help="A lead in days; by default 1, 3 and 7. Repeat it for more."),
    ] = None,
    variable: Annotated[str, typer.Option(help="The predicted variable to explain.")] = "t2m",
    cases: Annotated[int, typer.Option(min=1, help="Start times for each lead.")] = 6,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Attribute forecasts to their inputs, by integrated gradients."""
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.planning.inference import open_for
        from heatcast_pipelines.running.registry import registered_ensemble

        settings = load(experiment, sources or (), overrides or ())[-1]
        if settings.is_classifier:
            raise UserError("Attribution is for the models that predict fields, not for the classifier.")
        folder = checked_out(out, settings.name, ("attributions.csv", "attributions.png"))
        open_for(settings, registered_ensemble(model or settings.name))

    def call() -> "Outcome":
        from heatcast_pipelines.flows.studies import explain

        return explain(experiment, model, lead_days or [1, 3, 7], variable, cases, sources, overrides, folder)

    run_flow(call)
