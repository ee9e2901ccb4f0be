"""Sites: pieces give the alerts of the whole, whatever their order of arrival, and nothing is judged twice."""

import gzip
import json
import shutil
import sqlite3
import time
from pathlib import Path

import pytest
from crafted import flood
from crafted_logs import START_S, conn, zeek
from shared_files import WEEK, needs_shared, sample
from sited import DAY, HOUR, SHORT, A, B, C, add, alerts, at, between, home, scan, told, week, write

import nosgate
from nosgate.sites.status import status_of
from nosgate.store import site_database
from nosgate.store.site import Site

TRAFFIC = home(8, scan(at(2)), flood(at(4.5), 3, B), scan(at(7), C))


def test_a_week_by_days_equals_the_week_at_once_and_watch_on_it(cli, tmp_path):
    whole = write(tmp_path / "week.pcap", traffic := week())
    expected = cli.json("analyze", whole, "--set=calibration.burn_in=24h")["alerts"]
    assert [(each["device_ip"], each["kind"]) for each in expected] == [
        (A, "scan"),
        (B, "flood"),
        (C, "scan"),
        (B, "scan"),
    ]
    raised = [add(cli, tmp_path / f"{day}.pcap", between(traffic, 24 * day, 24 * day + 24)) for day in range(7)]
    cli("analyze", whole, "--site", "whole")
    lines = list(map(json.loads, cli("watch", whole, "--site", "stream").out.splitlines()))
    for site in ("home", "whole", "stream"):
        assert told(alerts(cli, site)) == told(expected), site
    assert sum(len(each["alerts"]) for each in raised) == sum(line["event_type"] == "alert" for line in lines) == 4
    assert [len(each["continued_alerts"]) for each in raised][2:4] == [1, 1]

    for table, columns in {
        "devices": "device, device_ip, first_us, last_us, makes_calls, judged_from_us // 1e6, round(judged_s / 60)",
        "connections": "count(*), sum(sent_bytes), sum(received_bytes)",
    }.items():
        of_capture = cli.rows(f"SELECT {columns} FROM corpus.{table} ORDER BY ALL")
        for site in ("home", "whole", "stream"):
            assert cli.rows(f"SELECT {columns} FROM site.{table} WHERE site = '{site}' ORDER BY ALL") == of_capture, (
                table,
                site,
            )
    assert cli.rows("FROM site.gaps") == []
    assert cli.rows("SELECT count(*) AS n FROM site.leads GROUP BY site") == [{"n": 4}] * 3  # with the long scan


@needs_shared
def test_a_real_week_with_an_attack_gives_the_same_alerts_day_by_day(cli, tmp_path):
    cli("overlay", *WEEK, "--attack", "beacon", "--start", "71.5h", "-o", tmp_path / "week.parquet")
    expected = cli.json("analyze", tmp_path / "week.parquet", "--set=calibration.burn_in=24h")["alerts"]
    rows = f"FROM '{tmp_path}/week.parquet'"
    for day in range(7):
        since = f"(ts_us - (SELECT min(ts_us) {rows})) // {DAY}"
        cli("sql", f"{rows} WHERE least({since}, 6) = {day}", "-o", tmp_path / f"{day}.parquet")
        cli("analyze", tmp_path / f"{day}.parquet", "--site", "home")
    assert told(alerts(cli)) == told(expected) != []


def test_repeats_overlaps_gaps_and_older_files(cli, tmp_path):
    first = add(cli, tmp_path / "a.pcap", between(TRAFFIC, 0, 2.01), SHORT)
    assert [alert["kind"] for alert in first["alerts"]] == ["scan"]
    before = cli.rows("FROM site.imports"), alerts(cli)
    shutil.copy(tmp_path / "a.pcap", tmp_path / "copy.pcap")
    again = cli.json("analyze", tmp_path / "a.pcap", tmp_path / "copy.pcap", "--site", "home")
    assert (again["files"]["known"], again["alerts"], again["import_id"]) == (2, [], None)
    part = add(cli, tmp_path / "part.pcap", between(TRAFFIC, 1, 2))
    assert part["remarks"] == ["The site has had all of this traffic before."]
    assert (cli.rows("FROM site.imports"), alerts(cli)) == before

    overlapping = add(cli, tmp_path / "b.pcap", between(TRAFFIC, 1.5, 4))
    assert (overlapping["new_rows"], overlapping["warnings"]) == (len(between(TRAFFIC, 2.01, 4)), [])
    add(cli, tmp_path / "d.pcap", between(TRAFFIC, 5, 8.1))
    [gap] = cli.rows("FROM site.gaps")
    assert gap["end_us"] - gap["start_us"] == pytest.approx(HOUR, rel=0.05)
    assert [(alert["device_ip"], alert["kind"]) for alert in alerts(cli)] == [(A, "scan"), (C, "scan")]
    assert cli.rows(f"SELECT judged_s FROM site.devices WHERE device_ip = '{A}'")[0]["judged_s"] == pytest.approx(
        5.9 * 3600, rel=0.03
    )

    late = add(cli, tmp_path / "all.pcap", between(TRAFFIC, 0, 7.5))
    assert late["new_rows"] == len(between(TRAFFIC, 4, 5)) and "older than" in " ".join(late["warnings"])
    assert [(alert["device_ip"], alert["kind"], alert["began_us"]) for alert in late["alerts"]] == [
        (B, "flood", at(4.5))
    ]
    assert cli.rows("FROM site.gaps") == []
    old = add(cli, tmp_path / "old.pcap", home(1, scan(at(-29.5), B), start_h=-30))
    assert [(alert["device_ip"], alert["began_us"]) for alert in old["alerts"]] == [(B, at(-29.5))]
    going_on = add(cli, tmp_path / "e.pcap", between(TRAFFIC, 6, 8.1) + home(1, start_h=8.1))
    assert (going_on["new_rows"], going_on["alerts"]) == (len(home(1, start_h=8.1)), [])
    assert {row["reason"] for row in cli.rows("FROM site.unjudged")} == {"recorded twice"}


def test_files_and_a_stream_go_on_from_the_same_memory(cli, tmp_path):
    add(cli, tmp_path / "whole.pcap", TRAFFIC, SHORT, site="whole")
    add(cli, tmp_path / "a.pcap", between(TRAFFIC, 0, 2.01), SHORT)
    cli("watch", write(tmp_path / "b.pcap", between(TRAFFIC, 0, 7.005)), "--site", "home", "--fail-on-alert", code=3)
    assert [json.loads(line)["nosgate"]["kind"] for line in cli.out.splitlines() if '"alert",' in line] == [
        "flood",
        "scan",
    ]
    assert "given to the site before" in cli.err and "late." not in cli.err
    assert add(cli, tmp_path / "c.pcap", between(TRAFFIC, 7, 9), "--fail-on-alert")["alerts"] == []
    assert told(alerts(cli)) == told(alerts(cli, "whole"))


def zeek_hours(hours):
    """Each connection is in the log of the hour in which it ended."""
    rows = [conn(at_s, port=1024 + at_s // 60) for at_s in range(0, hours * 3600, 60)]
    rows += [conn(3000.5, 3 * 3600, port=600, out=(900, 90_000))]
    rows += [
        conn(9 * 3600 - 10 + at / 4, 0, peer=f"203.0.113.{at}", service=23, out=(1, 40), back=(0, 0))
        for at in range(1, 200)
    ]
    rows.sort(key=lambda row: row["ts"] + row["duration"])
    return [
        [row for row in rows if (row["ts"] + row["duration"] - rows[0]["ts"]) // 3600 == hour] for hour in range(hours)
    ]


def test_zeeks_folder_can_be_given_again_and_again(cli, tmp_path):
    logs, hours = tmp_path / "logs", zeek_hours(18)
    (logs / "current").mkdir(parents=True)
    (logs / "current/stderr.log").write_text("listening on eth0\n")
    (logs / "current/empty.log").touch()
    done = 0
    for now in (2, 8, 9, 17):
        for hour in range(done, now):
            (logs / f"conn.{hour:02}.log.gz").write_bytes(gzip.compress(zeek("conn", hours[hour]).encode()))
            (logs / f"weird.{hour:02}.log").write_text(zeek("weird", [{"ts": hour, "name": "odd"}]))
        (logs / "current/conn.log").write_text(zeek("conn", hours[now][: len(hours[now]) // 2]))
        done, result = now, cli.json("analyze", logs, "--site", "home", SHORT)
        assert result["warnings"] == [] and result["new_rows"]
    assert cli.json("analyze", logs, "--site", "home")["import_id"] is None
    (logs / "weird.99.log").write_text(zeek("weird", [{"ts": 99, "name": "odd"}]))
    assert cli.json("analyze", logs, "--site", "home")["import_id"] is None
    assert told(alerts(cli)) == told(cli.json("analyze", logs, SHORT)["alerts"]) != []
    totals = "SELECT count(*), sum(sent_bytes) FROM {}.connections"
    assert cli.rows(totals.format("site")) == cli.rows(totals.format("corpus"))
    assert cli.rows("FROM site.gaps") == []
    add(cli, tmp_path / "a.pcap", home(1, start_h=30), code=2)
    assert "has learnt from flow records" in cli.err


def test_a_bad_file_in_a_folder_is_named_and_holds_back_no_other(cli, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    hours = zeek_hours(3)
    (logs / "conn.0.log").write_text(zeek("conn", hours[0]))
    assert cli.json("analyze", logs, "--site", "home")["remarks"] == ["This begins a new site."]
    (logs / "conn.1.log").write_bytes(bytes(range(256)) * 9)
    (logs / "conn.2.log").write_text(zeek("conn", hours[2]))
    write(logs / "stray.pcap", home(0.1, start_h=2))
    result = cli.json("analyze", logs, "--site", "home")
    assert result["new_rows"] == 2 * len(hours[2])
    assert [name in " ".join(result["warnings"]) for name in ("conn.1.log", "stray.pcap")] == [True, True]
    assert cli.json("analyze", logs, "--site", "home")["warnings"] == []
    cli("analyze", logs / "conn.1.log", "--site", "home", code=2)


def test_wrong_times_in_a_log_move_neither_the_sites_clock_nor_its_horizon(cli, tmp_path):
    hours, next_year_s = zeek_hours(3), time.time() + 365 * 86_400 - START_S
    odd = [
        [],
        [conn(4000, 40 * 86_400, port=700)],
        [conn(next_year_s + second, port=second + 1) for second in range(5)],
    ]
    for hour in range(3):
        (tmp_path / f"{hour}.log").write_text(zeek("conn", hours[hour] + odd[hour]))
        cli("analyze", tmp_path / f"{hour}.log", "--site", "home")
    (tmp_path / "ahead.log").write_text(zeek("conn", odd[2]))
    cli("analyze", tmp_path / "ahead.log", "--site", "home")
    assert cli.rows("SELECT reason, records FROM site.unjudged WHERE reason = 'stray time'")[0]["records"] >= 5
    assert at(2.9) < cli.json("status")["last_traffic_us"] < at(3)
    assert cli.rows("SELECT count(*) AS n FROM site.connections") == [{"n": sum(map(len, hours)) + 1}]


def test_a_failure_after_the_alerts_are_stored_still_tells_of_them(cli, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("nosgate.sites.imports.review", full)
    result = add(cli, tmp_path / "a.pcap", home(0.2, scan(at(0.1))), "--fail-on-alert", code=3)
    assert len(result["alerts"]) == 1 and "No space" in result["warnings"][0]


@needs_shared
def test_real_rotated_logs_one_by_one_equal_them_all(cli):
    folder = sample("overlapping-logs")
    for path in sorted(folder.iterdir()):
        cli("analyze", path, "--site", "home", SHORT)
    expected = cli.json("analyze", folder, SHORT)["alerts"]
    totals = "SELECT count(*), sum(sent_bytes) FROM {}.connections"
    assert (told(alerts(cli)), cli.rows(totals.format("site"))) == (told(expected), cli.rows(totals.format("corpus")))


def test_settings_are_remembered_and_a_change_keeps_what_still_holds(cli, tmp_path):
    add(cli, tmp_path / "a.pcap", between(TRAFFIC, 0, 1), "--set=network.up_bps=5e6")
    assert {device["state"] for device in cli.json("status")["devices"]} == {"learning"}
    shorter = add(cli, tmp_path / "b.pcap", between(TRAFFIC, 1, 3), SHORT, "--set=alerts.budget_per_device_day=0.01")
    assert shorter["remarks"][-1] == "All that was learnt is kept."
    assert shorter["status"]["settings"] == {
        "network.up_bps": 5e6,
        "calibration.burn_in": "65m",
        "alerts.budget_per_device_day": 0.01,
    }
    judged_from = "SELECT device, judged_from_us FROM site.devices ORDER BY ALL"
    learnt = cli.rows(judged_from)
    assert all(0 < row["judged_from_us"] - at(0) < 2 * HOUR for row in learnt)
    added = add(cli, tmp_path / "c.pcap", between(TRAFFIC, 3, 4.3), "--set=detectors=nos-plus,nos")
    assert "The detector nos must learn for 65m, since it is new." in added["remarks"]
    changed = add(cli, tmp_path / "d.pcap", between(TRAFFIC, 4.3, 4.6), "--set=calibration.quantile=0.995")
    assert "depends on calibration.quantile" in changed["remarks"][-2]
    assert [(alert["kind"], alert["has_baseline"]) for alert in changed["alerts"]] == [("flood", True)]
    add(cli, tmp_path / "e.pcap", between(TRAFFIC, 4.6, 5), "--set=detectors=nos-plus")
    assert cli.rows(judged_from) == learnt
    assert "not changed" in add(cli, tmp_path / "e.pcap", between(TRAFFIC, 4.6, 5), "--set=site.keep=9d")["warnings"][0]


@pytest.mark.through_dagster
def test_keep_bounds_the_detail_and_the_history_and_spares_the_alerts(cli, tmp_path):
    traffic = home(24 * 6, scan(at(3)), rate=0.003)
    for day in range(6):
        add(cli, path := tmp_path / f"{day}.pcap", between(traffic, 24 * day, 24 * day + 24), "--set=site.keep=30h")
        path.unlink()
        cli("mute", "--device", B, "--for", "1h") if day == 0 else None
    assert cli.rows("SELECT min(start_us) AS us FROM site.connections")[0]["us"] > at(24 * 6 - 30 - 24)
    assert (len(alerts(cli)), len(cli.rows("FROM site.mutes")), len(cli.rows("FROM site.devices"))) == (1, 1, 3)
    assert [row["import_id"] for row in cli.rows("FROM site.imports ORDER BY import_id")] == [1, 5, 6]
    assert len(list(Site(cli.data, "home").state_folder.iterdir())) == 1
    assert len(list(cli.data.glob("dagster/history/runs/*-*.db"))) == 2
    with sqlite3.connect(cli.data / "dagster/history/runs/index.db") as index:
        for table in ("event_logs", "asset_check_executions"):
            assert index.execute(f"SELECT count(DISTINCT run_id) FROM {table}").fetchone() == (2,)
    [trail] = cli.json("audit", "home", "--recompute")["imports"]
    assert (trail["files"][0]["status"], trail["recomputed"][:12]) == ("gone", "not possible")


def test_an_audit_follows_an_alert_to_its_files_and_its_state(cli, tmp_path):
    for name, hours in {"a": (0, 1), "b": (1, 2.01), "c": (2.01, 3)}.items():
        add(cli, tmp_path / f"{name}.pcap", between(TRAFFIC, *hours), SHORT)
    found = cli.json("audit", "--site", "home", "--alert", 0, "--recompute")
    assert [trail["files"][0]["path"] for trail in found["imports"]] == [f"{tmp_path}/b.pcap", f"{tmp_path}/c.pcap"]
    raising = found["imports"][0]
    assert (raising["recomputed"], raising["kept_state"]["status"]) == ("the same", "ok")
    assert raising["partition_key"] in cli("audit", "home").out
    with sqlite3.connect(Site(cli.data, "home").folder / "site.sqlite") as database:
        database.execute("UPDATE alerts SET port = 80")
    assert "gives other alerts" in cli("audit", "home", "--recompute", code=1).err
    Path(raising["kept_state"]["path"]).write_bytes(b"x")
    assert "state before import 2 is changed" in cli("audit", "home", code=1).err


def test_status_says_what_is_wrong_and_a_stopped_input_is_not_healthy(cli, tmp_path):
    newcomer = [packet._replace(src="192.168.1.44") for packet in between(TRAFFIC, 6.5, 7) if packet.src == A]
    add(cli, tmp_path / "a.pcap", sorted(between(TRAFFIC, 0, 7.01) + newcomer), SHORT)
    soon = status_of(Site(cli.data, "home"), now_us=at(8)).document()
    assert soon["is_healthy"] and soon["verdict"].startswith("1 alert is going on. Still learning, so judged only")
    assert [len(soon[key]) for key in ("running_alerts", "ended_alerts", "gated")] == [1, 2, 0]
    assert [device["state"] for device in soon["devices"]] == ["judged"] * 3 + ["learning"]
    assert [notice["reason"] for notice in soon["notices"]] == ["192.168.1.44 is new on the network"]
    late = cli.json("status", "--fail-on-alert", code=3)
    assert not late["is_healthy"] and "No new traffic" in late["problems"][0]
    assert late["running_alerts"][0]["mute_command"] in cli("status").out
    assert len(cli.out.splitlines()) <= 30
    (tmp_path / "bad.pcap").write_text("no capture\n")
    cli("analyze", tmp_path / "bad.pcap", "--site", "home", code=2)
    assert "bad.pcap" in status_of(Site(cli.data, "home"), now_us=at(8)).document()["problems"][0]
    cli("analyze", tmp_path / "moved", "--site", "home", code=2)
    assert "no such file" in status_of(Site(cli.data, "home"), now_us=at(8)).document()["problems"][0]
    cli("analyze", tmp_path / "a.pcap", "--site", "home")
    (tmp_path / "nothing").touch()
    cli("watch", tmp_path / "nothing", "--site", "home", code=2)
    assert status_of(Site(cli.data, "home"), now_us=at(8)).document()["is_healthy"]


def test_a_first_import_that_fails_leaves_no_site(cli, tmp_path):
    (tmp_path / "bad.pcap").write_text("no capture\n")
    good = write(tmp_path / "a.pcap", home(0.1))
    for arguments, said in {
        (tmp_path / "bad.pcap",): "bad.pcap",
        (tmp_path / "missing",): "no such file",
        (good, "--baseline", good): "Leave out",
        (good, "--set=calibration.burn_in=0.5"): "as a duration",
        (good, "--set=calibration.pool=flow"): "calibration.pool",
        (good, "--set=notify.urls=nonsense://secret-word"): "URL number 1",
    }.items():
        assert said in cli("analyze", *arguments, "--site", "home", code=2).err
        assert "secret-word" not in cli.err
        assert "There is no site" in cli("status", code=2).err
    cli("watch", tmp_path / "bad.pcap", "--site", "home", code=2)
    assert "There is no site" in cli("status", code=2).err
    assert "cannot name a site" in cli("analyze", good, "--site", "../x", code=2).err


@pytest.mark.parametrize("name", ["null", "-it's *a% ü"])
def test_any_name_can_name_a_site(cli, tmp_path, name):
    nosgate.analyze(write(tmp_path / "a.pcap", home(0.1)), site=name, data=cli.data)
    for table in ("devices", "connections"):
        assert cli.rows(f"SELECT DISTINCT site FROM site.{table}") == [{"site": name}]
    assert cli.json("list")["sites"][0]["name"] == name


def test_the_store_has_a_version_and_a_damaged_one_is_named(cli, tmp_path, monkeypatch):
    cli("watch", write(tmp_path / "a.pcap", home(0.1)), "--site", "home")
    later = (*site_database.MIGRATIONS, ("ALTER TABLE devices ADD COLUMN room TEXT DEFAULT 'hall'",))
    monkeypatch.setattr(site_database, "MIGRATIONS", later)
    with site_database.SiteDatabase(Site(cli.data, "home")) as database:
        assert database.values("SELECT room FROM devices") == ["hall"] * 3
    monkeypatch.undo()
    assert f"format version {len(later) + 1}" in cli("status", code=2).err
    (Site(cli.data, "home").folder / "site.sqlite").write_bytes(b"x" * 5000)
    assert "is damaged" in cli("mute", code=2).err
