"""Who may use the console, the Dagster UI and its reports. Every request and web socket passes here first."""

import base64
import contextlib
import hmac
import ipaddress
import secrets
import socket
import time
from dataclasses import dataclass
from urllib.parse import SplitResult, quote, urlencode, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

TOKEN_PARAMETER = "token"
_PAUSE_AFTER_WRONG_PASSWORD_S = 1
_MOST_GUESSING_ADDRESSES = 100  # in one such pause, since one machine can have many
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


@dataclass(frozen=True)
class Access:
    secret: str
    is_token: bool  # made at random, and not a password that somebody chose
    names: frozenset[str] = frozenset()  # by which it may be opened, besides those of `is_own_host`
    # A browser is sent here from `localhost`, so that its cookie holds for the links that lead here.
    localhost_as: str | None = None

    def is_own_host(self, host: str | None) -> bool:
        """In DNS rebinding, another site's name is made to point here. So only names that nobody else controls will do."""
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(host or ""))
        machine = socket.gethostname().lower()
        return host in {"localhost", machine, f"{machine}.local", *self.names}


class AccessGuard:
    """Whoever shows the secret gets a cookie in its place, which holds until this process ends."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access
        self._pass = secrets.token_urlsafe()
        self._wrong_at: dict[str, float] = {}  # by client

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        if self._access.localhost_as and _host_of(request).hostname == "localhost" and is_opened_as_page(request):
            await RedirectResponse(request.url.replace(hostname=self._access.localhost_as))(scope, receive, send)
            return
        has_pass = any(_is_same(value.encode(), self._pass) for value in request.cookies.values())
        refusal = self._refusal_of_origin(request) or (None if has_pass else self._refusal_of_secret(request))

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                if not (refusal or has_pass):
                    headers.append("Set-Cookie", self._cookie(request))
            await send(message)

        answer: ASGIApp = self._app
        if refusal:
            answer = WebSocketClose() if scope["type"] == "websocket" else refusal
        elif TOKEN_PARAMETER in request.query_params and is_opened_as_page(request):
            answer = _redirect_without_token(request)
        await answer(scope, receive, send_with_headers)

    def _cookie(self, request: HTTPConnection) -> str:
        """A browser shares a host's cookies among its ports, so the name keeps two servers apart."""
        port = _host_of(request).netloc.rpartition(":")[2]
        return f"nosgate-{port if port.isdecimal() else 'default'}={self._pass}; Path=/; HttpOnly; SameSite=Lax"

    def _refusal_of_origin(self, request: HTTPConnection) -> Response | None:
        headers, host = request.headers, _host_of(request)
        if not self._access.is_own_host(host.hostname):
            advice = "Open it by its address. The console takes other names with --allow-name."
            return refusal_of(request, 403, f"nosgate does not answer to that host name. {advice}")
        # A browser adds the cookie to what pages on other ports ask for too, but it says where a request comes from.
        is_own_origin = "origin" not in headers or _split(headers["origin"]).netloc == host.netloc
        is_own_site = headers.get("sec-fetch-site", "none") in ("same-origin", "none")
        if (is_own_origin and is_own_site) or is_opened_as_page(request):
            return None
        return refusal_of(request, 403, "nosgate answers only its own page.")

    def _refusal_of_secret(self, request: HTTPConnection) -> Response | None:
        """After a wrong password, that address is not heard for a moment. A token is too long to be guessed."""
        now, client = time.monotonic(), request.client.host if request.client else ""
        self._wrong_at = {each: at for each, at in self._wrong_at.items() if now - at < _PAUSE_AFTER_WRONG_PASSWORD_S}
        given = _secrets_in(request)
        if given and (client in self._wrong_at or len(self._wrong_at) >= _MOST_GUESSING_ADDRESSES):
            return refusal_of(request, 429, "A wrong password was just given. Try again in a moment.")
        if any(_is_same(each, self._access.secret) for each in given):
            return None
        if self._access.is_token:
            message = "Open the whole address that nosgate printed when it last started, with its token."
            return refusal_of(request, 401, message, {"WWW-Authenticate": 'Bearer realm="nosgate"'})
        if given:
            self._wrong_at[client] = now
        message = "Log in with any user name, and the password that NOSGATE_CONSOLE_PASSWORD was set to."
        return refusal_of(request, 401, message, {"WWW-Authenticate": 'Basic realm="nosgate", charset="UTF-8"'})


def is_opened_as_page(request: HTTPConnection) -> bool:
    """As by a link or the address bar, and not by a script."""
    headers = request.headers
    is_navigation = headers.get("sec-fetch-mode", "navigate") == "navigate" and "origin" not in headers
    return request.scope.get("method") == "GET" and is_navigation and "text/html" in headers.get("accept", "")


def refusal_of(request: HTTPConnection, status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    if is_opened_as_page(request):
        return PlainTextResponse(message, status, headers)
    return JSONResponse({"error": message}, status, headers)


def _redirect_without_token(request: HTTPConnection) -> Response:
    """So that it is in no page's address, and thus in no bookmark or Referer. It is relative for a proxy's sake."""
    rest = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != TOKEN_PARAMETER])
    return RedirectResponse(f"./{quote(request.scope['path'].rpartition('/')[2])}{rest and '?'}{rest}", 303)


def _secrets_in(request: HTTPConnection) -> list[bytes]:
    given = [request.query_params[TOKEN_PARAMETER].encode()] if TOKEN_PARAMETER in request.query_params else []
    if authorization := request.headers.get("authorization"):
        scheme, _, value = authorization.encode("latin-1").partition(b" ")
        with contextlib.suppress(ValueError):
            given.append(base64.b64decode(value).partition(b":")[2] if scheme.lower() == b"basic" else value)
    return given


def _is_same(given: bytes, secret: str) -> bool:
    return hmac.compare_digest(given, secret.encode(errors="surrogateescape"))


def _host_of(request: HTTPConnection) -> SplitResult:
    return _split(f"//{request.headers.get('host', '')}")


def _split(address: str) -> SplitResult:
    try:
        return urlsplit(address.lower())
    except ValueError:
        return urlsplit("")
