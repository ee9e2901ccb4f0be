"""Kills, a full disk and imports at once lose no alert or mute, and repeat none."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from crafted import flood
from sited import SHORT, A, B, C, add, alerts, at, between, home, scan, told, watching, write

from nosgate.basics.errors import InputError
from nosgate.cli.main import main
from nosgate.pipelines.storage import open_instance
from nosgate.present.console.details import detail_of
from nosgate.read.capture import CaptureParser
from nosgate.sites.journal import Journal
from nosgate.store.files import write_text
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase

TRAFFIC = home(30, *(scan(at(hours), (A, B, C)[hours % 3]) for hours in range(2, 30, 2)), flood(at(15), 2))
# Ends the process as `kill -9` would, at the nth call of anything that makes a change last.
DIES_AT = """import os, sys
from pathlib import Path
from nosgate.cli.main import main
from nosgate.store.site_database import SiteDatabase
from hurried import use_stand_ins
left = int(sys.argv[1])
if left: use_stand_ins()  # the first kill is enough to leave Dagster with an unfinished run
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


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared")
    first = write(folder / "first.pcap", between(TRAFFIC, 0, 1))
    steps = [["watch", first, SHORT], ["mute", "--device", B]]
    rest = ["watch", write(folder / "rest.pcap", between(TRAFFIC, 1, 30))]
    for site, commands in {"home": steps, "calm": [*steps, rest]}.items():
        for command in commands:
            assert main([*map(str, command), "--site", site, "--data", str(folder / "data")]) == 0
    return folder


@pytest.fixture
def expected(cli, tmp_path, prepared):
    """The alerts without any fault. It leaves the site `home` with its first hour and a mute."""
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)
    found = alerts(cli, "calm")
    assert len(found) > 10
    return found


def assert_whole(cli, expected):
    assert told(alerts(cli)) == told(expected)
    assert [alert["is_muted"] for alert in alerts(cli)] == [alert["device_ip"] == B for alert in expected]
    totals = "SELECT count(*), sum(sent_bytes) FROM site.connections WHERE site = '{}'"
    assert cli.rows(totals.format("home")) == cli.rows(totals.format("calm"))
    assert len(cli.rows("FROM site.mutes WHERE site = 'home'")) == 1
    assert not list(cli.data.glob("sites/**/.draft-*"))
    cli("audit", "--site", "home", "--recompute")


@pytest.mark.through_dagster
def test_an_import_that_is_killed_at_each_of_its_writes(cli, tmp_path, expected):
    shutil.copytree(cli.data, tmp_path / "before")
    for count in range(100):
        if alerts(cli):  # the last kill came after the commit, so the next must start from before it again
            assert told(alerts(cli)) == told(expected)
            shutil.rmtree(cli.data / "sites")
            shutil.copytree(tmp_path / "before/sites", cli.data / "sites")
        command = [sys.executable, "-c", DIES_AT, str(count), *words(cli.data, "analyze", tmp_path / "rest.pcap")[3:]]
        if (done := subprocess.run(command, capture_output=True, cwd=Path(__file__).parent)).returncode == 0:
            break
        assert done.returncode == -signal.SIGKILL, done.stderr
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
    monkeypatch.setattr("nosgate.live.sources.packets._BATCH_PACKETS", 1000)
    monkeypatch.setattr("nosgate.live.sources.packets._LARGE_BATCH_PACKETS", 1000)
    monkeypatch.setattr(
        "nosgate.read.capture.CaptureParser.space", lambda parser, space=CaptureParser.space: space(parser)[:100_000]
    )
    cli("watch", tmp_path / "rest.pcap", "--site", "home")
    assert cli.err.count("cannot be written") == cli.err.count("can be written again") == 1
    assert cli.out.count('"event_type": "alert"') == len(expected)
    assert_whole(cli, expected)
    assert len(list(Site(cli.data, "home").state_folder.iterdir())) == 1


def files_of(site):
    return {path: path.read_bytes() for path in (*site.state_folder.iterdir(), *site.detail_folder.iterdir())}


@pytest.mark.parametrize("command", ["analyze", "watch"])
def test_an_older_database_costs_no_file_and_its_remedy_keeps_what_was_learnt(cli, tmp_path, command):
    site = Site(cli.data, "home")
    pieces = [write(tmp_path / f"{n}.pcap", between(TRAFFIC, 0.8 * n, 0.8 * n + 0.8)) for n in range(3)]
    cli(command, pieces[0], "--site", "home", SHORT)
    shutil.copy(database := site.folder / "site.sqlite", tmp_path / "older")
    cli(command, pieces[1], "--site", "home")
    before = files_of(site)
    database.unlink()
    assert "Put that file back" in cli(command, pieces[2], "--site", "home", code=2).err
    shutil.copy(tmp_path / "older", database)
    assert "from different saves" in cli(command, pieces[2], "--site", "home", code=2).err
    assert files_of(site) == before
    subprocess.run(cli.err.splitlines()[-1], shell=True, check=True)
    cli(command, pieces[2], "--site", "home")
    assert [alert["kind"] for alert in alerts(cli)] == ["scan"]
    status = cli.json("status")
    assert {device["state"] for device in status["devices"]} == {"judged"}
    assert status["account"]["given"] == status["account"]["judged"] and not status["unjudged"]


def test_a_state_stays_until_the_one_that_replaces_it_is_stored_and_whole(cli, tmp_path):
    site = Site(cli.data, "home")
    add(cli, tmp_path / "a.pcap", between(TRAFFIC, 0, 1))
    [named] = site.state_folder.iterdir()
    shutil.copy(named, other := named.with_name("other.state"))
    add(cli, tmp_path / "again.pcap", between(TRAFFIC, 0, 0.5))  # which saves nothing
    whole, before = named.read_bytes(), files_of(site).keys()
    named.write_bytes(whole[:-1])
    add(cli, tmp_path / "b.pcap", between(TRAFFIC, 1, 1.5), code=2)
    assert other.exists() and files_of(site).keys() == before
    named.write_bytes(whole)
    add(cli, tmp_path / "b.pcap", between(TRAFFIC, 1, 1.5))
    assert len(list(site.state_folder.iterdir())) == 1


def test_a_folder_is_synced_after_a_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    write_text(path := tmp_path / "file", "text")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@pytest.mark.parametrize(
    "spoil",
    [lambda whole: whole[: len(whole) // 2], lambda whole: whole[:4] + bytes(600) + whole[604:], lambda whole: b""],
    ids=["cut", "zeroed", "empty"],
)
def test_a_damaged_file_of_detail_is_named_with_a_remedy_that_works(cli, tmp_path, spoil):
    site = Site(cli.data, "home")
    cli("watch", write(tmp_path / "a.pcap", between(TRAFFIC, 0, 0.4)), "--site", "home")
    part = max(site.detail_folder.glob("progress-*"), key=lambda path: path.stat().st_size)
    part.write_bytes(spoil(part.read_bytes()))
    remedy = f"{part} is damaged. Restore it from a backup, or delete it"
    assert remedy in cli("sql", "FROM site.connections", code=2).err
    assert "no_such_column" in cli("sql", "SELECT no_such_column FROM site.alerts", code=2).err
    with pytest.raises(InputError, match=re.escape(remedy)):
        detail_of(site, f"device/{cli.json('status')['devices'][0]['device']}")
    for n, command in enumerate(("watch", "analyze", "watch", "watch"), 1):  # the later ones join the short parts
        piece = write(tmp_path / f"{n}.pcap", between(TRAFFIC, 0.4 * n, 0.4 * n + 0.4))
        assert remedy in cli(command, piece, "--site", "home").err
    assert remedy in cli.json("status")["problems"][-1]
    part.unlink()
    assert cli.json("sql", "FROM site.connections") and f"{part} is gone" in cli.err
    add(cli, tmp_path / "last.pcap", between(TRAFFIC, 2, 2.4))
    assert "is damaged" not in cli.err + json.dumps(cli.json("status"))
