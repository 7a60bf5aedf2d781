"""A stage's output folder: keyed by a hash of what made it, and marked complete last."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from heatcast import progress
from heatcast.errors import UserError
from heatcast.runtime import in_use, leases, relocation, result_versions, storage
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.settings import Settings

_MARKER = "complete.json"
visited: set[str] = set()  # the folders of the stages that this process has run or found done
_looked_at: ContextVar[list["Stage"] | None] = ContextVar("looked_at", default=None)


class NotDoneError(Exception):
    def __init__(self, stage: "Stage") -> None:
        super().__init__(stage.uri)
        self.stage = stage


@contextmanager
def only_looking() -> Iterator[list["Stage"]]:
    """Within this, a stage that is done gives its result in silence, and any other raises NotDoneError.

    It yields the list that collects those which were done.
    """
    looked_at: list[Stage] = []
    token = _looked_at.set(looked_at)
    try:
        yield looked_at
    finally:
        _looked_at.reset(token)


@dataclass(frozen=True)
class Stage:
    kind: str
    key: str
    uri: str

    @classmethod
    def keyed(cls, kind: str, *inputs: object) -> "Stage":
        key = relocation.lasting_fingerprint(kind, *inputs, *result_versions.raised(kind))
        return cls(kind, key, f"{Settings().storage_root}/{kind}/{key}")

    @classmethod
    def at(cls, uri: str) -> "Stage":
        kind, key = uri.split("/")[-2:]
        return cls(kind, key, uri)

    @property
    def is_complete(self) -> bool:
        return storage.exists(f"{self.uri}/{_MARKER}")

    def result(self) -> Any:
        return relocation.read_record(f"{self.uri}/{_MARKER}")["result"]

    def remove(self) -> None:
        """Delete the output. The mark goes first, so that a part is never taken for the whole."""
        storage.remove(f"{self.uri}/{_MARKER}")
        storage.remove(self.uri)
        visited.discard(self.uri)

    def run(self, build: Callable[[], object], title: str | None = None, *, quiet: bool = False) -> Any:
        """Build the output unless it is complete, and return what the build returned, as JSON values.

        An unfinished folder is left as it is, so a build can resume from it.
        """
        if (looked_at := _looked_at.get()) is not None:
            if not self.is_complete:
                raise NotDoneError(self)
            looked_at.append(self)
            return self.result()
        in_use.note(self.uri)
        title = title or self.kind
        done = self.is_complete
        with nullcontext() if done else exclusive_everywhere(self.key, title):
            done = done or self.is_complete
            if not quiet:
                progress.say(f"{title}: {'already done, skipped' if done else 'running'}")
            if not done:
                relocation.keep_origin()
                result = build()
                leases.check(strict=True)
                relocation.write_record(f"{self.uri}/{_MARKER}", {"result": result})
        visited.add(self.uri)
        return self.result()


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


def damaged(uri: str, cause: object) -> UserError:
    """The error for something that a stage wrote and that no longer reads. It names the stage's folder."""
    folder = re.match(r".*/[0-9a-f]{16}(?=/|$)", uri)
    advice = f"Delete {folder[0]} and run again." if folder else "Restore it from a copy."
    return UserError(f"{uri} is damaged ({cause}). {advice}")
