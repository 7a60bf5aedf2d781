"""Runs a command of heatcast in a process of its own.

A command starts services, handles signals and redirects its output. None of that should happen to a notebook.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence

from heatcast.errors import CrashError, UserError

# The arguments come on standard input, since a command line holds only so much.
_MAIN = (
    "import json, sys; sys.argv[1:] = json.load(sys.stdin); from heatcast_pipelines.cli import main; main()"
)
_PROGRAM = (sys.executable, "-P", "-c", _MAIN)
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
            _PROGRAM,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,  # so that it is told of an interrupt once, from here
        ) as child,
    ):
        assert child.stdin
        assert child.stderr
        try:
            with child.stdin:
                json.dump(list(arguments), child.stdin)
            child.stdin = None  # or waiting for the command would try to flush it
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
