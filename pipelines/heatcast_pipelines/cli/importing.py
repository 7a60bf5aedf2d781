"""The command that imports published checkpoints."""

from typing import Annotated

import typer

from heatcast_pipelines.cli.running import before_services

commands = typer.Typer()


@commands.command("import")
def import_(
    packages: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH_OR_URL...",
            help="HENS folders and their file of amplitudes, NVIDIA's DLWP, or earth2studio:MODEL.",
        ),
    ],
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The name to register the ensemble under.")
    ],
) -> None:
    """Register published checkpoints, and their ensemble."""
    with before_services():
        from heatcast_pipelines.running.importing import import_model
        from heatcast_pipelines.running.session import check_services

        check_services(("MLflow",))
        version = import_model(packages, name)
    print(f"Registered: {version}")
