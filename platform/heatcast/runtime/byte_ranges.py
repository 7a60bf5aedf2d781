"""Reads parts of files and writes files piece by piece, on a local disk or in a bucket."""

import uuid
from collections.abc import Iterable, Sequence
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from heatcast.runtime import remotes, storage

_UPLOAD_BYTES = 1 << 24


class ByteRange(NamedTuple):
    uri: str
    start: int = 0
    stop: int | None = None  # None: the end of the file


def _read_local(wanted: ByteRange) -> bytes:
    with Path(wanted.uri.removeprefix("file://")).open("rb") as file:
        file.seek(wanted.start)
        return file.read(-1 if wanted.stop is None else wanted.stop - wanted.start)


def read_ranges(ranges: Sequence[ByteRange]) -> list[bytes]:
    """The content of each range, which is short if its file is. A bucket gets all the requests at once."""
    if not (ranges and storage.is_remote(ranges[0].uri)):
        return [_read_local(wanted) for wanted in ranges]
    uris, starts, stops = (list(column) for column in zip(*ranges, strict=True))
    answers = storage.filesystem(uris[0]).cat_ranges(uris, starts, stops)
    return [_content(answer) for answer in answers]


def _content(answer: bytes | BaseException) -> bytes:
    if not isinstance(answer, BaseException):
        return answer
    if remotes.status_of(answer) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return b""  # the range starts beyond the end of the file
    raise answer


def write_pieces(uri: str, pieces: Iterable[bytes | memoryview]) -> None:
    """Write a file without holding all of it. A reader sees the old content or the new, never a part."""
    if storage.is_remote(uri):
        _upload(uri, pieces)
        return
    path = Path(uri)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(pieces)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _upload(uri: str, pieces: Iterable[bytes | memoryview]) -> None:
    file = storage.filesystem(uri).open(uri, "wb", block_size=_UPLOAD_BYTES)
    try:
        for piece in pieces:
            file.write(piece)
    except BaseException:
        file.closed = True  # closing it would publish what it has so far
        raise
    file.close()


def remove_partial_files(folder: str) -> None:
    """Delete what killed writers left under a folder. A bucket shows no unfinished upload."""
    if not storage.is_remote(folder):
        for path in Path(folder).rglob(".*.partial"):
            path.unlink(missing_ok=True)
