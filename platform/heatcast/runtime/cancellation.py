"""Lets the main thread, which alone sees Ctrl-C or a cancelled flow, stop the threads that wait on jobs.

To stop waiting is not to end the job. A flow is also stopped when its pod is evicted, and its next
attempt attaches to the jobs that went on meanwhile.
"""

import threading
from collections.abc import Callable

from heatcast.runtime import leases

requested = threading.Event()
# Whether a person cancelled the run. A flow puts its own test here.
is_meant: Callable[[], bool] = requested.is_set


class CancelledError(Exception):
    pass


def pause(seconds: float) -> None:
    """Wait, unless the run is to stop or has lost a lease."""
    if requested.wait(seconds):
        raise CancelledError
    leases.check()


def ends_jobs(interruption: BaseException) -> bool:
    """Whether a job on a cluster is to end, now that this has broken off the wait for it."""
    return isinstance(interruption, KeyboardInterrupt) or is_meant()
