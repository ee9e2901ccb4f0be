"""Who may use the console. Every request passes here first."""

import base64
import contextlib
import hmac
import ipaddress
import socket
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp

from nosgate.pages.shell import content_policy

_PAUSE_AFTER_WRONG_PASSWORD_S = 1
_MOST_GUESSING_ADDRESSES = 100  # in one such pause, since one machine can have many
_MOST_BODY_BYTES = 4096


@dataclass(frozen=True)
class Access:
    password: str | None = None
    names: frozenset[str] = frozenset()  # by which it may be opened, besides those of `is_own_host`

    def is_own_host(self, host: str | None) -> bool:
        """In DNS rebinding, another site's name is made to point here. So only names that nobody else controls will do."""
        with contextlib.suppress(ValueError):
            return ipaddress.ip_address(host or "").is_loopback or self.password is not None
        machine = socket.gethostname().lower()
        return host in {"localhost", *self.names, *((machine, f"{machine}.local") if self.password else ())}


class Guard(BaseHTTPMiddleware):
    def __init__(self, app: ASGIApp, access: Access) -> None:
        super().__init__(app)
        self._access = access
        self._wrong_at: dict[str, float] = {}  # by client
        self._headers = {
            "Content-Security-Policy": f"{content_policy(has_script=True, may_fetch=True)}; frame-ancestors 'none'",
            "X-Content-Type-Options": "nosniff",
            "Cross-Origin-Resource-Policy": "same-origin",
            "Cache-Control": "no-store",
        }

    async def dispatch(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        response = self._refusal(request) or await call_next(request)
        response.headers.update(self._headers)
        return response

    def _refusal(self, request: Request) -> Response | None:
        headers = request.headers
        if not self._access.is_own_host(_parts(f"//{headers.get('host', '')}")[1]):
            return _error(
                403,
                "The console does not answer to that host name. Open it by its address, or start it with --allow-name.",
            )
        if self._access.password and (refusal := self._refusal_of_password(request)):
            return refusal
        if request.method in ("GET", "HEAD"):
            return None
        # A browser says where a request comes from. Without asking first, it also lets no other site send JSON.
        is_own_origin = "origin" not in headers or _parts(headers["origin"])[0] == headers["host"].lower()
        is_json = headers.get("content-type", "").partition(";")[0].strip() == "application/json"
        if not (is_own_origin and is_json and headers.get("sec-fetch-site", "same-origin") == "same-origin"):
            return _error(403, "A change must come from the console's own page, as JSON.")
        length = headers.get("content-length", "")
        if not length.isdecimal() or int(length) > _MOST_BODY_BYTES:
            return _error(413, f"A change needs a Content-Length of at most {_MOST_BODY_BYTES} bytes.")
        return None

    def _refusal_of_password(self, request: Request) -> Response | None:
        """After a wrong password, that address is not heard for a moment. Others are not held up."""
        now, client = time.monotonic(), request.client.host if request.client else ""
        self._wrong_at = {each: at for each, at in self._wrong_at.items() if now - at < _PAUSE_AFTER_WRONG_PASSWORD_S}
        if client in self._wrong_at or len(self._wrong_at) >= _MOST_GUESSING_ADDRESSES:
            return _error(429, "A wrong password was just given. Try again in a moment.")
        if (authorization := request.headers.get("authorization")) is not None:
            password = (self._access.password or "").encode(errors="surrogateescape")
            if hmac.compare_digest(_password_in(authorization), password):
                return None
            self._wrong_at[client] = now
        return _error(
            401, "The console needs its password.", {"WWW-Authenticate": 'Basic realm="nosgate", charset="UTF-8"'}
        )


def _password_in(authorization: str) -> bytes:
    scheme, _, given = authorization.encode("latin-1").partition(b" ")
    with contextlib.suppress(ValueError):
        return base64.b64decode(given).partition(b":")[2] if scheme.lower() == b"basic" else given
    return b""


def _parts(address: str) -> tuple[str | None, str | None]:
    """Its host with the port, and without."""
    try:
        return urlsplit(address).netloc.lower(), urlsplit(address).hostname
    except ValueError:
        return None, None


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"error": message}, status, headers)
