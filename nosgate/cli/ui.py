"""`nosgate ui`: Dagster's pages and the reports, on two ports behind one guard."""

import contextlib
import dataclasses
import signal
import socket
import threading
from argparse import Namespace
from pathlib import Path

from starlette.applications import Starlette
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send

from nosgate.basics.errors import CheckError, InputError
from nosgate.cli.common import given_settings
from nosgate.cli.serving import announce, chosen_access, guarded_server, listening
from nosgate.cli.terminal import print_warnings
from nosgate.pipelines.ui import running_dagster
from nosgate.store.partition import data_folder
from nosgate.store.reports import HOST, report_port


def ui(options: Namespace) -> None:
    if given_settings(options):
        raise InputError("The UI takes its settings in the launchpad, for each run. Leave out --set and --config.")
    access = dataclasses.replace(chosen_access(), localhost_as=HOST)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that Dagster's processes are stopped too
    with contextlib.suppress(KeyboardInterrupt), listening(HOST, options.port, "--port") as listener:
        data = data_folder(options.data, create=True)
        for_reports = _report_listeners(data)
        announce("The UI", listener, access, options.json)
        with running_dagster(data) as (pages, daemon):
            server = guarded_server(_with_reports(pages, data) if for_reports else pages, access)

            def stop_with_daemon() -> None:
                daemon.wait()
                server.should_exit = True

            threading.Thread(target=stop_with_daemon, daemon=True).start()
            server.run([listener, *for_reports])
            raise CheckError("Dagster's daemon has ended, so no run could start. Start `nosgate ui` again.")


def _report_listeners(data: Path) -> list[socket.socket]:
    try:
        return [socket.create_server((HOST, report_port(data)))]
    except OSError as error:
        advice = "Do not follow the links to reports, and open the `report path` beside them."
        print_warnings([f"Another program has port {report_port(data)}: {error.strerror}. {advice}"])
        return []


def _with_reports(pages: ASGIApp, data: Path) -> ASGIApp:
    """They need a server, since a browser follows no `file:` link from a web page."""
    reports = Starlette(routes=[Mount("/", StaticFiles(directory=data / "reports"))])

    async def both(scope: Scope, receive: Receive, send: Send) -> None:
        is_for_report = scope["type"] == "http" and scope["server"][1] == report_port(data)
        await (reports if is_for_report else pages)(scope, receive, send)

    return both
