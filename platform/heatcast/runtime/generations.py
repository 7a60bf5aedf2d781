"""Changes to an object in a bucket that happen only if nobody else has changed it.

Google numbers each version of an object: its generation. In S3 the ETag, a digest of the content, serves as one.
Neither gcsfs nor s3fs has calls that take it as a condition.
"""

import json
import uuid
from contextlib import suppress
from http import HTTPStatus
from typing import TypeAlias

from heatcast.runtime import remotes, storage

Generation: TypeAlias = int | str
ABSENT: Generation = 0  # the generation of an object that does not exist

_CONDITION_FAILED = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND)


def read(uri: str) -> tuple[bytes, Generation]:
    """An object's generation, and its content then or later."""
    return _read_s3(uri) if remotes.service_of(uri) == "s3" else _read_gcs(uri)


def write_if(uri: str, content: bytes, generation: Generation) -> Generation | None:
    """Replace this generation and return the new one, or return None if the object has another."""
    write = _write_s3_if if remotes.service_of(uri) == "s3" else _write_gcs_if
    return write(uri, content, generation)


def remove_if(uri: str, generation: Generation) -> None:
    remove = _remove_s3_if if remotes.service_of(uri) == "s3" else _remove_gcs_if
    if read(uri)[1] == generation:  # not every server honours the condition on a delete
        remove(uri, generation)


def _read_gcs(uri: str) -> tuple[bytes, Generation]:
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    try:
        generation = int(fs.call("GET", "b/{}/o/{}", bucket, key, json_out=True)["generation"])
        return storage.read_bytes(uri), generation
    except FileNotFoundError:
        return b"", ABSENT


def _write_gcs_if(uri: str, content: bytes, generation: Generation) -> int | None:
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    boundary = uuid.uuid4().hex
    parts = {"application/json": json.dumps({"name": key}).encode(), "application/octet-stream": content}
    body = b"".join(
        f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + part + b"\r\n"
        for kind, part in parts.items()
    )
    try:
        written = fs.call(
            "POST",
            fs.base.replace("/storage/v1/", "/upload/storage/v1/") + f"b/{bucket}/o",
            uploadType="multipart",
            ifGenerationMatch=str(generation),
            headers={"Content-Type": f"multipart/related; boundary={boundary}"},
            data=body + f"--{boundary}--".encode(),
            json_out=True,
        )
    except FileExistsError:  # gcsfs's word for a condition that failed
        return None
    return int(written["generation"])


def _remove_gcs_if(uri: str, generation: Generation) -> None:
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    with suppress(FileExistsError, FileNotFoundError):
        fs.call("DELETE", "b/{}/o/{}", bucket, key, ifGenerationMatch=str(generation))


def _call_s3(uri: str, method: str, **arguments: object) -> dict[str, str] | None:
    """None if a condition among the arguments failed."""
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    try:
        return dict(fs.call_s3(method, Bucket=bucket, Key=key, **arguments))
    except OSError as error:
        is_bucket_absent = "NoSuchBucket" in str(error.__cause__)
        if remotes.status_of(error) in _CONDITION_FAILED and not is_bucket_absent:
            return None
        raise


def _read_s3(uri: str) -> tuple[bytes, Generation]:
    with suppress(FileNotFoundError):
        if described := _call_s3(uri, "head_object"):
            return storage.read_bytes(uri), described["ETag"]
    return b"", ABSENT


def _write_s3_if(uri: str, content: bytes, generation: Generation) -> Generation | None:
    condition = {"IfNoneMatch": "*"} if generation == ABSENT else {"IfMatch": generation}
    written = _call_s3(uri, "put_object", Body=content, **condition)
    return written["ETag"] if written else None


def _remove_s3_if(uri: str, generation: Generation) -> None:
    _call_s3(uri, "delete_object", IfMatch=generation)
