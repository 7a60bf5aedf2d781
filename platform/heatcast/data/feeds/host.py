"""Asks a feed's host for files and byte ranges."""

import re
from collections.abc import Callable
from urllib.parse import urlsplit

from heatcast.data.feeds.indexes import Extent
from heatcast.errors import UserError
from heatcast.runtime.settings import without_password
from heatcast.runtime.web import TRIES, PassingError, Result, WebClient, body_of, with_retries

# NOMADS bars whoever asks more than 120 times a minute.
_SECONDS_BETWEEN_REQUESTS = {"nomads.ncep.noaa.gov": 0.6}


class Host(WebClient):
    def __init__(self, root: str) -> None:
        parts = urlsplit(root)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise UserError(
                f"HEATCAST_FEED_ROOT must begin with http:// or https://, not '{without_password(root)}'."
            )
        super().__init__(_SECONDS_BETWEEN_REQUESTS.get(parts.hostname, 0.0))
        self.root = root

    def url(self, path: str) -> str:
        """As messages show it."""
        return without_password(f"{self.root}/{path}")

    def get(
        self, path: str, most_bytes: int, check: Callable[[bytes], Result], extent: Extent | None = None
    ) -> Result:
        """What `check` makes of a file, or of a part of it. It may raise PassingError to have it fetched again."""
        try:
            return with_retries(lambda: check(self.get_once(path, most_bytes, extent)))
        except PassingError as error:
            raise UserError(
                f"Cannot fetch {self.url(path)}: {error}, after {TRIES} tries. What has arrived is kept, so run the "
                "command again later, or set HEATCAST_FEED_ROOT to another host."
            ) from error

    def get_once(self, path: str, most_bytes: int, extent: Extent | None) -> bytes:
        headers = {}
        if extent:
            last = "" if extent.length is None else extent.offset + extent.length - 1
            headers["Range"] = f"bytes={extent.offset}-{last}"
        with self.response(f"{self.root}/{path}", headers) as response:
            if response.status_code == 416:
                raise PassingError("its index names a range beyond the end of the file")
            answered = re.match(r"bytes ([0-9]{1,15})-", response.headers.get("Content-Range", ""))
            if extent and (response.status_code != 206 or not answered or int(answered[1]) != extent.offset):
                raise PassingError("the host sends another range of bytes than was asked for")
            content = bytearray()
            for part in body_of(response):
                content += part
                if len(content) > most_bytes:
                    raise UserError(f"{self.url(path)} sends more than the limit of {most_bytes:,} bytes.")
        return bytes(content)
