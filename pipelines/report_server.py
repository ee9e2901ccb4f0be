"""Serve a data folder's reports beside the Dagster UI, since a browser follows no `file:` link from a web page.

`nosgate ui` runs this module as a process, which ends when its standard input is closed.
"""

import contextlib
import socket
import sys
import threading
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from nosgate.store.reports import HOST


def _serve(data: Path, descriptor: int) -> None:
    app = Starlette(
        routes=[Mount("/", StaticFiles(directory=data / "reports"))],
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])],  # against DNS rebinding
    )
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    listener = socket.socket(fileno=descriptor)
    threading.Thread(target=server.run, args=[[listener]], daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        sys.stdin.read()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
