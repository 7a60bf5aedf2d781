"""Arguments that several commands share."""

import glob
from pathlib import Path
from typing import Annotated

import typer

from heatcast.errors import UserError


def _experiments(incomplete: str) -> list[str]:
    """What a shell offers: the packaged names, and the YAML files and folders whose paths begin so."""
    from heatcast_pipelines.experiments.packaged import packaged_names

    paths = sorted(glob.glob(f"{glob.escape(incomplete)}*"))  # noqa: PTH207  # it keeps a path as it was typed
    files = [path for path in paths if path.endswith((".yaml", ".yml"))]
    folders = [f"{path}/" for path in paths if Path(path).is_dir()]
    return [*packaged_names(), *files, *folders]


Experiment = Annotated[
    str,
    typer.Argument(
        metavar="EXPERIMENT",
        help="A YAML file, or a packaged name such as quick.",
        autocompletion=_experiments,
    ),
]
Sources = Annotated[
    list[str] | None,
    typer.Option(
        "--source", metavar="URI", help="NetCDF, GRIB or Zarr, as a path or a URI. Repeat it for more."
    ),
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
