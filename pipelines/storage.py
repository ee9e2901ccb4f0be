"""Dagster's run history, kept in the data folder so that the command line and the UI share it."""

from collections.abc import Iterable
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
concurrency:
  runs:
    max_concurrent_runs: 2
"""


def dagster_home(data: Path) -> Path:
    return data / "dagster"


def open_instance(data: Path, also: Iterable[Partition] = ()) -> dg.DagsterInstance:
    """The instance, with every known world, seed and capture registered as a partition."""
    home = dagster_home(data)
    # Two processes that create the databases at once would collide.
    with FileLock(data / "locks" / "dagster"):
        if not (home / "dagster.yaml").exists():
            write_text(home / "dagster.yaml", _INSTANCE_CONFIG)
        instance = dg.DagsterInstance.from_config(str(home))
        for name, keys in known_keys(data, also).items():
            instance.add_dynamic_partitions(name, keys)
        instance.get_runs(limit=1)
    return instance
