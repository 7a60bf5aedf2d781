"""Commands that run an experiment, or some of its stages."""

import gc
import os
from functools import cache
from typing import TYPE_CHECKING, Annotated

import typer

from heatcast.errors import UserError
from heatcast_pipelines.cli.options import (
    DryRun,
    Experiment,
    Model,
    Out,
    Overrides,
    PlanAsJson,
    Sources,
    Starts,
)
from heatcast_pipelines.cli.running import (
    PlanForm,
    before_services,
    checked_out,
    is_to_run,
    plan_form,
    run_flow,
)

if TYPE_CHECKING:
    from heatcast_pipelines.chain.stage import Outcome
    from heatcast_pipelines.planning.plan import Until

commands = typer.Typer()

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _run(
    experiment: str,
    sources: list[str] | None,
    overrides: list[str] | None,
    out: str | None,
    until: "Until",
    form: PlanForm = None,
) -> None:
    # Importing torch, Prefect and MLflow makes millions of objects that stay, and this process holds no fields.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with before_services():
        from heatcast.data.planet.record import is_simulated
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.planned import planned_run
        from heatcast_pipelines.running.importing import import_if_absent

        rounds = load(experiment, sources or (), overrides or ())
        folder = checked_out(out, rounds[0].name) if until in ("forecast", "report") else None
        import_if_absent(rounds[0], may_download=not form)
        planned = cache(lambda: planned_run(rounds, until, folder))
        # The demo as packaged has no input to get wrong, so its planet is simulated while the services start.
        is_plain_demo = experiment == "demo" and not (sources or overrides or form)
        is_first_demo = is_plain_demo and not is_simulated(rounds[0].data.planet)
        if not is_first_demo and not is_to_run(planned().chain, form):
            return
    # A team's server hears of every run. A temporary one is not worth starting for a run that skips every stage.
    with_prefect = (
        is_first_demo or planned().chain.estimate.has_work or bool(os.environ.get("PREFECT_API_URL"))
    )

    def call() -> "Outcome":
        from heatcast_pipelines.flows.common import as_planned, carry_out
        from heatcast_pipelines.flows.experiment import train

        flow = as_planned(train, lambda: carry_out(planned()))
        return (flow if with_prefect else flow.fn)(experiment, sources, overrides, folder, until)

    with_ray = rounds[0].execution.backend == "local"
    run_flow(call, with_prefect=with_prefect, with_ray=with_ray, meanwhile=planned)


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
    as_json: PlanAsJson = False,
) -> None:
    """Prepare, train, register, forecast, score and report."""
    _run(experiment, sources, overrides, out, "report", plan_form(dry_run, as_json))


@commands.command()
def prepare(
    experiment: Experiment,
    sources: Sources = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    as_json: PlanAsJson = False,
) -> None:
    """Make the prepared store, and print where it is."""
    _run(experiment, sources, overrides, None, "prepare", plan_form(dry_run, as_json))


@commands.command()
def train(
    experiment: Experiment,
    sources: Sources = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    as_json: PlanAsJson = False,
) -> None:
    """Train and register the checkpoints and their ensemble."""
    _run(experiment, sources, overrides, None, "train", plan_form(dry_run, as_json))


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
    as_json: PlanAsJson = False,
) -> None:
    """Train on from a registered version."""
    from heatcast_pipelines.experiments.loading import setting

    overrides = [*(overrides or ()), setting("parent", parent)]
    _run(experiment, sources, overrides, out, "report" if out else "train", plan_form(dry_run, as_json))


def _infer(
    experiment: str,
    model: str,
    sources: list[str] | None,
    overrides: list[str],
    out: str | None,
    form: PlanForm,
    *,
    scored: bool,
) -> None:
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.planned import planned_inference

        settings = load(experiment, sources or (), overrides)[-1]
        folder = checked_out(out, settings.name)
        planned = planned_inference(settings, model, folder, scored=scored)
        if not is_to_run(planned.chain, form):
            return

    def call() -> "Outcome":
        from heatcast_pipelines.flows.common import as_planned, carry_out
        from heatcast_pipelines.flows.experiment import batch_inference

        flow = as_planned(batch_inference, lambda: carry_out(planned))
        return flow(experiment, model, None, sources, overrides, folder, scored)

    run_flow(call)


@commands.command()
def forecast(
    experiment: Experiment,
    model: Model = None,
    starts: Starts = None,
    feed: Annotated[
        str | None, typer.Option(metavar="NAME", help="Start from today's weather, as ifs or gfs has it.")
    ] = None,
    member: Annotated[
        int | None,
        typer.Option("--member", metavar="ID", help="Replay this realization alone, with all its variables."),
    ] = None,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    as_json: PlanAsJson = False,
) -> None:
    """Forecast with a registered ensemble, or else the experiment's own."""
    from heatcast_pipelines.experiments.loading import with_starts

    form = plan_form(dry_run, as_json)
    if feed:
        if member is not None or len(starts or ()) > 1:
            raise UserError("--feed takes one --start, and no --member.")
        _from_feed(experiment, model, feed, (starts or ["latest"])[0], sources, overrides or [], out, form)
        return
    if "latest" in (starts or ()):
        raise UserError("--start latest needs --feed ifs or --feed gfs.")
    overrides = with_starts(overrides, starts)
    if member is not None:
        _replay(experiment, model, member, sources, overrides, out, form)
    elif model:
        _infer(experiment, model, sources, overrides, out, form, scored=False)
    else:
        _run(experiment, sources, overrides, out, "forecast", form)


def _from_feed(
    experiment: str,
    model: str | None,
    feed: str,
    start: str,
    sources: list[str] | None,
    overrides: list[str],
    out: str | None,
    form: PlanForm,
) -> None:
    with before_services():
        from heatcast.data.feeds.providers import ANALYSES, feed_named
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.live import planned_live

        settings = load(experiment, sources or (), overrides)[-1]
        settings = settings.with_("live", feed=feed_named(feed, ANALYSES).name)
        folder, model = checked_out(out, settings.name), model or settings.name
        planned = planned_live(settings, model, start, folder)
        if not is_to_run(planned.chain, form):
            return

    def call() -> "Outcome":
        from heatcast_pipelines.flows.common import as_planned, carry_out
        from heatcast_pipelines.flows.live import daily_forecast

        flow = as_planned(daily_forecast, lambda: carry_out(planned))
        return flow(experiment, model, feed, start, sources, overrides, folder)

    run_flow(call)


def _replay(
    experiment: str,
    model: str | None,
    member: int,
    sources: list[str] | None,
    overrides: list[str],
    out: str | None,
    form: PlanForm,
) -> None:
    with before_services():
        from heatcast.parallel import serial_map
        from heatcast_pipelines.chain.commands import replay_chain
        from heatcast_pipelines.chain.stage import Launcher
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.planning.inference import plan_inference
        from heatcast_pipelines.running.registry import registered_ensemble

        settings, name = load(experiment, sources or (), overrides)[-1], f"member-{member}.zarr"
        folder = checked_out(out, settings.name, (name,))
        planned = plan_inference(settings, registered_ensemble(model or settings.name))
        chain = replay_chain(planned, member, folder)
        if is_to_run(chain, form):
            print(chain.run(Launcher(serial_map)).outputs[name])


@commands.command()
def report(
    experiment: Experiment,
    model: Model = None,
    starts: Starts = None,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    as_json: PlanAsJson = False,
) -> None:
    """Forecast, score and report. Stages that are done are skipped."""
    from heatcast_pipelines.experiments.loading import with_starts

    overrides, form = with_starts(overrides, starts), plan_form(dry_run, as_json)
    if model:
        _infer(experiment, model, sources, overrides, out, form, scored=True)
    else:
        _run(experiment, sources, overrides, out, "report", form)


@commands.command()
def search(experiment: Experiment, sources: Sources = None, overrides: Overrides = None) -> None:
    """Search settings with Ray Tune, and register the best trial."""
    with before_services():
        from heatcast_pipelines.operations.planned import planned_search

        trials = planned_search(experiment, sources or (), overrides or ())

    def call() -> "Outcome":
        from heatcast_pipelines.flows.common import as_planned
        from heatcast_pipelines.flows.studies import carry_out_search, search

        return as_planned(search, lambda: carry_out_search(trials))(experiment, sources, overrides)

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
