"""Puts results in the folder that the user named. It replaces only what heatcast wrote there before.

The folder's manifest has an entry for each result: its `source`, its `files`, and the `digests` of a plain file.
A Zarr store's chunks are too many to list, so the entry names the `arrays` that they belong to.
"""

import hashlib
import os
import re
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.locks import exclusive_everywhere

RESULT_NAMES = (
    *("forecast.zarr", "scores.csv", "comparisons.csv", "diagnostics.zarr", "report.html", "extremes.zarr"),
    *("report.csv", "report-maps.nc", "station_scores.csv", "correction.csv"),
    *("districts.csv", "districts.geojson", "places.csv", "people.csv", "bulletin.html", "alerts.atom"),
    *(
        "products.nc",
        "warnings.geojson",
        "unknown.geojson",
        "warnings.csv",
        "regions.csv",
        "cities.csv",
        "alerts",
    ),
)

_MANIFEST = ".heatcast.json"
# Without these a store does not open, so they are written last and removed first.
_STORE_ROOT_FILES = ("/.zmetadata", "/.zattrs", "/.zgroup", "/zarr.json")
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db")
_CHUNK = re.compile(r"(?P<array>/.+?)(/c)?/\d+([./]\d+)*")  # /t2m/0.3.1 or /t2m/c/0/3/1
_COPIES_AT_ONCE = 16

ManifestRecord = Mapping[str, Any]


def _sizes(uri: str) -> dict[str, int]:
    """The size of each file, by its path below the URI. A plain file has the one path ''."""
    root, files = storage.filesystem(uri)._strip_protocol(uri), storage.files_in(uri)
    return {
        path.removeprefix(root): info["size"]
        for path, info in files.items()
        if not path.endswith(_DESKTOP_LITTER)
    }


def _digest(uri: str) -> str:
    with storage.filesystem(uri).open(uri, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _array_of(file: str) -> str | None:
    """The array that a chunk belongs to, and None for any other file."""
    match = _CHUNK.fullmatch(file)
    return match["array"] if match else None


def _manifest(out: str) -> dict[str, Any]:
    try:
        return dict(storage.read_json(f"{out}/{_MANIFEST}"))
    except (FileNotFoundError, ValueError):
        return {}


def has_results(out: str) -> bool:
    return bool(_manifest(out))


def _entry(source: str, files: Collection[str]) -> ManifestRecord:
    return {
        "source": source,
        "files": sorted(file for file in files if not _array_of(file)),
        "arrays": sorted({array for file in files if (array := _array_of(file))}),
        "digests": [_digest(source)] if "" in files else [],
    }


def _foreign(target: str, entry: ManifestRecord) -> str | None:
    """The first file at the target that heatcast did not write, if there is one."""
    files, arrays = set(entry.get("files", ())), set(entry.get("arrays", ()))
    for file in _sizes(target):
        is_known = file in files or _array_of(file) in arrays
        if not is_known or (file == "" and _digest(target) not in entry["digests"]):
            return target + file
    return None


def check_out(out: str, names: Collection[str]) -> None:
    """Refuses a folder in which publishing these names would destroy something of the user's."""
    storage.check_writable(out)
    manifest = _manifest(out)
    for name in names:
        if path := _foreign(f"{out}/{name}", manifest.get(name, {})):
            raise UserError(
                f"{path} was not written by heatcast, or was changed since, and is in the way. Move it, "
                "or choose another --out."
            )


def _remove(target: str) -> None:
    if storage.filesystem(target).isdir(target):
        for file in _STORE_ROOT_FILES:
            storage.remove(target + file)
    storage.remove(target)


def _place(source: str, target: str, *, is_chunk: bool) -> None:
    """Copies one file, or links a chunk where the file system allows it.

    Zarr replaces a chunk by renaming a new file over it, so an edit of the published store cannot reach the stage.
    """
    if storage.is_remote(source) and storage.filesystem(source) is storage.filesystem(target):
        storage.filesystem(source).cp_file(source, target)  # within the cloud
        return
    if is_chunk and not storage.is_remote(source) and not storage.is_remote(target):
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # another file system, or one without links
            os.link(source, target)
            return
    storage.copy(source, target)


def _place_store(source: str, target: str, files: Collection[str]) -> None:
    def place(file: str) -> None:
        _place(source + file, target + file, is_chunk=_array_of(file) is not None)

    _remove(target)
    if not storage.is_remote(target):
        Path(target).mkdir(parents=True)  # a folder of alerts may be empty
    with ThreadPoolExecutor(_COPIES_AT_ONCE) as threads:
        list(threads.map(place, [file for file in files if file not in _STORE_ROOT_FILES]))
    for file in _STORE_ROOT_FILES:
        if file in files:
            place(file)


def _publish_one(out: str, name: str, source: str, manifest: dict[str, Any]) -> None:
    target, sizes = f"{out}/{name}", _sizes(source)
    entry, before = _entry(source, sizes), manifest.get(name, {})
    if before == entry and _sizes(target) == sizes:
        return
    # Both versions are on record during the copy, so that a run killed now can clean up.
    manifest[name] = {
        key: sorted({*entry[key], *before.get(key, ())}) for key in ("files", "arrays", "digests")
    }
    storage.write_json(f"{out}/{_MANIFEST}", manifest)
    if "" in sizes:
        partial = f"{out}/.{name}.partial"
        _place(source, partial, is_chunk=False)
        storage.filesystem(out).mv(partial, target)
    else:
        _place_store(source, target, sizes)
    manifest[name] = entry
    storage.write_json(f"{out}/{_MANIFEST}", manifest)


def publish(out: str, outputs: Mapping[str, str], outdated: Collection[str] = ()) -> None:
    """`outputs` gives the URI to publish under each name. The `outdated` names of an earlier run are removed."""
    with exclusive_everywhere(fingerprint("out", out), "publish"):
        check_out(out, outputs)
        manifest = _manifest(out)
        for name in outdated:
            is_left_over = name in manifest and name not in outputs
            if is_left_over and not _foreign(f"{out}/{name}", manifest[name]):
                _remove(f"{out}/{name}")
        for name, source in outputs.items():
            _publish_one(out, name, source, manifest)
