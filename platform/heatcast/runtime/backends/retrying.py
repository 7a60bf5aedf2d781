"""Calls to a cluster's API that outlast a busy or restarting server."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

from heatcast.runtime import cancellation
from heatcast.runtime.backends import NoAnswerError
from heatcast.runtime.backends.config import ExecutionConfig

T = TypeVar("T")

_LONGEST_PAUSE_SECONDS = 30.0
_CLEANUP_SECONDS = 20.0


def patiently(
    call: Callable[[], T],
    delay_after: Callable[[Exception], float | None],
    config: ExecutionConfig,
    *,
    cleanup: bool = False,
) -> T:
    """`delay_after` gives the least wait that an error asks for, or None if trying again cannot help.

    A cleanup goes on after a cancellation, but only briefly.
    """
    deadline = time.monotonic() + (
        min(_CLEANUP_SECONDS, 60 * config.retry_minutes) if cleanup else 60 * config.retry_minutes
    )
    pause = config.poll_seconds / 5
    while True:
        try:
            return call()
        except Exception as error:
            if (asked := delay_after(error)) is None:
                raise
            if time.monotonic() > deadline:
                raise NoAnswerError(f"The cluster's API does not answer: {str(error)[:300]}") from error
        (time.sleep if cleanup else cancellation.pause)(max(asked, pause * random.uniform(0.5, 1)))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
