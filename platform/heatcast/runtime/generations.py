"""Changes to an object in a bucket that happen only if nobody else has changed it.

The bucket numbers each version of an object: its generation. gcsfs has no calls that take one as a condition.
"""

import json
import uuid
from contextlib import suppress

from heatcast.runtime import storage

ABSENT = 0  # the generation of an object that does not exist


def read(uri: str) -> tuple[bytes, int]:
    """An object's generation, and its content then or later."""
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    try:
        generation = int(fs.call("GET", "b/{}/o/{}", bucket, key, json_out=True)["generation"])
        return storage.read_bytes(uri), generation
    except FileNotFoundError:
        return b"", ABSENT


def write_if(uri: str, content: bytes, generation: int) -> int | None:
    """Replace this generation and return the new one, or return None if the object has another."""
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


def remove_if(uri: str, generation: int) -> None:
    fs = storage.filesystem(uri)
    bucket, key, _ = fs.split_path(uri)
    if read(uri)[1] == generation:  # fake-gcs-server ignores the condition on a delete
        with suppress(FileExistsError, FileNotFoundError):
            fs.call("DELETE", "b/{}/o/{}", bucket, key, ifGenerationMatch=str(generation))
