"""Fetches large files into the home's cache. One that was cut off goes on from where it stopped."""

import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.errors import UserError
from heatcast.runtime import copies, storage
from heatcast.runtime.locks import exclusive
from heatcast.runtime.settings import without_password
from heatcast.runtime.web import AbsentError, PassingError, TooSlowError, WebClient, body_of, with_retries

_MOST_LISTING_BYTES = 1 << 22


def folder_for(uri: str) -> Path:
    return copies.folder_to_use("downloads", fingerprint(uri))


def local_file(uri: str, version: str = "") -> Path:
    """A local file as it is, and any other as a copy in the cache. Another `version` is fetched anew."""
    if not storage.is_remote(uri):
        if not Path(uri).is_file():
            raise AbsentError(f"{uri} is not there.")
        return Path(uri)
    path = folder_for(uri) / f"file{version}{Path(urlsplit(uri).path).suffix}"
    with exclusive(f"download-{path.parent.name}", without_password(uri)):
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name("partial")
            (_download if storage.is_web(uri) else _copy_from_bucket)(uri, partial)
            partial.replace(path)
    return path


def versions_in(folder: Path) -> list[Path]:
    """The whole copies in a folder of the cache. A file that changes on its host leaves one for each version."""
    return sorted(folder.glob("file*")) if folder.parent.name == "downloads" else []


def forget(uri: str) -> None:
    """Free the room that a file's copy takes."""
    shutil.rmtree(folder_for(uri), ignore_errors=True)


def _copy_from_bucket(uri: str, partial: Path) -> None:
    if not storage.exists(uri):
        raise AbsentError(f"{uri} is not there.")
    storage.copy(uri, str(partial))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _download(url: str, partial: Path) -> None:
    """The tries count anew after any that brought something."""
    with WebClient() as client:
        while True:
            before = _size(partial)
            try:
                return with_retries(lambda: _fetch_the_rest(client, url, partial))
            except PassingError as error:
                if _size(partial) <= before or isinstance(error, TooSlowError):
                    raise UserError(
                        f"Cannot download {without_password(url)} ({error}). What has arrived is kept, "
                        "so run the command again later."
                    ) from error


def _fetch_the_rest(client: WebClient, url: str, partial: Path) -> None:
    """If the file has changed since its first part came, the host sends all of it."""
    version, held, headers = partial.with_name("version"), _size(partial), dict[str, str]()
    if held:
        headers["Range"] = f"bytes={held}-"
        if known := version.exists() and version.read_text():
            headers["If-Range"] = known
    with client.response(url, headers) as response:
        is_the_rest = response.headers.get("Content-Range", "").startswith(f"bytes {held}-")
        if response.status_code != 200 and not is_the_rest:
            partial.unlink(missing_ok=True)
            raise PassingError("the host sends another range of bytes than was asked for")
        if response.status_code == 200:
            held = 0
            version.write_text(response.headers.get("ETag") or response.headers.get("Last-Modified", ""))
        coming = int(response.headers.get("Content-Length", 0))
        if coming > shutil.disk_usage(partial.parent).free:
            raise UserError(
                f"{without_password(url)} needs {coming / 1e9:.1f} GB, more than {partial.parent} has free."
            )
        title = f"{unquote(urlsplit(url).path.rsplit('/', 1)[-1])}, in MB"
        with (
            partial.open("ab" if held else "wb") as file,
            progress.bar(title, (held + coming) // 10**6) as update,
        ):
            for part in body_of(response):
                file.write(part)
                update(file.tell() // 10**6)


def folders_in(uri: str) -> list[str]:
    """What a folder holds. On the web, those are the links one level down on its index page."""
    if not storage.is_web(uri):
        return [f"{uri}/{name}" for name in storage.names_in(uri)]
    page = local_file(f"{uri}/")
    with page.open("rb") as file:
        text = file.read(_MOST_LISTING_BYTES).decode(errors="replace")
    forget(f"{uri}/")
    links = {
        urljoin(f"{uri}/", link).rstrip("/") for link in re.findall(r"""href=["']([^"'?#]+)["']""", text)
    }
    return sorted(link for link in links if link.rpartition("/")[0] == uri)
