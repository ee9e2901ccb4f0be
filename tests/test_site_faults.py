"""Kills, a full disk and imports at once lose no alert or mute, and repeat none."""

import json
import random
import shutil
import subprocess
import sys
import time

import pytest
from crafted import flood
from sited import SHORT, A, B, C, add, alerts, at, between, home, scan, told, watching, write

from nosgate.pipelines.storage import open_instance
from nosgate.readers.capture import CaptureParser
from nosgate.sites.journal import Journal
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

TRAFFIC = home(30, *(scan(at(hours), (A, B, C)[hours % 3]) for hours in range(2, 30, 2)), flood(at(15), 2))
# Ends the process as `kill -9` would, at the nth call of anything that makes a change last.
DIES_AT = """import os, sys
from pathlib import Path
from nosgate.cli.main import main
from nosgate.store.site_database import SiteDatabase
left = int(sys.argv[1])
def fatal(function, counts):
    def counted(*arguments, **options):
        global left
        if counts(*arguments) and (left := left - 1) < 0: os.kill(os.getpid(), 9)
        return function(*arguments, **options)
    return counted
SiteDatabase.run = fatal(SiteDatabase.run, lambda database, statement, *rest: statement == "COMMIT" and database._connection.total_changes)
Path.replace = fatal(Path.replace, lambda path, _: "/states/" in str(path))
Path.unlink = fatal(Path.unlink, lambda path: path.suffix == ".state" and path.exists())
sys.exit(main(sys.argv[2:]))"""


def words(data, *arguments):
    return [sys.executable, "-m", "nosgate", *map(str, arguments), "--site", "home", "--data", str(data)]


@pytest.fixture
def expected(cli, tmp_path):
    """The alerts without any fault. It leaves the site `home` with its first hour and a mute."""
    for site in ("home", "calm"):
        cli("watch", write(tmp_path / "first.pcap", between(TRAFFIC, 0, 1)), "--site", site, SHORT)
        cli("mute", "--site", site, "--device", B)
    cli("watch", write(tmp_path / "rest.pcap", between(TRAFFIC, 1, 30)), "--site", "calm")
    assert len(alerts(cli, "calm")) > 10
    return alerts(cli, "calm")


def assert_whole(cli, expected):
    assert told(alerts(cli)) == told(expected)
    assert [alert["is_muted"] for alert in alerts(cli)] == [alert["device_ip"] == B for alert in expected]
    totals = "SELECT count(*), sum(sent_bytes) FROM site.connections WHERE site = '{}'"
    assert cli.rows(totals.format("home")) == cli.rows(totals.format("calm"))
    assert len(cli.rows("FROM site.mutes WHERE site = 'home'")) == 1
    assert not list(cli.data.glob("sites/**/.draft-*"))
    cli("audit", "--site", "home", "--recompute")


def test_an_import_that_is_killed_at_each_of_its_writes(cli, tmp_path, expected):
    shutil.copytree(cli.data, tmp_path / "before")
    for count in range(100):
        if alerts(cli):  # the last kill came after the commit, so the next must start from before it again
            assert told(alerts(cli)) == told(expected)
            shutil.rmtree(cli.data / "sites")
            shutil.copytree(tmp_path / "before/sites", cli.data / "sites")
        command = [sys.executable, "-c", DIES_AT, str(count), *words(cli.data, "analyze", tmp_path / "rest.pcap")[3:]]
        if subprocess.run(command, capture_output=True).returncode == 0:
            break
        assert "The latest import failed" in cli.json("status", "--site", "home")["problems"][-1]
    assert count > 3
    assert_whole(cli, expected)
    add(cli, tmp_path / "more.pcap", home(0.1, start_h=30))
    assert not list(cli.data.glob("sites/.queue/home/*"))
    with open_instance(cli.data) as instance:
        assert all(run.is_finished for run in instance.get_runs())


def test_a_watch_that_is_killed_at_random_moments(cli, tmp_path, expected):
    chance, data, printed = random.Random(0), (tmp_path / "rest.pcap").read_bytes(), []
    for share in (0.2, 0.5, 0.6, 0.9):
        with watching(cli.data) as watch:
            for start in range(0, int(share * len(data)), 40_000):
                watch.stdin.write(data[start : start + 40_000])
                watch.stdin.flush()
                time.sleep(0.02)
            time.sleep(chance.uniform(0, 2.5))
            watch.kill()
            printed += watch.stdout.read().splitlines()
    printed += cli("watch", tmp_path / "rest.pcap", "--site", "home").out.splitlines()
    ids = [each["nosgate"]["alert_id"] for each in map(json.loads, printed) if each["event_type"] == "alert"]
    # An alert is stored before it is printed, so each kill may swallow the lines of one step.
    assert len(expected) // 2 < len(ids) == len(set(ids))
    assert_whole(cli, expected)


def test_imports_at_once_take_turns_in_the_order_of_their_traffic(cli, tmp_path, expected):
    paths = [write(tmp_path / f"{low}.pcap", between(TRAFFIC, low, high)) for low, high in ((14, 30), (1, 14))]
    running = [
        subprocess.Popen(words(cli.data, "analyze", path), stdout=subprocess.DEVNULL) for path in (*paths, paths[0])
    ]
    assert [process.wait() for process in running] == [0, 0, 0]
    assert_whole(cli, expected)


def test_a_full_disk_stops_an_import_and_loses_nothing(cli, tmp_path, expected):
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace, which is not allowed here")
    (small := tmp_path / "small").mkdir()
    analyze, status = (
        " ".join(words(small / "data", *each)) for each in (["analyze", tmp_path / "rest.pcap"], ["status"])
    )
    script = f"""mount -t tmpfs -o size=20m none {small} && cp -r {cli.data} {small}/data
        for room in 0 1300k; do
            cat /dev/zero > {small}/filler 2> /dev/null; truncate -s -$room {small}/filler
            {analyze} > /dev/null; echo $?; {status} > /dev/null; echo $?
        done
        rm {small}/filler; {analyze} > /dev/null; echo $?; rm -r {cli.data}; cp -r {small}/data {cli.data}"""
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["2", "0", "2", "0", "0"], done.stderr
    assert done.stderr.count("Free some space") == 2 and "Traceback" not in done.stderr
    assert_whole(cli, expected)


def test_watch_goes_on_over_a_full_disk_and_stores_its_alerts_afterwards(cli, tmp_path, expected, monkeypatch):
    failures, run, commit = iter(range(3)), SiteDatabase.run, Journal.commit

    def full(database, statement, *parameters):
        if statement == "COMMIT" and next(failures, None) is not None:
            raise OSError(28, "No space left on device")
        return run(database, statement, *parameters)

    def failing(journal, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(SiteDatabase, "run", full)
            commit(journal, *arguments, **options)

    monkeypatch.setattr(Journal, "commit", failing)
    monkeypatch.setattr("nosgate.live.sources.pipe._BATCH_PACKETS", 1000)
    monkeypatch.setattr("nosgate.live.sources.pipe._LARGE_BATCH_PACKETS", 1000)
    monkeypatch.setattr(
        "nosgate.readers.capture.CaptureParser.space", lambda parser, space=CaptureParser.space: space(parser)[:100_000]
    )
    cli("watch", tmp_path / "rest.pcap", "--site", "home")
    assert cli.err.count("cannot be written") == cli.err.count("can be written again") == 1
    assert cli.out.count('"event_type": "alert"') == len(expected)
    assert_whole(cli, expected)
    assert len(list(Site(cli.data, "home").state_folder.iterdir())) == 1
