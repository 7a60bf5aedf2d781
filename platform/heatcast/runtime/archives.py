"""Unpacks a zip, within limits."""

import shutil
import zipfile
from pathlib import Path

from heatcast.errors import UserError
from heatcast.runtime import storage

_MAX_ZIP_EXPANSION = 200
_MAX_ZIP_MEMBERS = 10_000


def unzip(uri: str, folder: Path) -> None:
    """Into a new folder, whose parent exists."""
    fs = storage.filesystem(uri)
    with fs.open(uri) as file, zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        allowed = min(max(_MAX_ZIP_EXPANSION * fs.size(uri), 1 << 26), shutil.disk_usage(folder.parent).free)
        if size > allowed or len(members) > _MAX_ZIP_MEMBERS:
            raise UserError(
                f"{uri} expands to {size / 1e9:.3g} GB in {len(members)} files, beyond the limit for a zip "
                f"({_MAX_ZIP_EXPANSION} times its size, {_MAX_ZIP_MEMBERS} files, or the free disk). "
                "Unpack it yourself if you trust it."
            )
        folder.mkdir()
        archive.extractall(
            folder, [member for member in members if not member.filename.startswith("__MACOSX")]
        )
