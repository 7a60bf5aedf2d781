"""The command that makes heat products from anyone's ensemble."""

from typing import Annotated

import typer

from heatcast_pipelines.cli.data import PooledWith
from heatcast_pipelines.cli.options import Out, Overrides
from heatcast_pipelines.cli.running import before_services, checked_out

commands = typer.Typer()


@commands.command()
def outlook(
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FORECAST_FILES]...", help="An ensemble, in place of a feed."),
    ] = None,
    feed: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="ifs-ens, aifs-ens or gefs. Repeat it to pool them."),
    ] = None,
    start: Annotated[str, typer.Option(metavar="TIME", help="A time in UTC, or latest.")] = "latest",
    days: Annotated[
        int | None, typer.Option(min=1, help="By default 10 of a feed, and all that the files hold.")
    ] = None,
    climate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="What says how unusual heat is: era5, a saved climate, or a record. Repeat it for more files.",
        ),
    ] = None,
    observed: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="The days before the start. A feed brings its own."),
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
    config: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A service's settings: its area, districts and criteria."),
    ] = None,
    example: Annotated[
        bool,
        typer.Option(
            "--example", help="Print such a file to start from. Add india or uk for their criteria."
        ),
    ] = False,
    save_climate: Annotated[
        str | None, typer.Option(metavar="FILE.climate", help="Also save the prepared climate as one file.")
    ] = None,
    pooled_with: PooledWith = None,
    correction: Annotated[
        str | None, typer.Option(metavar="NAME", help="One that `heatcast calibrate` fitted.")
    ] = None,
) -> None:
    """Make heat products from a public ensemble, with no training and no cluster."""
    if example:
        from heatcast_pipelines.experiments.services import example_text

        print(example_text(*(files or ())[:1]), end="")
        return
    with before_services():
        from heatcast_pipelines.experiments.loading import load
        from heatcast_pipelines.operations.outlooks import make_outlook

        settings = load(config, climate or (), overrides or ())[-1]
        if further := (*(feed or ())[1:], *(pooled_with or ())):
            settings = settings.with_("outlook", pooled_with=further)
        if correction:
            settings = settings.with_("products", correction=correction)
        folder = checked_out(out or settings.outlook.out, settings.name if config else "outlook")
        outputs = make_outlook(
            settings,
            feed[0] if feed else None,
            files or (),
            start,
            days,
            observed=observed or (),
            out=folder,
            climate_file=save_climate,
        )
    for uri in outputs.values():
        print(uri)
    typer.echo("To see the map: heatcast serve", err=True)
