"""Keeps two runs from doing the same work at once."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import cancellation, leases, storage
from heatcast.runtime.settings import Settings


def require_writable_home() -> None:
    if not storage.is_writable(home := str(Settings().home)):
        raise UserError(
            f"The home {home} is read-only, or is not a folder. It can be listed and served. For anything else, "
            "set HEATCAST_HOME to a folder that you can write to."
        )


@contextmanager
def exclusive(key: str, title: str) -> Iterator[None]:
    """Keep other runs under this home out. The system frees the lock when its holder dies."""
    folder = Path(Settings().home, "locks")
    require_writable_home()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / f"{key}.lock")
    try:
        lock.acquire(timeout=2)
    except Timeout:
        progress.say(f"{title}: waiting for another run that is doing the same")
        lock.acquire(cancel_check=cancellation.requested.is_set)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def exclusive_everywhere(key: str, title: str) -> Iterator[None]:
    """Keep out other machines that share the bucket, too."""
    settings = Settings()
    with exclusive(key, title):
        if not storage.is_remote(settings.storage_root):
            yield
            return
        storage.check_writable(settings.storage_root)
        home = fingerprint(socket.gethostname(), settings.home)
        lease = leases.Lease(f"{settings.storage_root}/locks/{key}", home)
        if not lease.try_to_take():
            progress.say(f"{title}: waiting for another run that is doing the same")
            while not lease.try_to_take():
                cancellation.pause(leases.LEASE_SECONDS / 30)
        with lease.kept():
            yield
