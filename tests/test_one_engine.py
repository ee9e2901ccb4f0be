"""A capture and a site are judged by one engine, so their tables agree, and so do all that show them."""

import re

import pytest
from crafted import Packet, flood
from crafted_logs import DEVICE, conn, zeek
from shared_files import SHARED, needs_shared
from sited import SECOND, SHORT, A, B, at, between, home, scan, write

NAS = "192.168.1.50"
TABLES = {
    "alerts": "alert_id, start_us, end_us, began_us, last_us, device, device_ip, kind, peer_ip, reason, first_reason",
    "devices": "* EXCLUDE (KEY)",
    "leases": "* EXCLUDE (KEY)",
    "connections": "* EXCLUDE (KEY, connection_id)",
    "peers": "* EXCLUDE (KEY)",
}


def assert_equal_tables(cli):
    for table, columns in TABLES.items():
        capture, site = (
            cli.rows(f"SELECT {columns.replace('KEY', key)} FROM {schema}.{table} ORDER BY ALL")
            for schema, key in (("corpus", "capture"), ("site", "site"))
        )
        assert capture == site, table


def download(start_us, client, packets=40):
    """From the NAS, which is only ever called."""
    asked = [Packet(start_us, client, NAS, 50_000, 445)]
    return asked + [
        Packet(start_us + 1000 * (n + 1), NAS, client, 445, 50_000, payload=b"x" * 972) for n in range(packets)
    ]


@pytest.mark.parametrize("cuts_h", [(), (0.7, 2.01)], ids=["one import", "three imports"])
def test_the_same_packets_give_the_same_tables(cli, tmp_path, cuts_h):
    traffic = home(3, scan(at(2)), flood(at(2.5), 4, B), download(at(1.5), A))
    cli("analyze", write(tmp_path / "all.pcap", traffic), SHORT)
    for from_h, to_h in zip((0, *cuts_h), (*cuts_h, 4), strict=True):
        cli("analyze", write(tmp_path / f"{from_h}.pcap", between(traffic, from_h, to_h)), SHORT, "--site", "home")
    assert [row["kind"] for row in cli.rows("FROM corpus.alerts")] == ["scan", "flood"]
    assert_equal_tables(cli)


def test_the_same_log_gives_the_same_tables(cli, tmp_path):
    calls = [conn(at_s, port=2000 + at_s // 60) for at_s in range(0, 30 * 3600, 60)]
    held_open = conn(600, 29 * 3600, peer="198.51.100.77", port=1999, out=(9000, 900_000), back=(9000, 700_000))
    probes = [
        conn(100_000 + n / 4, 0, peer=f"203.0.113.{n}", service=23, out=(1, 40), back=(0, 0)) for n in range(1, 200)
    ]
    (tmp_path / "conn.log").write_text(zeek("conn", [*calls, held_open, *probes]))
    cli("analyze", tmp_path / "conn.log", "--set=calibration.burn_in=24h")
    cli("analyze", tmp_path / "conn.log", "--site", "home")
    assert cli.rows("SELECT device, kind FROM corpus.alerts") == [{"device": DEVICE, "kind": "scan"}]
    assert_equal_tables(cli)


@needs_shared
@pytest.mark.parametrize(
    "name", ["attacks/iot23-34-1.conn.log.labeled", "channels/comfoo-day.zip", "benign/xiaodu-plug.pcap"]
)
def test_real_traffic_gives_the_same_tables(cli, name):
    cli("analyze", SHARED / "samples" / name, SHORT)
    cli("analyze", SHARED / "samples" / name, SHORT, "--site", "home")
    assert_equal_tables(cli)


def test_a_called_device_has_its_totals_in_the_terminal_and_in_sql(cli, tmp_path):
    path = write(tmp_path / "a.pcap", home(0.1, download(at(0.05), A), download(at(0.06), B, 10)))
    assert (
        "Not listed: 1 device that made no calls" in cli("analyze", path).out and NAS not in cli.out.split("largest")[0]
    )
    [row] = (line for line in cli("analyze", path, "--verbose").out.splitlines() if line.startswith(NAS))
    assert re.search(r"makes no calls +50 kB +\d+ B +2 ", row)
    for query in ("SELECT sent_bytes FROM corpus.devices", "SELECT sum(sent_bytes) AS sent_bytes FROM corpus.peers"):
        assert cli.rows(f"{query} WHERE device_ip = '{NAS}'") == [{"sent_bytes": 50_000}]


def test_a_plain_analysis_stores_no_chain_and_prints_its_verdict_first(cli, tmp_path):
    path = write(tmp_path / "a.pcap", home(0.1, flood(at(0.08), 2)))
    assert cli("analyze", path).out.startswith(f"1 alert, on {A}.") and "built and checked" not in cli.err
    assert cli.rows("FROM corpus.flows") == [] and "queue_metrics" not in cli.json("analyze", path)
    assert "--queues" in cli("audit", "a").out
    assert "Queueing delay" in cli("analyze", path, "--queues", "--verbose").out
    assert "metrics" in cli.err and "engine" not in cli.err  # which was not built again
    assert "The gates of nos-plus change p99.9" in cli("audit", "a").out
    assert "--queues" in cli("analyze", path, "--site", "home", "--queues", code=2).err


def test_a_capture_accounts_for_what_it_did_not_judge(cli, tmp_path):
    foreign = [Packet(at(0.05) + n * SECOND, "100.1.2.3", "203.0.113.5") for n in range(30)]
    result = cli.json("analyze", write(tmp_path / "a.pcap", home(0.1, foreign, rate=1)))
    assert cli.rows("SELECT reason, records FROM corpus.unjudged") == [{"reason": "of no local device", "records": 30}]
    assert "Some traffic was not judged: 30 packets" in result["verdict"]


def test_a_device_whose_calls_are_all_spared_is_allowed_and_not_learning(cli, tmp_path):
    traffic, allow = home(3), "--set=network.allow=198.51.100.10"
    verdict = cli.json("analyze", write(tmp_path / "all.pcap", traffic), SHORT, allow)["verdict"]
    cli("analyze", write(tmp_path / "a.pcap", between(traffic, 0, 2)), SHORT, allow, "--site", "home")
    others = [packet for packet in between(traffic, 2, 4) if A not in (packet.src, packet.dst)]
    cli("analyze", write(tmp_path / "b.pcap", others), "--site", "home")
    for schema in ("corpus", "site"):
        states = cli.rows(f"SELECT state FROM {schema}.devices ORDER BY device_ip")
        assert [row["state"] for row in states] == ["allowed", "judged", "judged"]
    assert "learning" not in verdict + cli.json("status")["verdict"]


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("network.allow=192.168.1.0/24", "network.allow spares every device, so nothing can raise an alert."),
        ("detectors=nos", "No device has finished learning its habits, so nothing can raise an alert."),
    ],
)
def test_a_site_says_when_nothing_can_raise_an_alert(cli, tmp_path, setting, said):
    result = cli.json("analyze", write(tmp_path / "a.pcap", home(0.5)), f"--set={setting}", "--site", "home")
    assert said in result["verdict"]


def test_after_a_baseline_of_minutes_no_device_is_called_new(cli, tmp_path):
    minutes = write(tmp_path / "minutes.pcap", [each for each in home(0.1) if A in (each.src, each.dst)])
    hours = write(tmp_path / "hours.pcap", [each for each in home(2) if A in (each.src, each.dst)])
    capture = write(tmp_path / "a.pcap", home(0.5, start_h=3))
    assert cli.json("analyze", capture, "--baseline", minutes)["notices"] == []
    assert [each["kind"] for each in cli.json("analyze", capture, "--baseline", hours)["notices"]] == ["new-device"] * 2


def test_a_hole_between_two_files_is_no_silence_of_a_device(cli, tmp_path):
    def silences(*files):
        paths = [write(tmp_path / f"{len(files)}-{number}.pcap", packets) for number, packets in enumerate(files)]
        return [each for each in cli.json("analyze", *paths, SHORT)["notices"] if each["kind"] == "silent"]

    traffic = [each for each in home(10, rate=0.05) if not (at(7) < each.ts_us < at(9.2) and A in (each.src, each.dst))]
    assert [each["device_ip"] for each in silences(traffic)] == [A]
    assert silences(between(traffic, 0, 7), between(traffic, 8.7, 10)) == []


@pytest.mark.parametrize("flags", [(), ("--site", "home")])
def test_a_lost_log_of_a_folder_is_in_the_account_and_the_verdict(cli, tmp_path, flags):
    (folder := tmp_path / "logs").mkdir()
    (folder / "conn.1.log").write_text(zeek("conn", [conn(at_s) for at_s in range(0, 600, 60)]))
    (lost := folder / "conn.2.log").symlink_to(tmp_path / "gone")
    assert "conn.2.log is a link to" in cli("analyze", folder, *flags, code=2).err
    (folder / ".trash").mkdir()
    lost.rename(folder / ".trash" / lost.name)  # a hidden folder is not read, so its links do not matter
    lost.write_bytes(bytes(4096))
    (folder / "notes.txt").write_text("No traffic")
    assert "not judged: an unknown amount" in cli.json("analyze", folder, *flags)["verdict"]
    unjudged = cli.rows(f"SELECT reason, records FROM {'site' if flags else 'corpus'}.unjudged")
    assert unjudged == [{"reason": "unreadable file", "records": 1}]


def test_sql_says_why_a_table_of_the_papers_chain_is_empty(cli, tmp_path):
    cli("analyze", path := write(tmp_path / "a.pcap", home(0.1)))
    assert "--queues" in cli("sql", "SELECT count(*) FROM corpus.flows").err
    assert not cli("sql", "FROM corpus.alerts").err
    cli("analyze", path, "--queues")
    assert not cli("sql", "SELECT count(*) FROM corpus.flows").err
