"""`nosgate console`."""

import contextlib
import ipaddress
import os
import secrets
import socket
import sys
from argparse import Namespace

import uvicorn

from nosgate.basics.errors import InputError
from nosgate.cli.common import chosen_site
from nosgate.cli.terminal import print_json, print_warnings, printable
from nosgate.console.app import console_app
from nosgate.console.guard import Access

PASSWORD_VARIABLE = "NOSGATE_CONSOLE_PASSWORD"
_LEAST_PASSWORD_LETTERS = 8


def console(options: Namespace) -> None:
    site, password = chosen_site(options), os.environ.get(PASSWORD_VARIABLE) or None
    if password and len(password) < _LEAST_PASSWORD_LETTERS:
        raise InputError(
            f"{PASSWORD_VARIABLE} needs at least {_LEAST_PASSWORD_LETTERS} characters. Unset it to have one made."
        )
    with _listening(options.host, options.port) as listener:
        host, port = listener.getsockname()[:2]
        is_local = ipaddress.ip_address(host).is_loopback
        # Another name means that something, such as a proxy, lets other machines in.
        made_password = None if password or (is_local and not options.allow_name) else secrets.token_urlsafe(12)
        access = Access(password or made_password, frozenset(name.lower() for name in options.allow_name))
        address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        if options.json:
            print_json({"url": address, "password": made_password})
        else:
            print(f"The console of {printable(site)} is at {address} (Ctrl-C stops it)")
        if made_password and not options.json:
            print(
                f"Log in with any user name and the password {made_password}\nTo choose a lasting one, set {PASSWORD_VARIABLE}."
            )
        if not is_local:
            print_warnings(
                ["The console uses plain HTTP, so others on the way can read the password. An SSH tunnel is safer."]
            )
        sys.stdout.flush()
        config = uvicorn.Config(
            console_app(site, access),
            log_level="error",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        with contextlib.suppress(KeyboardInterrupt):
            uvicorn.Server(config).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another --port or --host.") from None
