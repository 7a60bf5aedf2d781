"""Asks a feed's host for files and byte ranges: a few at a time, patiently, and never for ever."""

import re
import threading
import time
from collections.abc import Callable
from typing import Self, TypeVar
from urllib.parse import urlsplit

import httpx
import tenacity

from heatcast import __version__
from heatcast.data.feeds.indexes import Extent
from heatcast.errors import UserError
from heatcast.runtime.settings import without_password

Result = TypeVar("Result")

CONNECTIONS = 8  # ECMWF allows 500 for all its users together
TRIES = 6
FIRST_WAIT_SECONDS = 0.5  # it doubles with each try
_LONGEST_WAIT_SECONDS = 60.0
# NOMADS bars whoever asks more than 120 times a minute, and redirects them to a page that says so.
_SECONDS_BETWEEN_REQUESTS = {"nomads.ncep.noaa.gov": 0.6}
_ABSENT = (403, 404, 410)  # a bucket that cannot be listed answers 403


class AbsentError(UserError):
    pass


class PassingError(UserError):
    """Another try may go better."""


class Host:
    def __init__(self, root: str) -> None:
        parts = urlsplit(root)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise UserError(
                f"HEATCAST_FEED_ROOT must begin with http:// or https://, not '{without_password(root)}'."
            )
        self.root = root
        self._gap_seconds = _SECONDS_BETWEEN_REQUESTS.get(parts.hostname, 0.0)
        self._next_request_at, self._lock = 0.0, threading.Lock()
        self._client = httpx.Client(
            headers={"User-Agent": f"heatcast/{__version__}", "Accept-Encoding": "identity"},
            timeout=60,
            limits=httpx.Limits(max_connections=CONNECTIONS),
            follow_redirects=not self._gap_seconds,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def url(self, path: str) -> str:
        """As messages show it."""
        return without_password(f"{self.root}/{path}")

    def get(
        self, path: str, most_bytes: int, check: Callable[[bytes], Result], extent: Extent | None = None
    ) -> Result:
        """What `check` makes of a file, or of a part of it. It may raise PassingError to have it fetched again."""
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(PassingError),
            stop=tenacity.stop_after_attempt(TRIES),
            wait=tenacity.wait_exponential(FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)
            + tenacity.wait_random(0, FIRST_WAIT_SECONDS),
            reraise=True,
        )
        try:
            return retrying(lambda: check(self._get_once(path, most_bytes, extent)))
        except PassingError as error:
            raise UserError(
                f"Cannot fetch {self.url(path)}: {error}, after {TRIES} tries. What has arrived is kept, so run the "
                "command again later, or set HEATCAST_FEED_ROOT to another host."
            ) from error

    def _wait_for_turn(self) -> None:
        with self._lock:
            turn = max(time.monotonic(), self._next_request_at)
            self._next_request_at = turn + self._gap_seconds
        time.sleep(max(0.0, turn - time.monotonic()))

    def _hold_back(self, retry_after: str) -> None:
        """All threads wait for as long as the host asks."""
        seconds = min(float(retry_after), _LONGEST_WAIT_SECONDS) if retry_after.isdecimal() else 0.0
        with self._lock:
            self._next_request_at = max(self._next_request_at, time.monotonic() + seconds)

    def _get_once(self, path: str, most_bytes: int, extent: Extent | None) -> bytes:
        headers = {}
        if extent:
            last = "" if extent.length is None else extent.offset + extent.length - 1
            headers["Range"] = f"bytes={extent.offset}-{last}"
        self._wait_for_turn()
        try:
            with self._client.stream("GET", f"{self.root}/{path}", headers=headers) as response:
                self._check_status(response, path, extent)
                content = bytearray()
                for part in response.iter_bytes():
                    content += part
                    if len(content) > most_bytes:
                        raise UserError(
                            f"{self.url(path)} sends more than the limit of {most_bytes:,} bytes."
                        )
        except httpx.HTTPError as error:
            raise PassingError(
                f"the connection failed or was cut off ({type(error).__name__}: {error})"
            ) from error
        return bytes(content)

    def _check_status(self, response: httpx.Response, path: str, extent: Extent | None) -> None:
        status = response.status_code
        if status in _ABSENT:
            raise AbsentError(f"{self.url(path)} is not there (status {status}).")
        if status in (302, 408, 429) or status >= 500:
            self._hold_back(response.headers.get("Retry-After", ""))
            raise PassingError(f"the host answers with status {status}")
        if status == 416:
            raise PassingError("its index names a range beyond the end of the file")
        if status not in (200, 206):
            raise UserError(f"{self.url(path)} answers with status {status}.")
        answered = re.match(r"bytes ([0-9]{1,15})-", response.headers.get("Content-Range", ""))
        if extent and (status != 206 or not answered or int(answered[1]) != extent.offset):
            raise PassingError("the host sends another range of bytes than was asked for")
