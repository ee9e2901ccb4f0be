"""Start Dagster on a data folder, as `dagster dev` does, but leave it to the caller to serve its pages.

Dagster has no login, so none of its own processes may listen on a port.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import dagster as dg
from dagster._cli.proxy_server_manager import ProxyServerManager
from dagster._core.workspace.context import WorkspaceProcessContext
from dagster._core.workspace.load_target import ModuleTarget, WorkspaceFileTarget
from dagster_webserver import cli as webserver
from dagster_webserver.app import create_app_from_workspace_process_context
from starlette.types import ASGIApp

from nosgate.pipelines.storage import dagster_home, open_instance

_DEFINITIONS = "nosgate.pipelines.definitions"
_LOG_LEVEL = "warning"
_DAEMON_END_S = 60  # as long as `dagster dev` waits
_OWNER_ONLY_UMASK = 0o077


@contextlib.contextmanager
def running_dagster(data: Path) -> Iterator[tuple[ASGIApp, subprocess.Popen[bytes]]]:
    """Its pages, and the daemon that runs sensors and queued runs. It takes this whole process over."""
    _become_dagster(data)
    with contextlib.ExitStack() as stack:
        instance = stack.enter_context(open_instance(data))
        instance.optimize_for_webserver(
            webserver.DEFAULT_DB_STATEMENT_TIMEOUT, webserver.DEFAULT_POOL_RECYCLE, webserver.DEFAULT_POOL_MAX_OVERFLOW
        )
        workspace = stack.enter_context(_code_server(instance))
        daemon = stack.enter_context(_daemon(workspace))
        context = WorkspaceProcessContext(instance, WorkspaceFileTarget(paths=[workspace]), version=dg.__version__)
        yield create_app_from_workspace_process_context(stack.enter_context(context)), daemon


def _become_dagster(data: Path) -> None:
    os.umask(_OWNER_ONLY_UMASK)  # its processes talk through sockets in the temporary folder
    for folder in ("inbox", "world-files", "reports"):
        (data / folder).mkdir(exist_ok=True)
    os.environ.update(
        DAGSTER_HOME=str(dagster_home(data)),
        NOSGATE_DATA=str(data),
        DAGSTER_DISABLE_TELEMETRY="1",
        PYTHONWARNINGS="ignore",
    )
    warnings.simplefilter("ignore")
    os.chdir(dagster_home(data))  # Dagster imports from its working folder, and reads any .env there


@contextlib.contextmanager
def _code_server(instance: dg.DagsterInstance) -> Iterator[str]:
    """The process that loads nosgate's definitions. Gives the path of a workspace file that leads to it."""
    target = ModuleTarget(module_name=_DEFINITIONS, attribute=None, working_directory=None, location_name=_DEFINITIONS)
    with (
        ProxyServerManager(instance, target, _LOG_LEVEL) as servers,
        tempfile.NamedTemporaryFile("w", prefix="nosgate-", suffix=".yaml") as workspace,
    ):
        json.dump({"load_from": servers.get_code_server_specs()}, workspace)
        workspace.flush()
        yield workspace.name


@contextlib.contextmanager
def _daemon(workspace: str) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "nosgate.pipelines.daemon", "--workspace", workspace, "--log-level", _LOG_LEVEL]
    daemon = subprocess.Popen(command, stdin=subprocess.PIPE)
    try:
        yield daemon
    finally:
        with contextlib.suppress(subprocess.TimeoutExpired):
            daemon.communicate(timeout=_DAEMON_END_S)
        daemon.kill()
