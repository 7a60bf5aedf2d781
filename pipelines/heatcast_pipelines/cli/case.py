"""The command that forecasts one named event from each of the days before it."""

from typing import TYPE_CHECKING, Annotated

import typer

from heatcast_pipelines.cli.options import DryRun, Experiment, Out, Overrides, PlanAsJson, Sources
from heatcast_pipelines.cli.running import before_services, checked_out, is_to_run, plan_form, run_flow

if TYPE_CHECKING:
    from heatcast_pipelines.chain.stage import Outcome

commands = typer.Typer()


@commands.command()
def case(
    experiment: Experiment,
    region: Annotated[
        str,
        typer.Option(
            "--region",
            metavar="REGION",
            help="A country, a city, a region of the experiment, a GeoJSON file, LAT,LON or SOUTH,NORTH,WEST,EAST.",
        ),
    ],
    first: Annotated[str, typer.Option("--from", metavar="DATE", help="The event's first day.")],
    last: Annotated[str, typer.Option("--to", metavar="DATE", help="Its last day.")],
    model: Annotated[
        str | None,
        typer.Option(
            "--model",
            metavar="VERSION",
            help="A registered ensemble: NAME, NAME/3 or NAME@champion. Or stored outlooks, such as ifs-ens.",
        ),
    ] = None,
    sources: Sources = None,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    as_json: PlanAsJson = False,
) -> None:
    """Forecast one event from each of the days before it, and show how that went."""
    form = plan_form(dry_run, as_json)
    with before_services():
        from heatcast.parallel import thread_map
        from heatcast_pipelines.chain.stage import Launcher
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.cases import event_dates, planned_case
        from heatcast_serving.report.case.definition import CASE_FILES

        dates, settings = event_dates(first, last), load(experiment, sources or (), overrides or ())[-1]
        folder = checked_out(out, settings.name, CASE_FILES)
        planned = planned_case(settings, model or settings.name, region, dates, folder)
        if not is_to_run(planned.chain, form):
            return
        if not planned.chain.has_services:  # as outlooks are made
            outcome = planned.chain.run(Launcher(thread_map))
            print(*outcome.lines, *outcome.outputs.values(), sep="\n")
            return

    def call() -> "Outcome":
        from heatcast_pipelines.flows import studies
        from heatcast_pipelines.flows.common import as_planned, carry_out

        flow = as_planned(studies.case, lambda: carry_out(planned))
        return flow(experiment, region, first, last, model, sources, overrides, folder)

    run_flow(call)
