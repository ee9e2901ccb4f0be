"""Dagster's run history, kept in the data folder so that the command line and the UI share it."""

import contextlib
import re
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

import dagster as dg
from filelock import FileLock

from nosgate.pipelines.partitions import known_keys
from nosgate.store.files import write_text
from nosgate.store.partition import Partition

_INSTANCE_CONFIG = """\
telemetry:
  enabled: false
nux:
  enabled: false
# Capturing a run's output would start four processes, and nosgate reports through events anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
concurrency:
  runs:
    max_concurrent_runs: 2
"""
_QUIET_CONSOLE = """\
# A run's events go to the UI's own log. On the terminal they would bury nosgate's messages.
python_logs:
  python_log_level: CRITICAL
"""


def dagster_home(data: Path) -> Path:
    return data / "dagster"


def _configure(path: Path) -> None:
    """Release 0.1.0 wrote this file without `python_logs`. It is only added to, since a user may have edited it."""
    text = path.read_text(encoding="utf-8") if path.exists() else _INSTANCE_CONFIG
    if not re.search(r"^python_logs\s*:", text, re.MULTILINE):
        write_text(path, f"{text.rstrip()}\n{_QUIET_CONSOLE}")


@contextlib.contextmanager
def open_instance(data: Path, also: Iterable[Partition] = ()) -> Iterator[dg.DagsterInstance]:
    """The instance, with every known world, seed and capture registered as a partition."""
    home = dagster_home(data)
    # Two processes that create the databases at once would collide.
    with FileLock(data / "locks" / "dagster"):
        _configure(home / "dagster.yaml")
        instance = dg.DagsterInstance.from_config(str(home))
        for name, keys in known_keys(data, also).items():
            instance.add_dynamic_partitions(name, keys)
        instance.get_runs(limit=1)
    with instance, contextlib.ExitStack() as stack:
        # Dagster connects anew for every event, and SQLite syncs the disk whenever a database's last connection closes.
        for database in (home / "history/runs.db", home / "history/runs/index.db"):
            if database.exists():
                stack.enter_context(contextlib.closing(sqlite3.connect(database))).execute(
                    "PRAGMA schema_version"
                ).fetchall()
        yield instance
