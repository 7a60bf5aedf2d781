"""The HTTP client for feeds and downloads: a few requests at a time, patiently, and never for ever."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import closing, contextmanager
from typing import Self, TypeVar

import httpx
import tenacity

from heatcast import __version__
from heatcast.errors import UserError
from heatcast.runtime.settings import without_password

Result = TypeVar("Result")

CONNECTIONS = 8  # ECMWF allows 500 for all its users together
TRIES = 6
FIRST_WAIT_SECONDS = 0.5  # it doubles with each try
# A request's deadline is the first, and moves on with each byte at the second.
PATIENCE_SECONDS, LEAST_BYTES_A_SECOND = 60.0, 10_000
_LONGEST_WAIT_SECONDS = 60.0
_ABSENT = (403, 404, 410)  # a bucket that cannot be listed answers 403


class AbsentError(UserError):
    pass


class PassingError(UserError):
    """Another try may go better."""


class TooSlowError(PassingError):
    def __init__(self) -> None:
        super().__init__(
            f"the host is too slow: it sends less than {LEAST_BYTES_A_SECOND // 1000} kB a second"
        )


def with_retries(attempt: Callable[[], Result]) -> Result:
    """The last PassingError is raised."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(PassingError),
        stop=tenacity.stop_after_attempt(TRIES),
        wait=tenacity.wait_exponential(FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)
        + tenacity.wait_random(0, FIRST_WAIT_SECONDS),
        reraise=True,
    )
    return retrying(attempt)


def body_of(response: httpx.Response) -> Iterator[bytes]:
    deadline = time.monotonic() + PATIENCE_SECONDS
    for part in response.iter_bytes():
        now = time.monotonic()
        if now > deadline:
            raise TooSlowError
        deadline = min(deadline + len(part) / LEAST_BYTES_A_SECOND, now + PATIENCE_SECONDS)
        yield part


class WebClient:
    def __init__(self, seconds_between_requests: float = 0.0) -> None:
        """A host that limits the rate redirects those who pass it to a page that says so, which is not followed."""
        self._gap_seconds, self._next_request_at, self._lock = seconds_between_requests, 0.0, threading.Lock()
        self._client = httpx.Client(
            headers={"User-Agent": f"heatcast/{__version__}", "Accept-Encoding": "identity"},
            timeout=PATIENCE_SECONDS,
            limits=httpx.Limits(max_connections=2 * CONNECTIONS),
            follow_redirects=not seconds_between_requests,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    @contextmanager
    def response(self, url: str, headers: Mapping[str, str]) -> Iterator[httpx.Response]:
        """One try. Its status is 200 or 206, or 416 for a range beyond the file. Read it with `body_of`."""
        self._wait_for_turn()
        try:
            with closing(self._begun(self._client.build_request("GET", url, headers=headers))) as response:
                self._check_status(response, without_password(url))
                yield response
        except httpx.HTTPError as error:
            raise PassingError(
                f"the connection failed or was cut off ({type(error).__name__}: {error})"
            ) from error

    def _begun(self, request: httpx.Request) -> httpx.Response:
        """The client's timeout is for each byte, so headers that trickle are waited for from another thread."""
        answer: Future[httpx.Response] = Future()

        def send() -> None:
            try:
                answer.set_result(self._client.send(request, stream=True))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=send, daemon=True).start()
        try:
            return answer.result(PATIENCE_SECONDS)
        except TimeoutError:
            answer.add_done_callback(lambda late: None if late.exception() else late.result().close())
            raise TooSlowError from None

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

    def _check_status(self, response: httpx.Response, url: str) -> None:
        status = response.status_code
        if status in _ABSENT:
            raise AbsentError(f"{url} is not there (status {status}).")
        if status in (302, 408, 429) or status >= 500:
            self._hold_back(response.headers.get("Retry-After", ""))
            raise PassingError(f"the host answers with status {status}")
        if status not in (200, 206, 416):
            raise UserError(f"{url} answers with status {status}.")
