"""The two promises: the data that a release stored still opens, and a program that follows its manual still works.

Only public commands and functions are used here, so that no change to the inside needs a change to these tests.
"""

import functools
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from released.commands import alerts_in, digest, names_in_the_manual, watched
from released.site_traffic import BURN_IN, CAMERA, DEVICES, PLUG, PRINTER, TV, UPGRADE_US, cloud_of, write
from released.traffic import AFTER_RESTART, WATCH_FLAGS
from sited import webhook

RELEASED = Path(__file__).parent / "released"
CALLS_PER_DEVICE = 255  # one every two minutes, for nine hours less the gap
each_release = pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
each_source = pytest.mark.parametrize("source", ["packets", "logs"])  # release 0.2.0 has a site and a state of each


@functools.cache
def expected_of(release):
    return json.loads((RELEASED / release / "expected.json").read_text())


def unpack(release, cli):
    """Returns the folder that then holds the release's files, with the data folder among them."""
    with tarfile.open(RELEASED / release / "data.tar.xz") as archive:
        archive.extractall(cli.data.parent, filter="data")
    return cli.data.parent


def differing_tables(release, cli, names=None):
    tables = {name: table for name, table in expected_of(release)["tables"].items() if name in (names or [name])}
    return [name for name, table in tables.items() if digest(cli.data, name, table["columns"]) != table["md5"]]


@each_release
def test_a_program_that_follows_its_manual_runs(release, tmp_path):
    program = RELEASED / release / "program.py"
    done = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_settings_keys_columns_and_metrics_that_its_manual_lists_are_still_there():
    for page, names in names_in_the_manual().items():
        assert set(expected_of("0.2.0")["names_in_the_manual"][page]) - set(names) == set()


@each_release
def test_every_table_of_its_data_folder_opens_whole_and_passes_the_audit(release, cli):
    unpack(release, cli)
    assert differing_tables(release, cli) == []
    assert "passed" in cli("audit", "small").out and "passed" in cli("audit", "home").out
    assert "small" in cli("list").out


def test_runs_of_0_1_0_had_endless_buffers_and_show_in_one_table_with_new_ones(cli):
    unpack("0.1.0", cli)
    assert cli.rows("SELECT DISTINCT loss_rate FROM corpus.queue_metrics") == [{"loss_rate": 0}]
    assert cli.rows("SELECT key, value FROM corpus.settings WHERE is_changed") == [
        {"key": "queue.buffer_ms", "value": "inf"}
    ]
    cli("run", "--world", "small", "--seed", 1, "--set", "queue.buffer_ms=50")
    losses = cli.rows("SELECT seed, max(loss_rate) > 0 AS has_loss FROM worlds.queue_metrics GROUP BY ALL ORDER BY ALL")
    assert losses == [{"seed": 0, "has_loss": False}, {"seed": 1, "has_loss": True}]


@each_release
def test_what_it_ingested_is_analysed(release, cli):
    unpack(release, cli)
    assert [alert["kind"] for alert in cli.json("analyze", cli.data / "ingested.parquet")["alerts"]] == ["flood"]


def test_its_world_file_gives_the_same_packets(cli):
    cli("run", "--world", RELEASED / "0.1.0/small.toml")
    # Tables of floats are left out, since their last bits may differ between kinds of CPU.
    assert differing_tables("0.1.0", cli, ["worlds.flows", "worlds.packets", "worlds.timeline", "worlds.gates"]) == []


def test_a_users_world_and_detector_under_our_names_stay_readable_and_the_upgrade_step_works(cli):
    unpack("0.2.0", cli)
    assert "passed" in cli("audit", "paper-1").out
    own = cli.data / "world-files/paper-1.toml"
    assert f"{own} differs" in cli("run", "--world", "paper-1", code=2).err
    own.rename(own.with_stem("mine"))
    cli("run", "--world", "mine")
    assert cli.rows("SELECT count(*) AS flows FROM worlds.flows GROUP BY world") == [{"flows": 5}] * 3


def test_a_watch_state_of_0_1_0_goes_on_without_a_second_burn_in(cli, tmp_path):
    (state := tmp_path / "state").write_bytes((RELEASED / "0.1.0/watch.state").read_bytes())
    (capture := tmp_path / "after.pcap").write_bytes(AFTER_RESTART)

    def told(alerts):
        return [(alert["timestamp"], alert["src_ip"], alert["alert"]["signature_id"]) for alert in alerts]

    alerts = alerts_in(cli("watch", capture, "--state", state, *WATCH_FLAGS).out.splitlines())
    assert told(alerts) == told(expected_of("0.1.0")["alerts_after_restart"]) != []


@each_source
def test_its_watch_state_keeps_its_limits_and_its_open_alert(source, cli):
    folder = unpack("0.2.0", cli)
    later = write(source, folder / "input" / source, "later")  # among the logs that it has judged
    alerts = watched(later, "--state", folder / f"{source}.state", BURN_IN, until_alert_on=PRINTER)
    assert [alert["src_ip"] for alert in alerts] == [PLUG, PRINTER]


@each_source
def test_its_site_gives_its_status_and_passes_the_audit(source, cli):
    unpack("0.2.0", cli)
    said = " ".join(cli("status", "--site", source, "--all").out.split())
    assert all(words in said for words in ("4 judged", "door-camera", "Kettle", "203.0.113.", "198.18.3."))
    assert "198.18.1." not in said  # the muted scan
    assert "36500d" in cli("status", "--site", source, "--json").out
    assert "backup.example" in cli("mute", "--site", source).out
    assert "passed" in cli("audit", "--site", source).out


@each_source
def test_its_site_knows_the_files_that_it_had_under_any_name(source, cli):
    folder = unpack("0.2.0", cli)
    for path in (folder / "input" / source).glob("*.first.*" if source == "logs" else "first.*"):
        (folder / "again").mkdir(exist_ok=True)
        path.rename(folder / "again" / path.name.replace("first", "renamed"))
    assert "added before" in cli("analyze", folder / "again", "--site", source).out
    assert differing_tables("0.2.0", cli, ["site.alerts", "site.connections", "site.imports"]) == []


@each_source
def test_its_site_goes_on_as_if_there_had_been_no_upgrade(source, cli):
    folder = unpack("0.2.0", cli)

    def rows(columns, table, condition="true"):
        found = cli.rows(f"SELECT {columns} FROM site.{table} WHERE site = '{source}' AND {condition} ORDER BY ALL")
        return [tuple(row.values()) for row in found]

    def lasting():
        return (
            rows("alert_id, start_us, device, first_reason", "alerts", f"start_us < {UPGRADE_US}"),
            rows("*", "mutes"),
            rows("*", "gaps"),
            rows("device, device_name, first_us, judged_from_us", "devices"),
        )

    before = lasting()
    with webhook() as receiver:  # a new URL gets what the old one was owed
        later = write(source, folder / "input" / source, "later")
        cli("analyze", later, "--site", source, f"--set=notify.urls={receiver.url}", "--fail-on-alert", code=3)
    assert lasting() == before

    # The TV's scan goes on as one alert, only a learnt limit finds the plug's, and the printer's is muted.
    assert rows("alert_id, device_ip, is_muted", "alerts", f"last_us > {UPGRADE_US}") == [
        (3, TV, False),
        (4, PLUG, False),
        (5, PRINTER, True),
    ]
    assert "240 new hosts" in rows("reason", "alerts", "alert_id = 3")[0][0]
    about_scans = [message["title"] for message in receiver.messages if "Scan" in message["title"]]
    assert len(about_scans) == 2 and TV in about_scans[0] and "Kettle" in about_scans[1]

    # No connection is lost or doubled, whether it was settled or still held, and the peers keep their names.
    calls = rows("device_ip, peer_name", "connections", "port = 443")
    assert calls == [(device, cloud_of(device)[1]) for device in DEVICES for _ in range(CALLS_PER_DEVICE)]
    assert len(rows("peer_ip", "connections", f"port = 2323 AND device_ip = '{CAMERA}'")) == 240
    assert "passed" in cli("audit", "--site", source).out
