"""Commands for running heatcast as a service."""

import ipaddress
import os
import socket
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from heatcast import progress
from heatcast.errors import UserError
from heatcast_pipelines.cli import corrections
from heatcast_pipelines.cli.options import Experiment, Model, Overrides, Sources
from heatcast_pipelines.cli.running import before_services, checked_out, run_flow

if TYPE_CHECKING:
    from heatcast_pipelines.chain.stage import Outcome

commands = typer.Typer()

Period = Annotated[
    str | None,
    typer.Option(
        "--period", metavar="FIRST,LAST", help="Days, months or years; by default the shared test period."
    ),
]
Pool = Annotated[str, typer.Option(help="The Prefect work pool.")]
OptionalExperiment = Annotated[
    str | None, typer.Argument(metavar="[EXPERIMENT]", help="A YAML file, or a packaged name.")
]


@commands.command()
def hindcast(
    experiment: Experiment,
    model: Model = None,
    date: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], help="Act as if it were this day.")
    ] = None,
    first: Annotated[
        datetime | None, typer.Option("--from", formats=["%Y-%m-%d"], help="Backfill from this day.")
    ] = None,
    last: Annotated[
        datetime | None, typer.Option("--to", formats=["%Y-%m-%d"], help="Backfill up to this day.")
    ] = None,
    sources: Sources = None,
    overrides: Overrides = None,
) -> None:
    """Forecast the newest day with the champion, and score the earlier ones."""
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.starting import plan_hindcast
        from heatcast_pipelines.running.registry import scorable_ensemble

        settings = load(experiment, sources or (), overrides or ())[-1]
        today = (date or datetime.now(UTC)).date()
        first_day, last_day = (time.date() if time else None for time in (first, last))
        planned = plan_hindcast(
            settings, scorable_ensemble(model or settings.champion), today, first_day, last_day
        )

    def call() -> "Outcome":
        from heatcast_pipelines.flows.common import as_planned
        from heatcast_pipelines.flows.hindcast import carry_out_hindcast, daily_hindcast

        flow = as_planned(daily_hindcast, lambda: carry_out_hindcast(*planned))
        return flow(experiment, model, today, first_day, last_day, sources, overrides)

    run_flow(call)


def _check_comparison(
    experiment: str,
    references: list[str],
    period: str | None,
    sources: list[str] | None,
    overrides: list[str] | None,
) -> None:
    from heatcast_pipelines.experiments.loading import load
    from heatcast_pipelines.planning.comparison import plan_comparison
    from heatcast_pipelines.running.registry import scorable_ensemble

    settings = load(experiment, sources or (), overrides or ())[-1]
    plan_comparison(settings, [scorable_ensemble(reference) for reference in references], period)


@commands.command()
def compare(
    experiment: Experiment,
    first: Annotated[str, typer.Argument(metavar="FIRST", help="A registered ensemble.")],
    second: Annotated[str, typer.Argument(metavar="SECOND", help="The one to set it against.")],
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[MORE]...", help="Others to set it against.")
    ] = None,
    period: Period = None,
    sources: Sources = None,
    out: Annotated[
        str | None, typer.Option("--out", metavar="DIR", help="Also write the tables and a page here.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Say whether an ensemble is better than others, with a scorecard in per cent.

    A correction's name in place of EXPERIMENT compares its versions, on its archive or on --source.
    """
    with before_services():
        if corrections.names_a_correction(experiment):
            corrections.compare(first, [second, *(more or ())], period, sources, out)
            return
        folder = out and checked_out(
            out, "", ("scores.csv", "comparisons.csv", "scorecard.csv", "comparison.html")
        )
        _check_comparison(experiment, [first, second, *(more or ())], period, sources, overrides)

    def call() -> "Outcome":
        from heatcast_pipelines.flows.comparing import compare

        return compare(experiment, first, second, period, sources, overrides, folder, more)

    run_flow(call)


@commands.command()
def promote(
    experiment: Experiment,
    challenger: Annotated[
        str | None,
        typer.Argument(metavar="[CHALLENGER]", help="A registered ensemble; by default the latest."),
    ] = None,
    rollback: Annotated[bool, typer.Option("--rollback", help="Restore the former champion.")] = False,
    period: Period = None,
    sources: Sources = None,
    overrides: Overrides = None,
) -> None:
    """Move the champion alias, if the challenger earns it. A refusal exits with 1.

    A correction's name in place of EXPERIMENT promotes one of its versions.
    """
    with before_services():
        if corrections.names_a_correction(experiment):
            corrections.promote(experiment, challenger, period, sources, rollback=rollback)
            return
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations import promotion
        from heatcast_pipelines.running.registry import scorable_ensemble

        name = load(experiment, sources or (), overrides or ())[-1].name
        if rollback:
            print(f"Rolled back: {promotion.roll_back(name)} is the champion.")
            return
        version = scorable_ensemble(challenger or name).version
        if (holder := promotion.champion(name)) is None:
            first = promotion.crown(name, version, None, ["There was no champion."])
            print(f"Promoted: {first} is the first champion.")
            return
        _check_comparison(experiment, [str(version), str(holder)], period, sources, overrides)

    def call() -> "Outcome":
        from heatcast_pipelines.flows.comparing import promote

        return promote(experiment, str(version), period, sources, overrides)

    run_flow(call)


@commands.command()
def deploy(
    experiment: Annotated[
        str, typer.Argument(metavar="[EXPERIMENT]", help="What the deployments run unless told otherwise.")
    ] = "demo",
    pool: Pool = "heatcast",
    kind: Annotated[
        Literal["process", "kubernetes"], typer.Option("--type", help="The kind of work pool.")
    ] = "process",
    image: Annotated[
        str | None, typer.Option(help="For a Kubernetes pool; by default execution.image.")
    ] = None,
    scheduled: Annotated[
        bool,
        typer.Option(
            "--schedule/--no-schedule", help="Run the hindcast and the forecast on their schedules."
        ),
    ] = True,
    sources: Sources = None,
    overrides: Overrides = None,
    refit: Annotated[
        str | None, typer.Option(metavar="CORRECTION", help="Also fit this one again, as its archive grows.")
    ] = None,
) -> None:
    """Register the flows as Prefect deployments."""
    with before_services():
        from heatcast.runtime import storage
        from heatcast_pipelines.experiments.loading import ERA5, load
        from heatcast_pipelines.experiments.packaged import packaged_names
        from heatcast_pipelines.planning.plan import check_reachable
        from heatcast_pipelines.running.session import check_services

        if not os.environ.get("PREFECT_API_URL"):
            raise UserError(
                "Deployments need a Prefect server that stays up. Set PREFECT_API_URL; `make stack` starts one to try."
            )
        settings = load(experiment, sources or (), overrides or ())[-1]
        check_reachable(settings)
        check_services()
        from heatcast_pipelines.flows.deployments import Target, deploy

        is_service = settings.outlook.feed is not None  # which has no model to hindcast or forecast with
        target = Target(
            experiment=experiment if experiment in packaged_names() else storage.absolute(experiment),
            sources=tuple(uri if uri == ERA5 else storage.absolute(uri) for uri in sources or ()),
            overrides=tuple(overrides or ()),
            schedule=settings.hindcast.schedule if scheduled and not is_service else None,
            forecast_schedule=settings.live.schedule if scheduled and not is_service else None,
            outlook_schedule=settings.outlook.schedule if scheduled and is_service else None,
            correction=refit,
            refit_schedule=settings.hindcast.schedule if scheduled else None,
            pool=pool,
            kind=kind,
            image=image or settings.execution.image,
            namespace=settings.execution.namespace,
            execution=settings.execution,
        )
        for line in deploy(target):
            print(line)


@commands.command()
def doctor(
    experiment: OptionalExperiment = None,
    pool: Pool = "heatcast",
    overrides: Overrides = None,
    gpu: Annotated[
        bool, typer.Option("--gpu", help="Instead, try each network on the GPU, and compare it with the CPU.")
    ] = False,
) -> None:
    """Check the services, permissions and versions. Exits with 1 if any is wrong."""
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.doctor import checks

        if gpu:
            from heatcast_pipelines.operations.gpu_check import gpu_checks

            results = gpu_checks()
        else:
            results = checks(load(experiment, (), overrides or ())[-1].execution, pool)
        has_failed = False
        for check in results:
            print(f"{check.verdict:<5}{check.name}: {check.detail}", flush=True)
            has_failed |= not check.passed
    if has_failed:
        raise typer.Exit(1)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


@commands.command()
def serve(
    experiment: OptionalExperiment = None,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    host: Annotated[
        str, typer.Option(help="Any address but loopback needs HEATCAST_API_TOKEN.")
    ] = "127.0.0.1",
    max_replicas: Annotated[int, typer.Option(min=1, help="On-demand forecasts at once.")] = 2,
    sources: Sources = None,
    overrides: Overrides = None,
) -> None:
    """Serve the API and the web page. An experiment sets the data and products of on-demand forecasts."""
    with before_services():
        from heatcast_pipelines.running.session import session
        from heatcast_serving.api.guards import require_token

        if not _is_loopback(host):
            require_token(f"Listening on {host} lets other machines in.")
        if experiment or sources or overrides:
            from heatcast_pipelines.experiments.loading import load

            load(experiment, sources or (), overrides or ())
        try:
            socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            ).close()
        except OSError as error:
            raise UserError(
                f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host."
            ) from error
    with suppress(KeyboardInterrupt), session(may_only_read=True) as log:
        progress.say(f"Starting the server. Its output goes to {log}")
        from heatcast_pipelines.service.serving import Server

        Server(host, port, experiment, sources or [], overrides or [], max_replicas).run()
