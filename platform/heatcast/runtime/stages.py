"""A stage's output folder: keyed by a hash of what made it, and marked complete last."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.runtime import cancellation, storage
from heatcast.runtime.settings import Settings

_MARKER = "complete.json"
visited: set[str] = set()  # the folders of the stages that this process has run or found done


@dataclass(frozen=True)
class Stage:
    kind: str
    key: str
    uri: str

    @classmethod
    def keyed(cls, kind: str, *inputs: object) -> "Stage":
        key = fingerprint(kind, *inputs)
        return cls(kind, key, f"{Settings().storage_root}/{kind}/{key}")

    @classmethod
    def at(cls, uri: str) -> "Stage":
        kind, key = uri.split("/")[-2:]
        return cls(kind, key, uri)

    @property
    def is_complete(self) -> bool:
        return storage.exists(f"{self.uri}/{_MARKER}")

    def result(self) -> Any:
        return storage.read_json(f"{self.uri}/{_MARKER}")["result"]

    def run(self, build: Callable[[], object], title: str | None = None, *, quiet: bool = False) -> Any:
        """Build the output unless it is complete, and return what the build returned, as JSON values.

        An unfinished folder is left as it is, so a build can resume from it.
        """
        title = title or self.kind
        with exclusive(self.key, title):
            done = self.is_complete
            if not quiet:
                progress.say(f"{title}: {'already done, skipped' if done else 'running'}")
            if not done:
                storage.write_json(f"{self.uri}/{_MARKER}", {"result": build()})
        visited.add(self.uri)
        return self.result()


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


@dataclass(frozen=True)
class Journal:
    """The finished items of a stage, one small file each, so that any worker can add to it."""

    uri: str

    def finished(self) -> set[str]:
        return {name.removesuffix(".json") for name in storage.names_in(self.uri) if name.endswith(".json")}

    def record(self, item: str, result: object = None) -> None:
        storage.write_json(f"{self.uri}/{item}.json", result)

    def read(self, item: str) -> Any:
        return storage.read_json(f"{self.uri}/{item}.json")
