"""The errors that the command line prints without a traceback."""

import difflib
from collections.abc import Iterable


class UserError(ValueError):
    """Bad input. The message names the cause and the fix; the command line prints it and exits with 2."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid choice, or all of them when none is near."""
    options = sorted(choices)
    nearest = difflib.get_close_matches(word, options, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(options)}." if options else "There is nothing to choose from."


class CrashError(RuntimeError):
    """Not the user's mistake. The message says which log has the traceback, and the command line exits with 1."""
