"""Runs whose process is gone are ended, and no others."""

import os
import signal
import subprocess
import sys
import time

import dagster as dg
import pytest
from dagster._core.events import EngineEventData
from dagster._core.remote_origin import RegisteredCodeLocationOrigin, RemoteJobOrigin, RemoteRepositoryOrigin
from dagster._core.test_utils import create_run_for_test

from nosgate.pipelines import killed_runs
from nosgate.pipelines.killed_runs import IN_PROCESS_TAG, end_killed, end_killed_in_process
from nosgate.pipelines.partitions import PARTITION_TAG, key_of
from nosgate.pipelines.storage import open_instance
from nosgate.store.partition import Partition

Status = dg.DagsterRunStatus


@pytest.fixture
def instance(tmp_path):
    with open_instance(tmp_path) as opened:
        yield opened


@pytest.fixture
def worker():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process


def launched(instance, status, pid=None, key="0|tiny"):
    """A run with the record that the UI's launcher leaves."""
    run = create_run_for_test(instance, status=status, tags={PARTITION_TAG: key} if key else {})
    instance.report_engine_event("Started.", run, pid and EngineEventData.in_process(pid))
    return run.run_id


def test_a_run_of_the_command_line_is_ended_only_once_it_is_killed(instance, tmp_path):
    command = [sys.executable, "-m", "nosgate", "run", "--world", "tiny", "--data", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stderr if "built and checked" in line)
            process.send_signal(signal.SIGSTOP)
            assert end_killed(instance, tmp_path) == []
        finally:
            process.kill()
    [run_id] = end_killed(instance, tmp_path)
    assert instance.get_run_by_id(run_id).is_failure


@pytest.mark.parametrize("where", [("worlds", "tiny", 7), ("corpus", "null"), ("corpus", "my café")])
def test_a_run_on_another_machine_is_known_by_its_lock(instance, tmp_path, where):
    partition = Partition(tmp_path, *where)
    tags = {PARTITION_TAG: key_of(partition), IN_PROCESS_TAG: "true"}
    runs = [create_run_for_test(instance, status=status, tags=tags) for status in (Status.STARTED, Status.NOT_STARTED)]
    with partition.locked():
        assert end_killed(instance, tmp_path) == []
    assert end_killed(instance, tmp_path) == [run.run_id for run in runs]


@pytest.mark.parametrize(
    ("status", "key", "end"),
    [
        (Status.STARTING, "0|tiny", Status.FAILURE),
        (Status.STARTED, None, Status.FAILURE),
        (Status.CANCELING, "x|tiny", Status.CANCELED),
    ],
)
def test_a_run_of_the_ui_without_its_lock_lasts_as_long_as_its_process(
    instance, tmp_path, worker, monkeypatch, status, key, end
):
    monkeypatch.setattr(killed_runs, "START_LIMIT_S", 0)
    run_id = launched(instance, status, worker.pid, key)
    assert end_killed(instance, tmp_path) == []
    worker.kill()
    os.waitid(os.P_PID, worker.pid, os.WEXITED | os.WNOWAIT)  # which leaves a zombie, as a container may
    assert end_killed(instance, tmp_path) == [run_id]
    assert instance.get_run_by_id(run_id).status == end


def test_a_later_process_with_the_same_id_keeps_no_run_alive(instance, tmp_path, worker, monkeypatch):
    yesterday = time.time() - 86_400
    with monkeypatch.context() as patch:
        patch.setattr("dagster._time._mockable_get_current_timestamp", lambda: yesterday)
        run_id = launched(instance, Status.STARTED, worker.pid)
    assert end_killed(instance, tmp_path) == [run_id]


def test_a_run_that_has_no_process_yet_is_given_time(instance, tmp_path, monkeypatch):
    starting, _waiting = launched(instance, Status.STARTING), launched(instance, Status.NOT_STARTED)
    assert end_killed(instance, tmp_path) == []
    monkeypatch.setattr(killed_runs, "START_LIMIT_S", 0)
    assert end_killed(instance, tmp_path) == [starting]


def test_a_command_line_run_that_the_ui_launched_again_may_wait_for_the_lock(instance, tmp_path, worker):
    origin = RemoteJobOrigin(RemoteRepositoryOrigin(RegisteredCodeLocationOrigin("ui"), "repository"), "run_world")
    tags = {PARTITION_TAG: "0|tiny", IN_PROCESS_TAG: "true"}
    run = create_run_for_test(instance, status=Status.STARTED, tags=tags, remote_job_origin=origin)
    instance.report_engine_event("Started.", run, EngineEventData.in_process(worker.pid))
    end_killed_in_process(instance, Partition(tmp_path, "worlds", "tiny"))
    end_killed(instance, tmp_path)
    assert instance.get_run_by_id(run.run_id).status == Status.STARTED
