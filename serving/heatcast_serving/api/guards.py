"""What every request passes first: the token, the body limit, and the counters."""

import hmac
import time
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from heatcast.errors import UserError
from heatcast.runtime.settings import Settings

MAX_BODY_BYTES = 1_000_000
_SHORTEST_TOKEN = 16
_TOO_LARGE = f"The body is larger than the limit of {MAX_BODY_BYTES:,} bytes."
_LOOPBACK_NAMES = ("localhost", "::1")
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
]


def configured_token() -> str | None:
    token = Settings().api_token
    return token.get_secret_value() if token else None


def require_token(why: str) -> None:
    if len(configured_token() or "") < _SHORTEST_TOKEN:
        raise UserError(f"{why} Set HEATCAST_API_TOKEN to a secret of at least {_SHORTEST_TOKEN} characters.")


def _names_loopback(host_header: str) -> bool:
    try:
        host = urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        return False
    return host in _LOOPBACK_NAMES or (host.startswith("127.") and host.replace(".", "").isdecimal())


class Guards:
    def __init__(self, app: ASGIApp, token: str | None, registry: CollectorRegistry) -> None:
        self._app, self._token = app, token
        self._requests = Counter(
            "heatcast_requests", "Requests answered", ["route", "status"], registry=registry
        )
        self._seconds = Histogram("heatcast_request_seconds", "Time to answer", ["route"], registry=registry)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        is_public = scope["path"] in ("/", "/health") or scope["path"].startswith("/static/")
        if self._token is None and not _names_loopback(headers.get("host", "")):
            # Or a page from elsewhere could reach this one, by a name that it points at 127.0.0.1.
            return JSONResponse({"detail": "Without a token, only localhost is served."}, 403)
        if (
            self._token
            and not is_public
            and not hmac.compare_digest(
                headers.get("authorization", "").encode(), f"Bearer {self._token}".encode()
            )
        ):
            return JSONResponse(
                {"detail": "Send the token as 'Authorization: Bearer TOKEN'."},
                401,
                {"WWW-Authenticate": "Bearer"},
            )
        if (length := headers.get("content-length", "0")).isdecimal() and int(length[:18]) > MAX_BODY_BYTES:
            return JSONResponse({"detail": _TOO_LARGE}, 413)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        began, received, status = time.perf_counter(), 0, 500

        async def limited() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        async def marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, message["headers"] = message["status"], [*message.get("headers", ()), *_HEADERS]
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(scope, limited, marked)
        finally:
            route = getattr(scope.get("route"), "path", "other")  # the pattern, so that labels stay few
            self._requests.labels(route, status).inc()
            self._seconds.labels(route).observe(time.perf_counter() - began)
