"""Arguments that several commands share."""

from typing import Annotated

import typer

from heatcast.errors import UserError

Experiment = Annotated[
    str, typer.Argument(metavar="EXPERIMENT", help="A YAML file, or a packaged name such as quick.")
]
Sources = Annotated[
    list[str] | None,
    typer.Option("--source", metavar="URI", help="NetCDF, GRIB or Zarr, local or gs://. Repeat it for more."),
]
Out = Annotated[
    str | None,
    typer.Option("--out", metavar="DIR", help="Where results go; by default heatcast-output/NAME."),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeat it for more.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the plan with its sizes, and start nothing.")]
PlanAsJson = Annotated[bool, typer.Option("--json", help="With --dry-run, print the plan as JSON.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Model = Annotated[
    str | None,
    typer.Option("--model", metavar="VERSION", help="A registered ensemble: NAME, NAME/3 or NAME@champion."),
]
Starts = Annotated[
    list[str] | None,
    typer.Option("--start", metavar="TIME", help="A date or a time in UTC. Repeat it for more."),
]
Names = Annotated[
    list[str] | None,
    typer.Option("--name", metavar="OLD=NEW", help="The canonical name of a variable in the files."),
]
Units = Annotated[
    list[str] | None,
    typer.Option("--units", metavar="NAME=UNITS", help="Units that the files leave out or get wrong."),
]


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    for item in given or ():
        if "=" not in item:
            raise UserError(f"{flag} needs two parts joined by '=', not '{item}'.")
    return dict(item.split("=", 1) for item in given or ())
