"""The `heatcast` command. It is the last room, so it may use every other.

Its modules import Ray, torch, MLflow and Prefect late, so that --help is quick.
"""

import os
import sys
from typing import Annotated

import typer

from heatcast import __version__
from heatcast.errors import CrashError, UserError
from heatcast_pipelines.cli import case, data, experiments, housekeeping, importing, operations, outlook

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _module in (experiments, case, outlook, importing, data, operations, housekeeping):
    app.add_typer(_module.commands)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"heatcast {__version__}")
        raise typer.Exit


@app.callback()
def _heatcast(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Forecast extreme heat with large neural ensembles. Start with `heatcast demo`."""


def main() -> None:
    status: str | int | None = 0
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        status = stop.code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (UserError, CrashError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 2 if isinstance(error, UserError) else 1
    if "heatcast_pipelines.running.session" not in sys.modules:
        sys.exit(status)
    # The services are gone by now, and their clients' exit handlers would wait for them.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status if isinstance(status, int) else int(status is not None))
