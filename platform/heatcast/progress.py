"""Messages and progress bars for the person at the terminal. Silent until a console is attached."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_LINE_SECONDS = 30.0
_display: Progress | None = None
_listeners: list[Callable[[str], None]] = []


@contextmanager
def shown_on(stream: IO[str]) -> Iterator[None]:
    global _display
    console = Console(file=stream, markup=False, highlight=False, soft_wrap=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    display = Progress(
        *columns, TimeElapsedColumn(), console=console, redirect_stdout=False, redirect_stderr=False,
        disable=not console.is_terminal,
    )  # fmt: skip
    with display:
        _display = display
        try:
            yield
        finally:
            _display = None


@contextmanager
def copied_to(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def note(message: str) -> None:
    """For the log alone."""
    for listener in _listeners:
        listener(message)


def say(message: str) -> None:
    note(message)
    if _display is not None:
        _display.console.print(message)


@contextmanager
def bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count finished so far. A pipe or a log gets a line now and then."""
    display = _display
    if display is None:
        yield lambda _finished: None
        return
    task = display.add_task(description, total=total)
    said_at = time.monotonic()

    def update(finished: int) -> None:
        nonlocal said_at
        display.update(task, completed=finished)
        if display.disable and finished < total and time.monotonic() - said_at > _LINE_SECONDS:
            say(f"  {description}: {finished}/{total}")
            said_at = time.monotonic()

    try:
        yield update
    finally:
        display.remove_task(task)
