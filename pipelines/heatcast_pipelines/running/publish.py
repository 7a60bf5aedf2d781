"""Copies results to the folder that the user named. It replaces only what heatcast wrote there before."""

import hashlib
from collections.abc import Collection, Mapping
from typing import Any

from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.locks import exclusive_everywhere

RESULT_NAMES = (
    *("forecast.zarr", "scores.csv", "comparisons.csv", "diagnostics.zarr", "report.html", "extremes.zarr"),
    *("products.nc", "warnings.geojson", "warnings.csv", "regions.csv"),
)

_MANIFEST = ".heatcast.json"
_STORE_ROOT_FILES = (".zattrs", ".zgroup", ".zmetadata")  # without these a store does not open
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db")


def _files(uri: str) -> list[str]:
    """Relative to the URI; a plain file has the one name ''."""
    fs = storage.filesystem(uri)
    root = fs._strip_protocol(uri)
    return [path[len(root) :] for path in fs.find(uri) if not path.endswith(_DESKTOP_LITTER)]


def _digest(uri: str) -> str:
    with storage.filesystem(uri).open(uri, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _manifest(out: str) -> dict[str, Any]:
    try:
        return dict(storage.read_json(f"{out}/{_MANIFEST}"))
    except (FileNotFoundError, ValueError):
        return {}


def _foreign(out: str, name: str, entry: Mapping[str, Any]) -> str | None:
    known = set(entry.get("files", ()))
    for file in _files(f"{out}/{name}"):
        if file not in known or (file == "" and _digest(f"{out}/{name}") not in entry["digests"]):
            return f"{out}/{name}{file}"
    return None


def check_out(out: str, names: Collection[str]) -> None:
    if not storage.is_remote(out):
        storage.check_writable(out)
    manifest = _manifest(out)
    for name in names:
        if path := _foreign(out, name, manifest.get(name, {})):
            raise UserError(
                f"{path} was not written by heatcast, or was changed since, and is in the way. Move it, "
                "or choose another --out."
            )


def _remove(out: str, name: str) -> None:
    for file in _STORE_ROOT_FILES if storage.filesystem(out).isdir(f"{out}/{name}") else ():
        storage.remove(f"{out}/{name}/{file}")
    storage.remove(f"{out}/{name}")


def publish(out: str, outputs: Mapping[str, str], outdated: Collection[str] = ()) -> None:
    """`outputs` gives the URI to copy for each name. The `outdated` ones of an earlier run are removed."""
    with exclusive_everywhere(fingerprint("out", out), "publish"):
        check_out(out, outputs)
        manifest = _manifest(out)
        for name in (manifest.keys() & set(outdated)) - outputs.keys():
            if not _foreign(out, name, manifest[name]):
                _remove(out, name)
        for name, source in outputs.items():
            files, before = _files(source), manifest.get(name, {})
            digests = [_digest(source)] if files == [""] else []
            entry = {"source": source, "files": files, "digests": digests}
            if before == entry and _files(f"{out}/{name}") == files:
                continue
            # Both versions are on record during the copy, so that a run killed now can clean up.
            manifest[name] = {
                "files": sorted({*files, *before.get("files", ())}),
                "digests": [*digests, *before.get("digests", ())],
            }
            storage.write_json(f"{out}/{_MANIFEST}", manifest)
            if digests:
                storage.copy(source, f"{out}/.{name}.partial")
                storage.filesystem(out).mv(f"{out}/.{name}.partial", f"{out}/{name}")
            else:
                _remove(out, name)
                for file in sorted(
                    files, key=lambda file: (file[1:] in _STORE_ROOT_FILES, file != "/.zmetadata")
                ):
                    storage.copy(source + file, f"{out}/{name}{file}")
            manifest[name] = entry
            storage.write_json(f"{out}/{_MANIFEST}", manifest)
