"""Which stages the living processes under this home have touched, so that cleaning leaves those alone.

Each process lists them in a file, and holds that file's lock. The system frees the lock when the process ends.
"""

import threading
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from heatcast.runtime.settings import Settings

_writing = threading.Lock()


def _folder() -> Path:
    return Settings().home / "locks" / "in-use"


@cache
def _own_list(folder: Path) -> tuple[Path, BaseFileLock, set[str]]:
    folder.mkdir(parents=True, exist_ok=True)
    stages_in_use()  # which also clears away the lists of those that have ended
    path = folder / f"{uuid.uuid4().hex}.txt"
    lock = FileLock(path.with_suffix(".lock"), thread_local=False)
    lock.acquire()
    return path, lock, set()


def note(uri: str) -> None:
    with _writing, suppress(OSError):  # a home that cannot be written is not cleaned either
        path, _, noted = _own_list(_folder())
        if uri not in noted:
            with path.open("a", encoding="utf-8") as file:
                file.write(f"{uri}\n")
            noted.add(uri)


def stages_in_use() -> set[str]:
    uris: set[str] = set()
    for path in _folder().glob("*.txt"):
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0):
                path.unlink(missing_ok=True)
            path.with_suffix(".lock").unlink(missing_ok=True)
        except Timeout:
            with suppress(FileNotFoundError):
                uris.update(path.read_text(encoding="utf-8").splitlines())
    return uris
