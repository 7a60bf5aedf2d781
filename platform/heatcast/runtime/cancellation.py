"""Lets the main thread, which alone sees Ctrl-C or a cancelled flow, stop the threads that wait on jobs."""

import threading

requested = threading.Event()


class CancelledError(Exception):
    pass


def pause(seconds: float) -> None:
    if requested.wait(seconds):
        raise CancelledError
