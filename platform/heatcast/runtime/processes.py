"""Keeps the services' output off the terminal, and ends the processes that a run started."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import psutil


@contextmanager
def output_to(log: Path) -> Iterator[IO[str]]:
    """Send this process's output, and that of its children, to a file. Yields the real standard error."""
    log.parent.mkdir(parents=True, exist_ok=True)
    sys.stdout.flush()
    sys.stderr.flush()
    saved = os.dup(1), os.dup(2)
    with log.open("ab") as file, os.fdopen(os.dup(2), "w", errors="replace") as terminal:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
        try:
            yield terminal
        finally:
            sys.stdout.flush()
            sys.stderr.flush()
            for descriptor, original in zip((1, 2), saved, strict=True):
                os.dup2(original, descriptor)
                os.close(original)


class Children:
    """The processes started from this one since it was made.

    They are remembered as they are seen, because one whose parent dies first no longer counts as a descendant.
    """

    def __init__(self) -> None:
        command = [sys.executable, "-m", "heatcast.runtime.watchdog"]
        self._watchdog = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
        self._older = set(psutil.Process().children(recursive=True))
        self._seen: set[psutil.Process] = set()
        self._ended = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while not self._ended.wait(1):
            self.remember()

    def remember(self) -> None:
        current = set(psutil.Process().children(recursive=True)) - self._older
        for process in current - self._seen:
            with suppress(psutil.Error, OSError, ValueError):
                assert self._watchdog.stdin
                self._watchdog.stdin.write(f"{process.pid} {process.create_time()}\n".encode())
        self._seen = {process for process in self._seen if process.is_running()} | current

    def end(self) -> None:
        self._ended.set()
        for stop in (psutil.Process.terminate, psutil.Process.kill):
            self.remember()
            alive = []
            for process in self._seen:
                with suppress(psutil.Error):
                    if process.status() != psutil.STATUS_ZOMBIE:
                        stop(process)
                        alive.append(process)
            psutil.wait_procs(alive, timeout=2)
        self._watchdog.communicate()


@contextmanager
def handling_signals(handler: signal.Handlers | None = None) -> Iterator[None]:
    """Treat a hang-up or a termination like Ctrl-C, or handle all three as given."""
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        if number != signal.SIGHUP or before[number] != signal.SIG_IGN:  # nohup stays in force
            signal.signal(number, handler or signal.default_int_handler)
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous or signal.SIG_DFL)


@contextmanager
def environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
