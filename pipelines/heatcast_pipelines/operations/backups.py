"""Keeps PostgreSQL's dumps in the storage. The backup and restore jobs run this as a program."""

import os
import sys
from datetime import UTC, datetime
from pathlib import Path

from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings

_NAME_FORMAT = "%Y-%m-%dT%H%M%SZ"
_LISTING = "files.json"  # written last, so a backup that has one is whole


def _folder() -> str:
    return f"{Settings().storage_root}/backups"


def newest() -> str | None:
    """The name of the latest whole backup."""
    names = reversed(storage.names_in(_folder()))
    return next((name for name in names if storage.exists(f"{_folder()}/{name}/{_LISTING}")), None)


def time_of(name: str) -> datetime:
    return datetime.strptime(name, _NAME_FORMAT).replace(tzinfo=UTC)


def upload(dumps: Path) -> str:
    """Store the dumps in a folder as a new backup, and return its name."""
    files = sorted(path.name for path in dumps.glob("*.dump"))
    if not files:
        raise UserError(f"There is no .dump file in {dumps}.")
    name = datetime.now(UTC).strftime(_NAME_FORMAT)
    for file in files:
        storage.copy(str(dumps / file), f"{_folder()}/{name}/{file}")
    storage.write_json(f"{_folder()}/{name}/{_LISTING}", files)
    return name


def download(dumps: Path) -> str:
    """Fetch the backup that HEATCAST_BACKUP names, or else the newest, and return its name."""
    name = os.environ.get("HEATCAST_BACKUP") or newest()
    if not name or not storage.exists(f"{_folder()}/{name}/{_LISTING}"):
        raise UserError(f"There is no whole backup at {_folder()}/{name or ''}.")
    for file in storage.read_json(f"{_folder()}/{name}/{_LISTING}"):
        storage.copy(f"{_folder()}/{name}/{file}", str(dumps / file))
    return name


if __name__ == "__main__":
    action, folder = sys.argv[1:]
    print({"upload": upload, "download": download}[action](Path(folder)))
