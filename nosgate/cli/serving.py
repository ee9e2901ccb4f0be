"""What `nosgate console` and `nosgate ui` share: the secret, the address that is printed, and the web server."""

import os
import secrets
import socket
import sys
from collections.abc import Iterable

import uvicorn
from starlette.types import ASGIApp

from nosgate.basics.errors import InputError
from nosgate.cli.terminal import print_json
from nosgate.present.console.guard import TOKEN_PARAMETER, Access, AccessGuard

PASSWORD_VARIABLE = "NOSGATE_CONSOLE_PASSWORD"
_LEAST_PASSWORD_LETTERS = 8
_TOKEN_BYTES = 16
_LAST_ANSWERS_S = 2  # how long a stop waits for requests that are under way


def chosen_access(names: Iterable[str] = ()) -> Access:
    password = os.environ.get(PASSWORD_VARIABLE)
    if password and len(password) < _LEAST_PASSWORD_LETTERS:
        raise InputError(
            f"{PASSWORD_VARIABLE} needs at least {_LEAST_PASSWORD_LETTERS} characters. Unset it to have a token made."
        )
    return Access(password or secrets.token_hex(_TOKEN_BYTES), not password, frozenset(map(str.lower, names)))


def listening(host: str, port: int, flags: str) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another {flags}.") from None


def announce(what: str, listener: socket.socket, access: Access, as_json: bool) -> None:
    """A password that the user chose is never printed."""
    host, port = listener.getsockname()[:2]
    token = access.secret if access.is_token else None
    address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
    address += f"/?{TOKEN_PARAMETER}={token}" if token else ""
    if as_json:
        print_json({"url": address, "password": token})
    else:
        print(f"{what} is at {address} (Ctrl-C stops it)")
        if not token:
            print(f"Log in with any user name, and the password in {PASSWORD_VARIABLE}.")
    sys.stdout.flush()


def guarded_server(app: ASGIApp, access: Access) -> uvicorn.Server:
    """It logs no request, since an address may hold the token."""
    config = uvicorn.Config(
        AccessGuard(app, access),
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_LAST_ANSWERS_S,
    )
    return uvicorn.Server(config)
