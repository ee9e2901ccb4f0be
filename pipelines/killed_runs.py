"""End the runs whose process was killed. Dagster would count them as running for good, and start no others.

A run works only while it holds its partition's lock, which ends with its process, on any machine. A run of the command
line holds it from start to end. One of the UI lacks it while it starts and ends, so its process is looked for too.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from nosgate.basics.errors import InputError
from nosgate.pipelines.partitions import PARTITION_TAG, key_of, partition_of
from nosgate.sites.tickets import Ticket
from nosgate.store.partition import Partition

IN_PROCESS_TAG = "nosgate/in-process"
# How long a run whose process cannot be looked for may be silent without its lock. Dagster allows a start as long.
START_LIMIT_S = 180
_UNDER_WAY = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
_MESSAGE = "Its process was killed. Launch it again, and it goes on from the stages that it had stored."


def end_killed(instance: dg.DagsterInstance, data: Path) -> list[str]:
    """Of every partition. Returns the ids of the runs that it ended."""
    ended = []
    for run in [*instance.get_runs(dg.RunsFilter(statuses=_UNDER_WAY)), *_never_started(instance)]:
        with contextlib.suppress(Timeout), _lock_of(run, data):
            if (_is_in_process(run) or not _may_have_process(instance, run)) and _end(instance, run.run_id):
                ended.append(run.run_id)
    return ended


def end_killed_in_process(instance: dg.DagsterInstance, locked: Partition) -> None:
    """For a caller that holds this partition's lock. A run of the UI may be waiting for it, and is left alone."""
    tags = {PARTITION_TAG: key_of(locked), IN_PROCESS_TAG: "true"}
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.NOT_STARTED, *_UNDER_WAY], tags=tags)):
        if _is_in_process(run):
            _end(instance, run.run_id)


def _is_in_process(run: dg.DagsterRun) -> bool:
    """The tag alone does not tell, since the UI copies a run's tags when it launches that run again."""
    return IN_PROCESS_TAG in run.tags and run.remote_job_origin is None


def _never_started(instance: dg.DagsterInstance) -> list[dg.DagsterRun]:
    """Those of the UI are left out, since its daemon goes on with them."""
    runs = instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.NOT_STARTED]))
    return [run for run in runs if _is_in_process(run)]


def _end(instance: dg.DagsterInstance, run_id: str) -> bool:
    run = instance.get_run_by_id(run_id)
    if run is None or run.is_finished:  # it ended by itself since it was listed
        return False
    if run.status == dg.DagsterRunStatus.CANCELING:
        instance.report_run_canceled(run, _MESSAGE)
    else:
        instance.report_run_failed(run, _MESSAGE)
    return True


def _lock_of(run: dg.DagsterRun, data: Path) -> contextlib.AbstractContextManager[object]:
    """The lock of `Partition.locked`, which here raises `Timeout` and does not wait."""
    try:
        if "/" in run.tags[PARTITION_TAG]:
            return _free(Ticket.of(data, run.tags[PARTITION_TAG]))
        partition = partition_of(data, run.tags[PARTITION_TAG])
    except (KeyError, InputError):  # a run without a valid partition takes no lock
        return contextlib.nullcontext()
    return FileLock(partition.lock_path, timeout=0)


def _free(ticket: Ticket) -> contextlib.AbstractContextManager[object]:
    """An import holds its ticket in place of a partition's lock."""
    if ticket.is_held:
        raise Timeout(str(ticket.folder))
    return contextlib.nullcontext()


def _may_have_process(instance: dg.DagsterInstance, run: dg.DagsterRun) -> bool:
    events = instance.all_logs(run.run_id)
    for entry in events if sys.platform == "linux" else ():
        event = entry.dagster_event
        if event and event.is_engine_event and (pid := event.engine_event_data.metadata.get("pid")):
            return _has_lived_since(str(pid.value), entry.timestamp)
    return any(time.time() - entry.timestamp < START_LIMIT_S for entry in events)


def _has_lived_since(pid: str, moment: float) -> bool:
    """The id alone does not tell, since after a restart another process may have it."""
    try:
        after_name = Path("/proc", pid, "stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return False
    state, start_ticks = after_name[0], int(after_name[19])  # fields 3 and 22 in proc(5)
    age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - start_ticks / os.sysconf("SC_CLK_TCK")
    return state != b"Z" and time.time() - age_s <= moment
