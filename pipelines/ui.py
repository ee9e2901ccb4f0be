"""Start the Dagster UI on a data folder."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

from nosgate.basics.errors import InputError
from nosgate.pipelines.storage import dagster_home, open_instance
from nosgate.store.reports import HOST, report_port


def serve(data: Path, port: int) -> NoReturn:
    """Become `dagster dev`, so that signals reach it directly."""
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {HOST}:{port}: {error}. Choose another with --port.") from None
    with open_instance(data):
        for folder in ("inbox", "world-files", "reports"):
            (data / folder).mkdir(exist_ok=True)
    _start_report_server(data)
    environment = os.environ | {
        "DAGSTER_HOME": str(dagster_home(data)),
        "NOSGATE_DATA": str(data),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "PYTHONWARNINGS": "ignore",
    }
    os.chdir(dagster_home(data))  # Dagster imports from its working folder, and reads any .env there
    print(f"nosgate: the UI is starting on http://{HOST}:{port} (Ctrl-C stops it)", file=sys.stderr, flush=True)
    options = ["--module-name", "nosgate.pipelines.definitions", "--host", HOST, "--port", str(port)]
    levels = ["--log-level", "warning", "--code-server-log-level", "warning"]
    os.execve(sys.executable, [sys.executable, "-m", "dagster", "dev", *options, *levels], environment)


def _start_report_server(data: Path) -> None:
    try:
        listener = socket.create_server((HOST, report_port(data)))
    except OSError as error:
        print(
            f"warning: links to reports will not open, since port {report_port(data)} is taken: {error}",
            file=sys.stderr,
        )
        return
    # Dagster inherits the pipe's other end, so the server ends with it, however that ends.
    reading, writing = os.pipe()
    os.set_inheritable(writing, True)
    with listener:
        command = [sys.executable, "-P", "-m", "nosgate.pipelines.report_server", str(data), str(listener.fileno())]
        subprocess.Popen(command, stdin=reading, pass_fds=[listener.fileno()])
    os.close(reading)
