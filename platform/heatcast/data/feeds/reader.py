"""Finds a feed's fields in its indexes, and fetches each once. What has arrived is kept under the home."""

import hashlib
import shutil
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from heatcast.arrays import Array
from heatcast.config import fingerprint
from heatcast.data.feeds.host import Host
from heatcast.data.feeds.indexes import (
    MOST_INDEX_BYTES,
    MOST_MESSAGE_BYTES,
    BadIndexError,
    Extent,
    Key,
    parse_index,
)
from heatcast.data.feeds.messages import Wanted, checked, values_of
from heatcast.data.feeds.parameters import Parameter, parameter_of
from heatcast.data.feeds.providers import Feed
from heatcast.errors import UserError
from heatcast.parallel import in_threads
from heatcast.runtime import copies, storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.web import CONNECTIONS, AbsentError, PassingError
from heatcast.sphere.latlon import LatLonGrid

_CHECKSUM_BYTES = 32
_KEPT_SECONDS = 3 * 24 * 3600  # since a cycle was last used


class Place(NamedTuple):
    path: str
    extent: Extent


def _keep(file: Path, content: bytes) -> None:
    """After its checksum, since GRIB has none and decodes whatever bytes it finds."""
    storage.write_bytes(str(file), hashlib.sha256(content).digest() + content)


def _kept(file: Path) -> bytes:
    stored = file.read_bytes()
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise PassingError(f"its copy in {file.parent} is damaged")
    return content


class Reader:
    def __init__(self, feed: Feed, host: Host) -> None:
        self.feed, self.host = feed, host
        self.problems: list[str] = []  # why indexes could not be read
        self._by_kept_index: set[Wanted] = set()  # located by an index that the host may have replaced since
        self._remove_unused()

    def _remove_unused(self) -> None:
        for folder in (Settings().home / "feeds").glob("*"):
            if time.time() - folder.stat().st_mtime > _KEPT_SECONDS and not copies.is_in_use(folder):
                shutil.rmtree(folder, ignore_errors=True)

    def _file(self, wanted: Wanted, *identity: object) -> Path:
        folder = f"{self.feed.centre}-{wanted.cycle:%Y%m%d%H}-{fingerprint(self.host.root)[:8]}"
        return copies.folder_to_use("feeds", folder) / fingerprint(*identity)

    def _parameter(self, wanted: Wanted) -> Parameter:
        return parameter_of(self.feed.centre, wanted.variable, wanted.window_hours)

    def locate(self, fields: Iterable[Wanted]) -> dict[Wanted, Place]:
        """Those of the fields that the feed has published."""
        by_path: dict[str, list[Wanted]] = {}
        for wanted in fields:
            by_path.setdefault(self.feed.path(wanted.cycle, wanted.step, wanted.member), []).append(wanted)
        places_by_file = in_threads(self._locate_in, list(by_path.items()), "indexes", CONNECTIONS)
        return {wanted: place for places in places_by_file for wanted, place in places.items()}

    def _locate_in(self, item: tuple[str, list[Wanted]], *, is_stale: bool = False) -> dict[Wanted, Place]:
        """An index that lacks something is fetched again, since it may have grown."""
        path, fields = item
        index_path = self.feed.index_path(path)
        file = self._file(fields[0], index_path)

        def places(content: bytes) -> dict[Wanted, Place]:
            index = parse_index(self.feed.centre, content, self.host.url(index_path))
            extents = {wanted: index.get(self._key(wanted)) for wanted in fields}
            return {wanted: Place(path, extent) for wanted, extent in extents.items() if extent}

        with suppress(FileNotFoundError, PassingError, BadIndexError):
            if not is_stale and len(kept := places(_kept(file))) == len(fields):
                file.parent.touch()
                self._by_kept_index.update(kept)
                return kept
        try:
            content = self.host.get(index_path, MOST_INDEX_BYTES, bytes)
            located = places(content)
        except (AbsentError, BadIndexError) as error:
            self.problems.append(str(error))
            return {}
        _keep(file, content)
        return located

    def _key(self, wanted: Wanted) -> Key:
        parameter = self._parameter(wanted)
        member = wanted.member if self.feed.centre == "ecmwf" else 0
        return Key(parameter.name, parameter.level, member or None, wanted.step)

    def download(self, places: Mapping[Wanted, Place]) -> None:
        absent = [item for item in places.items() if not self._file(*item).exists()]
        for _ in in_threads(
            lambda item: self._download(*item), absent, f"fetch {self.feed.name}", CONNECTIONS
        ):
            pass

    def _download(self, wanted: Wanted, place: Place) -> None:
        def keep(message: bytes) -> None:
            checked(message, wanted, self._parameter(wanted))
            _keep(self._file(wanted, place), message)

        extent = self._checked_extent(wanted, place)
        if wanted in self._by_kept_index:
            with suppress(PassingError):
                return keep(self.host.get_once(place.path, MOST_MESSAGE_BYTES, extent))
            moved = self._locate_in((place.path, [wanted]), is_stale=True)
            extent = self._checked_extent(wanted, moved.get(wanted, place))
        return self.host.get(place.path, MOST_MESSAGE_BYTES, keep, extent)

    def _checked_extent(self, wanted: Wanted, place: Place) -> Extent:
        if (place.extent.length or 0) > MOST_MESSAGE_BYTES or place.extent.length == 0:
            raise UserError(
                f"The index of {self.host.url(place.path)} gives {place.extent.length:,} bytes for {wanted}. "
                f"A message must have some, within the limit of {MOST_MESSAGE_BYTES:,}."
            )
        return place.extent

    def read(self, wanted: Wanted, place: Place) -> tuple[LatLonGrid, Array]:
        """A field and its grid. One that is not kept, or was damaged on the disk, is fetched."""
        try:
            return self._decoded(wanted, place)
        except (FileNotFoundError, PassingError):
            self._download(wanted, place)
        try:
            return self._decoded(wanted, place)
        except PassingError as error:
            self._file(wanted, place).unlink()
            raise UserError(f"{self.host.url(place.path)}: {error}. Choose another --start.") from error

    def _decoded(self, wanted: Wanted, place: Place) -> tuple[LatLonGrid, Array]:
        message, parameter = _kept(self._file(wanted, place)), self._parameter(wanted)
        return values_of(message, checked(message, wanted, parameter), wanted, parameter)
