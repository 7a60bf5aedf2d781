"""A lock among machines that share a bucket: an object that its holder keeps rewriting.

Every write names the generation that it replaces, so of two runs that try at once, one wins and the other knows.
"""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from heatcast.runtime import generations

LEASE_SECONDS = 60.0

_held: ContextVar[tuple["Lease", ...]] = ContextVar("held", default=())
_log = logging.getLogger(__name__)


class LeaseLostError(ConnectionError):
    """Trying again waits for the new holder, and then finds its result."""


class Lease:
    def __init__(self, uri: str, home: str) -> None:
        self.uri, self._home = uri, home.encode()
        self._holder = self._home + uuid.uuid4().bytes
        self._generation = generations.ABSENT
        self._renewed_at, self._is_lost = 0.0, False
        self._seen, self._seen_at = generations.ABSENT, 0.0
        self._writing = threading.Lock()

    def _write_over(self, generation: generations.Generation) -> bool:
        began = time.monotonic()
        # The content changes too, since that is what release 0.1.0 watches.
        written = generations.write_if(self.uri, self._holder + uuid.uuid4().bytes, generation)
        if written is None:
            content, written = generations.read(self.uri)
            if not content.startswith(self._holder):  # else it was our own write, whose reply got lost
                return False
        self._generation, self._renewed_at = written, began
        return True

    def try_to_take(self) -> bool:
        """Take the lease if it is free, or if its holder is dead."""
        content, generation = generations.read(self.uri)
        if generation != self._seen:
            self._seen, self._seen_at = generation, time.monotonic()
        is_stale = time.monotonic() - self._seen_at > LEASE_SECONDS
        # Under this home, the file lock has shown already that the holder is gone.
        is_free = generation == generations.ABSENT or content.startswith(self._home) or is_stale
        return is_free and self._write_over(generation)

    def _renew(self, older_than_seconds: float) -> None:
        if time.monotonic() - self._renewed_at < older_than_seconds:
            return
        with self._writing:
            self._is_lost = self._is_lost or not self._write_over(self._generation)

    def _keep_renewing(self, released: threading.Event) -> None:
        while not self._is_lost and not released.wait(LEASE_SECONDS / 6):
            try:
                self._renew(0)
            except Exception as error:  # gcsfs raises many kinds, and the next try may work
                _log.warning("Could not renew the lease %s: %s", self.uri, error)

    def check(self, *, strict: bool) -> None:
        if strict:
            self._renew(LEASE_SECONDS / 2)
        if self._is_lost:
            raise LeaseLostError(f"Another run has taken over {self.uri}, so this one stops.")

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Renew a lease that was taken, and give it up at the end."""
        released = threading.Event()
        renewing = threading.Thread(target=self._keep_renewing, args=(released,), daemon=True)
        renewing.start()
        token = _held.set((*_held.get(), self))
        try:
            yield
        finally:
            _held.reset(token)
            released.set()
            renewing.join()
            try:
                generations.remove_if(self.uri, self._generation)
            except Exception as error:  # it goes stale by itself
                _log.warning("Could not release the lease %s: %s", self.uri, error)


def check(*, strict: bool = False) -> None:
    """Raise if this thread has lost a lease. A strict check asks the bucket when a renewal is overdue."""
    for lease in _held.get():
        lease.check(strict=strict)
