"""The home's copies of files that lie elsewhere: downloads, feeds' messages, and what was unpacked."""

import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from heatcast.runtime import in_use
from heatcast.runtime.settings import Settings

Kind: TypeAlias = Literal["downloads", "unpacked", "feeds"]


def folder_to_use(kind: Kind, key: str) -> Path:
    """Cleaning leaves it alone for as long as this process lives."""
    folder = Settings().home / kind / key
    in_use.note(str(folder))
    return folder


def folders() -> Iterator[Path]:
    for kind in get_args(Kind):
        yield from sorted(path for path in (Settings().home / kind).glob("*") if path.is_dir())


def is_in_use(path: Path) -> bool:
    """`path` is a copy's folder, a file in one, or the scratch folder KEY.SUFFIX in which one is being made."""
    owners = {str(path.with_suffix("")), str(path.parent)}
    return not owners.isdisjoint(in_use.stages_in_use())


def remove(path: Path) -> None:
    if path.is_dir():
        # Renamed first, since half of an unpacked archive would pass for all of it.
        shutil.rmtree(path.rename(path.with_name(f"removed-{uuid.uuid4().hex}")))
    else:
        path.unlink(missing_ok=True)
