"""Lets a home or a storage be moved or copied.

Stored JSON names a stage from the storage's root, as `$STORAGE/forecast/KEY`. Earlier releases wrote the whole path,
and keys are hashes of whole paths. So a storage remembers where it first was, and both are read as if it were there.
"""

import json
import re
from functools import lru_cache
from typing import Any
from urllib.parse import quote

from pydantic_core import to_json

from heatcast import config
from heatcast.runtime import storage
from heatcast.runtime.result_versions import RESULT_VERSIONS
from heatcast.runtime.settings import Settings

_ROOT = "$STORAGE"
_STAGE = rf"/(?:{'|'.join(RESULT_VERSIONS)})/[0-9a-f]{{16}}\b"
_ORIGIN_FILE = "origin.json"


def _root_holding(uri: str) -> str:
    in_stage = re.match(f"(.*){_STAGE}", uri)
    return in_stage[1] if in_stage else Settings().storage_root


@lru_cache(maxsize=16)
def _first_root(root: str) -> str:
    try:
        return str(storage.read_json(f"{root}/{_ORIGIN_FILE}")["root"])
    except (FileNotFoundError, NotADirectoryError):
        return _root_in_catalogue(root) or root


def _root_in_catalogue(root: str) -> str | None:
    """Earlier releases kept no origin, but their catalogue shows it."""
    names = [name for name in storage.names_in(f"{root}/catalogue") if name.endswith(".json")]
    text = storage.read_bytes(f"{root}/catalogue/{names[0]}").decode(errors="replace") if names else ""
    whole_path = re.search(f'"products_uri": "([^"$][^"]*){_STAGE}', text)
    return json.loads(f'"{whole_path[1]}"') if whole_path else None


def keep_origin() -> None:
    """Call this before a stage is made."""
    root = Settings().storage_root
    if not storage.exists(f"{root}/{_ORIGIN_FILE}"):
        storage.write_json(f"{root}/{_ORIGIN_FILE}", {"root": _first_root(root)})


def _opening(text: str) -> str:
    """How a JSON string that begins with this text begins."""
    return to_json(text).decode().removesuffix('"')


def _openings(folder: str) -> tuple[str, str]:
    """As a path, and as MLflow writes it."""
    return _opening(folder), _opening(f"file://{quote(folder)}")


def _with_root(text: str, old: str, new: str) -> str:
    return re.sub(f"{re.escape(_opening(old))}(?={_STAGE})", lambda _: _opening(new), text)


def portable(value: object, uri: str) -> str:
    """As JSON that is to be stored at this URI."""
    return _with_root(to_json(value, indent=1).decode(), _root_holding(uri), _ROOT)


def located(text: str, uri: str) -> str:
    """JSON that was stored at this URI, with the paths that its stages have now."""
    root = _root_holding(uri)
    if not re.search(_STAGE, text):
        return text
    return _with_root(_with_root(text, _first_root(root), root), _ROOT, root)


def lasting_fingerprint(*parts: object) -> str:
    """A fingerprint of values that hold paths, which a move does not change."""
    root, text = Settings().storage_root, to_json(parts).decode()
    home = root.removesuffix("/stages")  # which has MLflow's files beside its stages
    if not any(opening in text for opening in _openings(home)) or (first_root := _first_root(root)) == root:
        return config.fingerprint(*parts)
    now, first = (
        (home, first_root.removesuffix("/stages")) if first_root.endswith("/stages") else (root, first_root)
    )
    for opening, first_opening in zip(_openings(now), _openings(first), strict=True):
        text = re.sub(f'{re.escape(opening)}(?=[/"])', first_opening.replace("\\", "\\\\"), text)
    return config.fingerprint(*json.loads(text))


def read_record(uri: str) -> dict[str, Any]:
    """A JSON object that names stages."""
    return dict(json.loads(located(storage.read_bytes(uri).decode(), uri)))


def write_record(uri: str, value: object) -> None:
    storage.write_bytes(uri, portable(value, uri).encode())
