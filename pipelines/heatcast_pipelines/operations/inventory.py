"""What a home holds: registered models, the forecasts that are served, stages, and copies of sources."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from heatcast.runtime import copies, storage, tracking
from heatcast.runtime.settings import Settings
from heatcast_serving.api import catalogue

_KEY = re.compile(r"[0-9a-f]{16}")
_RECORDS = (
    "archives",
    "backups",
    "catalogue",
    "climates",
    "hindcasts",
    "locks",
    "outlooks",
    "requests",
    "services",
)  # folders that hold no stages


class Held(NamedTuple):
    name: str
    uri: str
    written: datetime
    size_bytes: int | None  # not known for files that an MLflow server keeps

    def as_json(self) -> dict[str, Any]:
        return {**self._asdict(), "written": self.written.isoformat(timespec="seconds")}


def _written(file: dict[str, Any]) -> datetime:
    time = file.get("LastModified") or file["mtime"]
    return time if isinstance(time, datetime) else datetime.fromtimestamp(time, UTC)


def _files(uri: str) -> list[dict[str, Any]]:
    return list(storage.files_in(uri).values())


def written_since(folder: str, age: timedelta) -> list[str]:
    """The names of a folder's files that are younger than this."""
    oldest = datetime.now(UTC) - age
    return [
        path.rsplit("/", 1)[-1] for path, file in storage.files_in(folder).items() if _written(file) > oldest
    ]


def _size(uri: str) -> int:
    return sum(file["size"] for file in _files(uri))


def stages() -> Iterator[Held]:
    """Finished or not. A stage's age is that of its newest file."""
    root = Settings().storage_root
    for kind in (name for name in storage.names_in(root) if name not in _RECORDS):
        for key in filter(_KEY.fullmatch, storage.names_in(f"{root}/{kind}")):
            if files := _files(uri := f"{root}/{kind}/{key}"):
                yield Held(
                    f"{kind}/{key}", uri, max(map(_written, files)), sum(file["size"] for file in files)
                )


def copy_at(path: Path) -> Held:
    """A copy's folder, or a file in one. Its age is that of the newest thing in it."""
    contents = [path, *path.rglob("*")]
    written = datetime.fromtimestamp(max(entry.stat().st_mtime for entry in contents), UTC)
    size = sum(entry.stat().st_size for entry in contents if entry.is_file())
    return Held(str(path.relative_to(Settings().home)), str(path), written, size)


def source_copies() -> Iterator[Held]:
    for folder in copies.folders():
        with suppress(FileNotFoundError):  # a run is filling or removing it just now
            yield copy_at(folder)


def stage_holding(uri: str) -> str:
    """The URI of the stage that a result lies in."""
    root = Settings().storage_root
    return "/".join([root, *uri.removeprefix(f"{root}/").split("/")[:2]])


def forecasts() -> Iterator[Held]:
    for entry in filter(None, map(catalogue.find, catalogue.ids())):
        yield Held(entry.id, entry.products_uri, entry.created, _size(entry.products_uri))


def models() -> Iterator[Held]:
    for version in sorted(tracking.all_versions(), key=lambda version: (version.name, int(version.version))):
        size = (
            _size(storage.absolute(unquote(version.source))) if version.source.startswith("file:") else None
        )
        created = datetime.fromtimestamp(version.creation_timestamp / 1000, UTC)
        yield Held(f"{version.name}/{version.version}", version.source, created, size)
