"""The import stage: recognises what the user names, and saves each checkpoint in it as a model."""

import hashlib
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import downloads, storage
from heatcast.runtime.archives import unzip
from heatcast.runtime.settings import without_password
from heatcast.runtime.stages import Stage
from heatcast.runtime.web import AbsentError
from heatcast_training.published import dlwp, earth2studio, hens
from heatcast_training.published.package import Package
from heatcast_training.spec import MODEL_FORMAT, Checkpoint

_DEEPEST = 2  # levels of folders that are searched


class _PackageLocation(NamedTuple):
    place: str
    opened: Callable[[str], AbstractContextManager[Package]]
    origin: str  # the place, or the archive that it was unpacked from


def _holds(folder: str, name: str) -> bool:
    with suppress(AbsentError):
        return downloads.local_file(f"{folder}/{name}").exists()
    return False


def _unpacked(uri: str) -> str:
    path = downloads.local_file(uri)
    folder = downloads.folder_for(uri) / "unpacked"
    shutil.rmtree(folder, ignore_errors=True)
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        unzip(str(path), folder)
    except zipfile.BadZipFile as error:
        raise UserError(f"{uri} is truncated, or is not a zip file ({error}). Download it again.") from error
    return str(folder)


def _packages_in(folder: str, depth: int = 0) -> Iterator[_PackageLocation]:
    for reader in (hens, dlwp):
        if _holds(folder, reader.MARK):
            yield _PackageLocation(folder, reader.opened, folder)
            return
    if depth < (1 if storage.is_web(folder) else _DEEPEST):
        with suppress(AbsentError):
            for inner in downloads.folders_in(folder):
                yield from _packages_in(inner, depth + 1)


def _recognised(place: str) -> list[_PackageLocation]:
    if place.startswith(earth2studio.PREFIX):
        return [_PackageLocation(place, earth2studio.opened, place)]
    uri = storage.absolute(place).removesuffix(f"/{dlwp.MARK}").removesuffix(f"/{hens.WEIGHTS}")
    if not storage.is_remote(uri) and not Path(uri).exists():
        raise UserError(f"{uri} is not there.")
    if uri.lower().endswith(".zip"):
        locations = [location._replace(origin=uri) for location in _packages_in(_unpacked(uri))]
    else:
        locations = list(_packages_in(uri))
    if not locations:
        raise UserError(
            f"{without_password(uri)} holds no package that heatcast knows. Give a HENS folder (with {hens.MARK} and "
            f"{hens.WEIGHTS}), a folder of those, NVIDIA's DLWP (with {dlwp.MARK}), or {earth2studio.PREFIX}MODEL."
        )
    return locations


def _with_errors(package: Package, errors: Mapping[str, float]) -> Package:
    if lacking := [name for name in package.moments if not errors.get(name, 0) > 0]:
        raise UserError(f"The file of amplitudes has no positive value for {', '.join(lacking[:8])}.")
    scaled = {name: errors[name] / moments.std for name, moments in package.moments.items()}
    return replace(package, published=package.published.model_copy(update={"errors_48h": scaled}))


def _content_key(package: Package) -> str:
    """The same wherever the files came from."""
    fields = [hashlib.sha256(package.static(name).tobytes()).hexdigest() for name in package.constant_fields]
    return fingerprint(
        package.layout, package.moments, package.published.model_dump(exclude={"origin"}), fields
    )


def _state_of(location: _PackageLocation) -> object:
    """What tells a changed package from one that is imported already. Those on the web are taken to stay the same."""
    if location.place.startswith(earth2studio.PREFIX):
        return earth2studio.Adapter(location.place.removeprefix(earth2studio.PREFIX)).layout()
    if storage.is_web(location.origin):
        return None
    files = storage.filesystem(location.origin).find(location.origin, detail=True)
    return [(name, file["size"], str(file.get("mtime"))) for name, file in sorted(files.items())]


def _imported(location: _PackageLocation, errors: Mapping[str, float], title: str) -> Checkpoint:
    stage = Stage.keyed("imported", MODEL_FORMAT, location.place, _state_of(location), errors)

    def build() -> str:
        with location.opened(location.place) as read:
            published = read.published.model_copy(update={"origin": without_password(location.origin)})
            package = replace(read, published=published)
            package = _with_errors(package, errors) if errors else package
            key = _content_key(package)
            package.save(f"{stage.uri}/model", key)
        return key

    try:
        return Checkpoint(key=stage.run(build, title), uri=f"{stage.uri}/model")
    finally:
        if stage.is_complete:
            downloads.forget(f"{location.place}/{hens.WEIGHTS}")


def import_packages(places: Sequence[str]) -> list[Checkpoint]:
    """A NetCDF file among the places holds the published amplitudes of the perturbations."""
    errors: dict[str, float] = {}
    locations: list[_PackageLocation] = []
    for place in dict.fromkeys(places):
        if place.lower().endswith(".nc"):
            errors |= hens.read_errors(storage.absolute(place))
        else:
            locations += _recognised(place)
    if not locations:
        raise UserError("Name at least one package, beside the file of amplitudes.")
    checkpoints = [
        _imported(location, errors, f"import {number} of {len(locations)}")
        for number, location in enumerate(locations, 1)
    ]
    return list({checkpoint.key: checkpoint for checkpoint in checkpoints}.values())
