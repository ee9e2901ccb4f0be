"""`analyze`, as an analyst types it."""

import asyncio
import io
import json
import signal
import sys
from pathlib import Path

import polars as pl
import pytest
from crafted import T0_US, Packet, chatter, dns_message, flood, pcap
from test_tables import table

import nosgate

FLOOD_US = T0_US + 350 * 10**6
ATTACKED = sorted(chatter(400) + flood(FLOOD_US, 4))


@pytest.fixture
def capture(tmp_path):
    def write(packets=ATTACKED, name="home.pcap"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(pcap(packets))
        return tmp_path / name

    return write


@pytest.mark.through_dagster
def test_a_flood_is_one_alert_that_gates_its_device_and_is_exported(cli, capture):
    result = cli.json("analyze", capture(), "--set", "network.up_bps=2e6", "--queues")
    [alert] = result["alerts"]
    assert (alert["device_ip"], alert["level"], alert["start_us"]) == ("192.168.1.10", "device", FLOOD_US + 10**6)
    assert "sent 1,500 unanswered packets to 203.0.113.9 on udp/80" in alert["first_reason"]
    assert "sent 6,000 unanswered packets to 203.0.113.9 on udp/80 in 4 s" in alert["reason"]
    gates = cli.rows("SELECT flow_id, start_us, end_us FROM corpus.gates WHERE quantile IS NULL")
    assert gates == [{"flow_id": None, "start_us": alert["start_us"], "end_us": alert["end_us"]}]
    assert pl.read_csv(result["alerts_csv"])["reason"].to_list() == [alert["reason"]]
    assert json.loads(Path(result["alerts_eve"]).read_text())["alert"]["signature_id"] == 1_900_002
    assert result["verdict"] in Path(result["report"]).read_text()
    assert "192.168.0.0/16" in cli("analyze", capture()).out


def test_the_papers_detector_gates_flows_in_time_order_with_pooled_thresholds(cli, capture):
    late_device = [packet._replace(src="192.168.1.99") for packet in flood(FLOOD_US + 20 * 10**6, 3, rate=100)]
    alerts = cli.json("analyze", capture(sorted(ATTACKED + late_device)), "--set", "detectors=nos")["alerts"]
    assert [alert["start_us"] for alert in alerts] == sorted(alert["start_us"] for alert in alerts)
    assert any("192.168.1.10:5555 > 203.0.113.9:80" in alert["reason"] for alert in alerts)
    pools = cli.rows("SELECT DISTINCT device_ip, pool FROM corpus.thresholds NATURAL JOIN corpus.flows ORDER BY ALL")
    assert [row["pool"] for row in pools] == ["device"] * 3 + ["network"]
    assert cli.json("analyze", capture(), "--name=paper", "--set=detectors=nos", "--set=calibration.pool=flow")[
        "calibrated"
    ]
    assert cli.rows("FROM corpus.alerts WHERE capture = 'paper' AND reason LIKE '%:5555%'") == []


def test_stray_times_are_reported_and_move_nothing(cli, capture):
    plain = cli.json("analyze", capture())
    strayed = cli.json("analyze", capture([Packet(5), *ATTACKED, Packet(4_102_444_800 * 10**6)], "strays.pcap"))
    assert "1970-01-01, 2100-01-01" in cli.err
    assert strayed["input"]["skipped"] == {"stray time": 2}
    assert [strayed[key] for key in ("burn_in_end_us", "alerts")] == [
        plain[key] for key in ("burn_in_end_us", "alerts")
    ]


def test_too_short_says_how_much_is_needed_and_still_lists_the_devices(cli, capture):
    out = cli("analyze", capture(chatter(20)), "--set", "detectors=nos").out
    assert "at least 100 s is needed" in cli.err
    assert all(text in out for text in ("No verdict", "192.168.1.12", "still learning", "198.51.100.12", "udp/443"))


def test_a_capture_with_no_local_address_gets_no_verdict(cli, capture):
    public = [packet._replace(src="100.1.2.3") for packet in flood(T0_US, 1)]
    assert "No verdict" in cli("analyze", capture(public)).out
    assert all(text in cli.err for text in ("No address matches", "100.1.2.3", "behind NAT"))
    assert len(cli.json("analyze", capture(public), "--set", "network.local=100.1.2.3")["alerts"]) == 1


def test_one_address_with_many_peers_and_no_lan_looks_like_nat(cli, capture):
    out = [Packet(T0_US + at * 10**6, "192.168.0.2", f"198.51.100.{at}") for at in range(30)]
    cli("analyze", capture(sorted(out + [Packet(p.ts_us + 9, p.dst, p.src, 443, 40_000) for p in out])))
    assert "behind NAT" in cli.err


@pytest.mark.parametrize(
    ("detector", "allow"), [("nos-plus", "fd00::10"), ("nos-plus", "2001:db8::/32"), ("nos", "fd00::/8,192.168.0.0/16")]
)
def test_allowed_addresses_are_spared_and_counted(cli, capture, detector, allow):
    path = capture(sorted(chatter(400) + flood(FLOOD_US, 4, "fd00::10", "2001:db8::9")))
    result = cli.json("analyze", path, "--set", f"network.allow={allow}", "--set", f"detectors={detector}", "--queues")
    assert (result["alerts"], result["suppressed_alerts"] > 0) == ([], True)
    assert cli.rows("FROM corpus.gates JOIN corpus.flows USING (flow_id) WHERE src_ip = 'fd00::10'") == []


def test_a_table_and_a_pipe_give_the_captures_answer_and_no_payload_is_stored(cli, capture, tmp_path, monkeypatch):
    path = capture([*ATTACKED, Packet(T0_US + 400 * 10**6, payload=b"SECRET-PAYLOAD")])
    expected = cli.json("analyze", path, "--queues")
    cli("ingest", path, "-o", tmp_path / "table.parquet")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    for source in (tmp_path / "table.parquet", "-"):
        result = cli.json("analyze", source, "--queues")
        assert [result[key] for key in ("alerts", "queue_metrics")] == [
            expected[key] for key in ("alerts", "queue_metrics")
        ]
    assert result["input"] == expected["input"]
    assert not any(b"SECRET-PAYLOAD" in file.read_bytes() for file in cli.data.rglob("*") if file.is_file())


def test_text_from_traffic_stays_text(cli, capture):
    names = [b"%d.<img src=x onerror=a>.\x1b[2J=x" % at for at in range(200)]
    tunnel = [Packet(T0_US + at * 1000, dport=53, payload=dns_message(name)) for at, name in enumerate(names)]
    assert "\x1b" not in cli("analyze", capture(tunnel), "--name", "<b>'x\"; --").out
    report = Path(cli.out.split()[-1]).read_text()
    assert "&lt;img" in report
    assert "<b>'x" not in report and "<img" not in report
    assert cli.rows("SELECT capture FROM corpus.alerts") == [{"capture": "<b>'x\"; --"}]


def test_a_flow_log_invents_no_packets_and_no_gaps(cli, tmp_path):
    (tmp_path / "conn.log").write_text(table(duration="600", orig_pkts="5"))
    result = cli.json("analyze", tmp_path / "conn.log", "--queues")
    assert cli.rows("FROM corpus.packets") == cli.rows("FROM corpus.delays") == []
    totals = "SELECT count(DISTINCT flow_id) AS flows, sum(byte_rate) / 4 AS bytes, count(mean_iat) AS gaps FROM corpus.features"
    assert cli.rows(totals) == [{"flows": 2, "bytes": 10_200, "gaps": 0}]
    assert any("estimate" in warning for warning in result["warnings"])
    assert (
        "must be 'flowlog'"
        in cli("analyze", tmp_path / "conn.log", "--set", "features.contract=full", "--queues", code=2).err
    )


@pytest.mark.through_dagster
def test_other_traffic_under_the_same_name_is_never_overwritten_unasked(cli, capture):
    first, second = capture(chatter(5)), capture(chatter(6), "other/home.pcap")
    assert [cli.json("analyze", path)["capture"] for path in (first, second, second, first)] == [
        "home",
        "home-2",
        "home-2",
        "home",
    ]
    assert "--replace" in cli("analyze", second, "--name", "home", code=2).err
    assert cli.json("analyze", second, "--name", "home", "--replace")["input"]["packets"] == 72
    stored = cli.rows("SELECT sum(sent_bytes + received_bytes) AS n FROM corpus.devices WHERE capture = 'home'")
    assert stored[0]["n"] > 0
    second.write_text("no capture")
    cli("analyze", second, "--name", "home", "--replace", code=2)
    assert cli.rows("SELECT sum(sent_bytes + received_bytes) AS n FROM corpus.devices WHERE capture = 'home'") == stored


@pytest.mark.parametrize("name", ["../out", "..", "/tmp/x", "a\nb", "", "x" * 300])
def test_a_name_cannot_leave_the_data_folder(cli, capture, name):
    assert "cannot name" in cli("analyze", capture(chatter(1)), "--name", name, code=2).err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("address,start\n1.2.3.4,5\n", "has no end"),
        ("address,start,end\n1.2.3,5,6\n", "line 2"),
        ("address,start,end\n1.2.3.4,6,5\n", "not after"),
    ],
)
def test_bad_labels_are_an_error(cli, capture, tmp_path, text, message):
    (tmp_path / "labels.csv").write_text(text)
    assert message in cli("analyze", capture(chatter(1)), "--labels", tmp_path / "labels.csv", code=2).err


def test_a_capture_drops_what_its_buffer_cannot_hold_unless_the_limit_is_lifted(cli, tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(sorted(chatter(100) + flood(T0_US + 80 * 10**6, 4))))  # 7.5 Mb/s

    def queues(*settings):
        result = cli.json("analyze", tmp_path / "a.pcap", "--set", "network.up_bps=1e6", "--queues", *settings)
        return result, {row["gating"]: row for row in result["queue_metrics"] if row["population"] == "all"}

    result, limited = queues()
    assert (result["buffer_ms"], "drops" in " ".join(result["warnings"])) == (200, True)
    assert 190 < limited["fifo"]["p999_ms"] <= 200
    # Of the flood's 6,000 packets the link sends 4.2 s worth, and the test segment has some 480 others.
    assert limited["fifo"]["loss_rate"] == pytest.approx((6000 - 4.2e6 / 8 / 628) / 6480, abs=0.02)
    lost = "FROM corpus.delays NATURAL JOIN corpus.packets NATURAL JOIN corpus.flows WHERE delay_us IS NULL"
    assert cli.rows(f"SELECT DISTINCT dst_ip {lost} AND gating = 'none'") == [{"dst_ip": "203.0.113.9"}]
    assert "benign lost" in cli("analyze", tmp_path / "a.pcap", "--set", "network.up_bps=1e6", "--queues").out

    result, unlimited = queues("--set", "queue.buffer_ms=inf")
    assert (result["buffer_ms"], result["settings"]["queue.buffer_ms"], unlimited["fifo"]["loss_rate"]) == (
        None,
        "inf",
        0,
    )
    assert unlimited["fifo"]["p999_ms"] > 20_000


def test_a_flood_in_a_flow_log_fills_even_a_buffer_that_is_shorter_than_a_slice(cli, tmp_path):
    header = "start_us,end_us,src_ip,dst_ip,src_port,dst_port,proto,packets,bytes\n"
    (tmp_path / "a.csv").write_text(f"{header}{T0_US},{T0_US + 10**7},192.168.1.2,203.0.113.9,5,80,17,62500,62500000\n")
    result = cli.json("analyze", tmp_path / "a.csv", "--set", "queue.buffer_ms=20", "--queues")  # 50 Mb/s into 20
    [plain] = (row for row in result["queue_metrics"] if (row["gating"], row["population"]) == ("fifo", "all"))
    assert (plain["mean_ms"], plain["loss_rate"]) == pytest.approx((20, 0.6), rel=0.05)
    told = cli.json("audit", "a")["queue"]
    assert (told["is_estimate"], told["busiest_second_bps"]["up"]) == (True, pytest.approx(50e6, rel=0.03))


@pytest.mark.through_dagster
def test_a_run_leaves_the_callers_answer_to_sigterm_alone(cli, capture):
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        cli("analyze", capture([Packet(T0_US)]))
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.through_dagster
def test_it_runs_without_a_warning_inside_an_event_loop_as_in_a_notebook(capture, tmp_path, recwarn):
    async def cell():
        return nosgate.analyze(capture(), data=tmp_path / "data")

    assert len(asyncio.run(cell())["alerts"]) == 1
    assert not [each for each in recwarn if "never awaited" in str(each.message)]
