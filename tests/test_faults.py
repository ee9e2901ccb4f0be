"""Real processes that are killed, run out of disk, or share a partition; and a real Dask cluster."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys

import pytest
from processes import free_port, wait_for
from test_run import output_hashes

import nosgate
from nosgate.pipelines.storage import open_instance


def command(data, *arguments):
    return [sys.executable, "-m", "nosgate", "run", "--world", "tiny", "--data", str(data), *map(str, arguments)]


@pytest.fixture(scope="module")
def earlier_run(tmp_path_factory):
    """A data folder with `tiny` under other budgets, and its queue metrics."""
    data = tmp_path_factory.mktemp("earlier")
    [summary] = nosgate.run("tiny", settings={"budget.load_factor": 5}, data=data)
    return data, summary["queue_metrics"]


@pytest.mark.parametrize(("signal_number", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_run_leaves_the_earlier_results_and_the_next_one_finishes(
    cli, tiny_data, earlier_run, signal_number, code
):
    data, before = earlier_run
    shutil.copytree(data, cli.data)
    with subprocess.Popen(command(cli.data), stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "traces" in line)
        process.send_signal(signal_number)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == code
    assert cli.json("audit", "tiny")["queue_metrics"] == [row | {"is_estimate": False} for row in before]
    cli("run", "--world", "tiny")
    assert output_hashes(cli.data) == output_hashes(tiny_data)
    assert not list(cli.data.rglob(".draft-*"))
    with open_instance(cli.data) as instance:
        assert all(run.is_finished for run in instance.get_runs())


def test_a_full_disk_is_explained_and_loses_nothing(tiny_data, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace, which is not allowed here")
    size = sum(path.stat().st_size + 4096 for path in tiny_data.rglob("*")) + 1_500_000
    run = " ".join(command(tmp_path / "data", "--set", "budget.load_factor=5"))
    audit = f"{sys.executable} -m nosgate audit tiny --data {tmp_path}/data > /dev/null"
    script = f"""mount -t tmpfs -o size={size} none {tmp_path} && cp -r {tiny_data} {tmp_path}/data
        {run} > /dev/null; echo $?; {audit}; echo $?
        mount -o remount,size=200m {tmp_path}; {run} > /dev/null; echo $?; {audit} --recompute; echo $?"""
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["2", "0", "0", "0"], done.stderr
    assert "Free some space" in done.stderr
    assert "Traceback" not in done.stderr


def test_two_runs_of_one_partition_take_turns(tiny_data, tmp_path):
    processes = [
        subprocess.Popen(command(tmp_path), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) for _ in range(2)
    ]
    outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert outputs[0][0] == outputs[1][0]
    assert sum("built and checked" in errors for _, errors in outputs) == 1
    assert output_hashes(tmp_path) == output_hashes(tiny_data)


def test_a_dask_cluster_gives_the_same_contents_also_when_a_worker_is_killed(cli, tiny_data, tmp_path):
    port, dask, seeds = free_port(), [sys.executable, "-m", "dask"], ["--seed", 0, "--seed", 1]
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    with contextlib.ExitStack() as stack:

        def start(*words):
            process = stack.enter_context(
                subprocess.Popen(words, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL, cwd=tmp_path)
            )
            stack.callback(process.kill)
            return process

        start(*dask, "scheduler", "--port", str(port), "--dashboard-address", "127.0.0.1:0", *local)
        workers = [
            start(
                *dask, "worker", address, "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0", *local
            )
            for _ in range(2)
        ]
        run = start(*command(tmp_path / "cluster", *seeds, "--scheduler", address))
        wait_for(lambda: len(list(tmp_path.glob("cluster/worlds/*/*/world-*"))) >= 2)
        os.kill(workers[0].pid, signal.SIGKILL)
        assert run.wait() == 0
    cli("run", "--world", "tiny", *seeds, "--workers", 2)
    for seed in range(2):
        assert output_hashes(tmp_path / "cluster", seed=seed) == output_hashes(cli.data, seed=seed)
    assert output_hashes(cli.data) == output_hashes(tiny_data)
    with open_instance(tmp_path / "cluster") as instance:
        assert {run.tags["dagster/partition"] for run in instance.get_runs() if run.is_success} == {"0|tiny", "1|tiny"}
