"""Files on a local disk or in a gs:// bucket, behind the same few calls."""

import atexit
import json
import os
import shutil
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import fsspec
from pydantic_core import to_json

from heatcast.errors import UserError
from heatcast.runtime.settings import Settings


def is_remote(uri: str) -> bool:
    return "://" in uri and not uri.startswith("file://")


def absolute(uri: str | os.PathLike[str]) -> str:
    text = os.fspath(uri)
    if is_remote(text):
        return text.rstrip("/")
    return str(Path(text.removeprefix("file://")).expanduser().absolute())


def _gcs_token() -> str:
    """Anonymous unless credentials are set up, so that nothing probes for a metadata server."""
    if token := Settings().gcs_token:
        return token
    gcloud = Path(os.environ.get("CLOUDSDK_CONFIG", "~/.config/gcloud")).expanduser()
    configured = (
        "GOOGLE_APPLICATION_CREDENTIALS" in os.environ
        or "KUBERNETES_SERVICE_HOST" in os.environ
        or (gcloud / "application_default_credentials.json").exists()
    )
    return "google_default" if configured and "STORAGE_EMULATOR_HOST" not in os.environ else "anon"


def _options(uri: str) -> dict[str, Any]:
    if not uri.startswith(("gs://", "gcs://")):
        raise UserError(f"Cannot open {uri}: only local paths and gs:// are supported.")
    # Other processes write to the bucket too, so listings must not be cached.
    return {"token": _gcs_token(), "use_listings_cache": False, "requests_timeout": 60}


def filesystem(uri: str) -> fsspec.AbstractFileSystem:
    if is_remote(uri):
        return fsspec.filesystem("gcs", **_options(uri))
    return fsspec.filesystem("file", auto_mkdir=True)


@cache
def _close_at_exit(bucket: Any) -> None:
    """Zarr's session lives on Zarr's event loop. gcsfs would close it on another one, with a traceback."""
    from zarr.core.sync import sync

    atexit.register(lambda: bucket._session and sync(bucket._session.close(), timeout=5))


def zarr_store(uri: str, *, read_only: bool = True) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if is_remote(uri):
        store = FsspecStore.from_url(uri, storage_options=_options(uri), read_only=read_only)
        _close_at_exit(store.fs)
        return store
    return LocalStore(uri, read_only=read_only)


def exists(uri: str) -> bool:
    return bool(filesystem(uri).exists(uri))


def check_writable(folder: str) -> None:
    existing = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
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


def is_passing(error: BaseException) -> bool:
    """Whether this is a busy or unreachable bucket. Once its own retries are spent, gcsfs raises no OSError."""
    from gcsfs.retry import is_retriable

    return bool(is_retriable(error))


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
    for path in fs.find(source):
        with fs.open(path) as reader, filesystem(target).open(target + path[len(root) :], "wb") as writer:
            shutil.copyfileobj(reader, writer, 1 << 23)
