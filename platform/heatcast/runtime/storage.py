"""Files on a local disk or in a bucket, and files on the web, behind the same few calls."""

import atexit
import json
import os
import shutil
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import fsspec
from pydantic_core import to_json

from heatcast.errors import UserError
from heatcast.runtime import remotes
from heatcast.runtime.settings import without_password


def is_remote(uri: str) -> bool:
    return "://" in uri and not uri.startswith("file://")


def absolute(uri: str | os.PathLike[str]) -> str:
    text = os.fspath(uri)
    if is_remote(text):
        return text.rstrip("/")
    return str(Path(text.removeprefix("file://")).expanduser().absolute())


def is_web(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def filesystem(uri: str) -> fsspec.AbstractFileSystem:
    if is_remote(uri):
        return remotes.filesystem_class(uri)(**remotes.options(uri))
    return fsspec.filesystem("file", auto_mkdir=True)


@cache
def _close_at_exit(bucket: Any) -> None:
    """Zarr's session lives on Zarr's event loop. gcsfs would close it on another one, with a traceback."""

    def close() -> None:
        with suppress(
            ImportError, AttributeError
        ):  # the names are private, and only that traceback is at stake
            from zarr.core.sync import sync

            sync(bucket._session.close(), timeout=5)

    atexit.register(close)


def zarr_store(uri: str, *, read_only: bool = True) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if is_remote(uri):
        fs = remotes.filesystem_class(uri)(asynchronous=True, **remotes.options(uri))
        store = FsspecStore(fs, read_only=read_only, path=fs._strip_protocol(uri))
        if remotes.service_of(uri) == "gcs":
            _close_at_exit(fs)
        return store
    return LocalStore(uri, read_only=read_only)


def exists(uri: str) -> bool:
    return bool(filesystem(uri).exists(uri))


def _nearest_existing(folder: str) -> Path:
    return next(path for path in (Path(folder), *Path(folder).parents) if path.exists())


def is_writable(folder: str) -> bool:
    """Whether a local folder can be written to, or made."""
    existing = _nearest_existing(folder)
    return existing.is_dir() and os.access(existing, os.W_OK)


def check_writable(folder: str) -> None:
    """A bucket's permissions show only when something is written to it."""
    if is_web(folder):
        raise UserError(f"Cannot write to {without_password(folder)}. Choose a folder, gs:// or s3://.")
    if is_remote(folder):
        return
    if not is_writable(folder):
        existing = _nearest_existing(folder)
        raise UserError(
            f"Cannot write to {folder}: {existing} is {'read-only' if existing.is_dir() else 'a file'}. "
            "Choose another folder."
        )


def names_in(uri: str) -> list[str]:
    """The names of a folder's entries; none if it does not exist."""
    try:
        entries = filesystem(uri).ls(uri, detail=False)
    except FileNotFoundError:
        return []
    return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries)


def files_in(uri: str) -> dict[str, dict[str, Any]]:
    """What is known of each file at or below a URI, by its path. Some S3 servers list an emptied folder too."""
    entries = filesystem(uri).find(uri, detail=True)
    return {path: info for path, info in entries.items() if info["type"] != "directory"}


def read_bytes(uri: str) -> bytes:
    return bytes(filesystem(uri).cat_file(uri))


def write_bytes(uri: str, content: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    if is_remote(uri):
        filesystem(uri).pipe_file(uri, content)
        return
    path = Path(uri)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_json(uri: str) -> Any:
    return json.loads(read_bytes(uri))


def write_json(uri: str, value: object) -> None:
    write_bytes(uri, to_json(value, indent=1))


def remove(uri: str) -> None:
    if not is_remote(uri):
        path = Path(uri)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    elif exists(uri):
        filesystem(uri).rm(uri, recursive=True)


def copy(source: str, target: str) -> None:
    """Copy a file or a folder, between any two places."""
    fs = filesystem(source)
    root = fs._strip_protocol(source)
    for path in files_in(source):
        with fs.open(path) as reader, filesystem(target).open(target + path[len(root) :], "wb") as writer:
            shutil.copyfileobj(reader, writer, 1 << 23)
