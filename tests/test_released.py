"""The two promises: a program written against a release still works, and the data that a release stored still opens."""

import io
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from released.traffic import AFTER_RESTART, WATCH_FLAGS

from nosgate.basics.addresses import halves
from nosgate.judging.memory import Keys
from nosgate.live import state
from nosgate.live.version_1 import from_version_1
from nosgate.live.watcher import Watcher
from nosgate.rules.language.peers import TARGET
from nosgate.settings.load import settings_from

RELEASE = Path(__file__).parent / "released/0.1.0"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.fixture
def stored(cli):
    with tarfile.open(RELEASE / "data.tar.xz") as archive:
        archive.extractall(cli.data.parent, filter="data")
    return cli


def digests(cli, names):
    found = {}
    for name in names:
        row = ", ".join(f'"{column}"' for column in EXPECTED["tables"][name]["columns"])
        rows = f"SELECT ({row})::VARCHAR AS r FROM {name}"
        [found[name]] = cli.rows(f"SELECT md5(coalesce(string_agg(r, ',' ORDER BY r), '')) AS md5 FROM ({rows})")
    return {name: row["md5"] for name, row in found.items()}


def test_its_program_runs_and_gets_every_field_that_it_got(tmp_path):
    done = subprocess.run([sys.executable, RELEASE / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(EXPECTED["surface"]) - set(json.loads(done.stdout)) == set()


def test_every_table_of_its_data_folder_opens_whole_and_passes_the_audit(stored):
    assert digests(stored, EXPECTED["tables"]) == {name: table["md5"] for name, table in EXPECTED["tables"].items()}
    assert stored.json("audit", "small")["tails"]
    assert stored.rows("SELECT DISTINCT loss_rate FROM corpus.queue_metrics") == [{"loss_rate": 0}]
    assert stored.rows("SELECT key, value FROM corpus.settings WHERE is_changed") == [
        {"key": "queue.buffer_ms", "value": "inf"}
    ]
    assert "passed" in stored("audit", "home").out
    assert {each["state"] for each in stored.json("list")["stored"]} == {"whole"}


def test_its_runs_and_new_ones_show_in_one_table(stored):
    stored("run", "--world", "small", "--seed", 1, "--set", "queue.buffer_ms=50")
    losses = stored.rows(
        "SELECT seed, max(loss_rate) > 0 AS has_loss FROM worlds.queue_metrics GROUP BY ALL ORDER BY ALL"
    )
    assert losses == [{"seed": 0, "has_loss": False}, {"seed": 1, "has_loss": True}]


def test_what_it_ingested_is_analysed(stored):
    assert [alert["kind"] for alert in stored.json("analyze", stored.data / "ingested.parquet")["alerts"]] == ["flood"]


def test_its_world_file_gives_the_same_packets(cli):
    cli("run", "--world", RELEASE / "small.toml")
    # Tables of floats are left out, since their last bits may differ between kinds of CPU.
    names = ["worlds.flows", "worlds.packets", "worlds.timeline", "worlds.gates"]
    assert digests(cli, names) == {name: EXPECTED["tables"][name]["md5"] for name in names}


def test_its_watch_state_goes_on_without_a_second_burn_in(cli, tmp_path):
    shutil.copy(RELEASE / "watch.state", tmp_path / "state")
    (tmp_path / "after.pcap").write_bytes(AFTER_RESTART)
    lines = cli("watch", tmp_path / "after.pcap", "--state", tmp_path / "state", *WATCH_FLAGS).out.splitlines()
    lines = [line for line in lines if json.loads(line)["event_type"] == "alert"]
    expected = EXPECTED["alerts_after_restart"]
    assert expected and len(lines) == len(expected)
    for line, before in zip(map(json.loads, lines), expected, strict=True):
        # Which of the scanned hosts stands for them all is no promise.
        before = json.loads(json.dumps(before).replace(before["dest_ip"], line["dest_ip"]))
        assert line | {"nosgate": {key: line["nosgate"][key] for key in before["nosgate"]}} == before


def test_its_watch_state_keeps_the_devices_their_limits_and_their_peers():
    watcher = Watcher(settings_from(dict(flag.split("=")[1:] for flag in WATCH_FLAGS)))
    state.restore(RELEASE / "watch.state", watcher, {})
    assert (len(watcher.roster.known), watcher.learning.devices) == (3, 0)
    arrays = from_version_1(dict(np.load(io.BytesIO((RELEASE / "watch.state").read_bytes().split(b"\n", 2)[2]))))
    saved = watcher.driver.judges["nos-plus"].by_name
    assert (saved["history of upload, lowest of 720 s"]["record"][1:4] > 1000).all()
    # If a name in the migration did not match, that limit or memory would be learning again.
    migrated = [name for name in arrays if ".by_name.learning of" in name]
    assert len(migrated) > 30 and all(
        np.ravel(saved[name.partition(".by_name.")[2]])[-2:].min() < 0 for name in migrated
    )
    calls = pl.DataFrame(
        {
            "device_id": [watcher.roster.owners_of(f"192.168.1.{last}")[0] for last in (10, 11, 12)],
            "peer_hi": 0,
            "peer_lo": [halves(f"198.51.100.{last}")[1] for last in (10, 11, 12)],
            "proto": 17,
            "port": 443,
        }
    )
    assert set(saved["memory of known targets"]["key"]) == set(Keys(calls, np.zeros(3, int)).of(TARGET))
