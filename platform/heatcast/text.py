"""Reads the text files that users write, however their editor saved them."""

import codecs

from heatcast.errors import UserError
from heatcast.runtime import storage

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(uri: str, limit_bytes: int) -> str:
    uri = storage.absolute(uri)
    try:
        with storage.filesystem(uri).open(uri, "rb") as file:
            content: bytes = file.read(limit_bytes + 1)
    except FileNotFoundError as error:
        raise UserError(f"No such file: {uri}. Check the path.") from error
    except OSError as error:
        raise UserError(f"Cannot read {uri}: {error}. Check the path and your access to it.") from error
    if len(content) > limit_bytes:
        raise UserError(f"{uri} is larger than the limit of {limit_bytes / 1e6:g} MB for such a file.")
    unmarked = "utf-16-be" if content[:1] == b"\0" else "utf-16-le" if content[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), unmarked)
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UserError(
            f"{uri}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
        ) from error
