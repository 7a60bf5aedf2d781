"""Runs a command of heatcast in a process of its own.

A command starts services, handles signals and redirects its output. None of that should happen to a notebook.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence

from heatcast.errors import CrashError, UserError

_PROGRAM = (sys.executable, "-P", "-c", "from heatcast_pipelines.cli import main; main()")
_ERROR = "Error: "
_MISTAKE_STATUS = 2


def _show_progress(lines: Iterable[str]) -> str:
    """Returns the error message, if the lines end with one."""
    error = ""
    for line in lines:
        if error or line.startswith(_ERROR):
            error += line
        else:
            print(line, end="", file=sys.stderr, flush=True)
    return error.removeprefix(_ERROR).strip()


def output_of(arguments: Sequence[str]) -> str:
    """What the command prints. On an interrupt, this waits until the command has ended its services."""
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as output,
        subprocess.Popen(
            [*_PROGRAM, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,  # so that it is told of an interrupt once, from here
        ) as child,
    ):
        assert child.stderr
        try:
            error = _show_progress(child.stderr)
        except BaseException:
            child.terminate()
            child.communicate()
            raise
        if child.wait() == _MISTAKE_STATUS:
            raise UserError(error)
        if child.returncode:
            raise CrashError(error or f"heatcast ended with status {child.returncode}.")
        output.seek(0)
        return output.read()
