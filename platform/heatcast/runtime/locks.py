"""Keeps two runs from doing the same work at once."""

import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.runtime import cancellation, storage
from heatcast.runtime.settings import Settings

LEASE_SECONDS = 60.0


@contextmanager
def exclusive(key: str, title: str) -> Iterator[None]:
    """Keep other runs under this home out. The system frees the lock when its holder dies."""
    folder = Path(Settings().home, "locks")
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
    root = Settings().storage_root
    with exclusive(key, title):
        if storage.is_remote(root):
            with _lease(f"{root}/locks/{key}", title):
                yield
        else:
            yield


@contextmanager
def _lease(uri: str, title: str) -> Iterator[None]:
    """An object that its holder keeps rewriting. One that stays the same for long belongs to a dead run."""
    home = fingerprint(socket.gethostname(), Settings().home).encode()
    seen, seen_at = b"", time.monotonic()
    while not storage.create_bytes(uri, home + uuid.uuid4().bytes):
        with suppress(FileNotFoundError):
            held = storage.read_bytes(uri)
            # Under this home the file lock has shown already that the holder is gone.
            if held.startswith(home) or (held == seen and time.monotonic() - seen_at > LEASE_SECONDS):
                storage.remove(uri)
                continue
            if not seen:
                progress.say(f"{title}: waiting for another run that is doing the same")
            if held != seen:
                seen, seen_at = held, time.monotonic()
        cancellation.pause(LEASE_SECONDS / 30)
    released = threading.Event()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                storage.write_bytes(uri, home + uuid.uuid4().bytes)

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        storage.remove(uri)
