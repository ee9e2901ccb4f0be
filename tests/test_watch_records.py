"""`watch` on flow records: exports that arrive live, and a folder of Zeek logs that grow. Also SIGHUP."""

import contextlib
import gzip
import json
import re
import signal
import socket
import subprocess
import sys

import dpkt
import numpy as np
import pyarrow as pa
import pytest
from crafted import pcap
from crafted_exports import PORT, data, flow, in_ms, ipfix, recording, scan_exports, template
from crafted_logs import conn, zeek
from processes import wait_for
from shared_files import SHARED, needs_shared
from sited import PCAP_HEADER_BYTES, SHORT, A, B, alerts, at, between, home, scan, told

from nosgate.basics.arrays import with_columns
from nosgate.enforce.gates import Gates
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine, stream_settings
from nosgate.engine.intake import records as log_intake
from nosgate.live.sources.base import _with_all_columns
from nosgate.read.exports.collector import Collector
from nosgate.read.tally import Tally


@contextlib.contextmanager
def started(cli, source, *flags):
    command = [sys.executable, "-m", "nosgate", "watch", source, "--data", cli.data, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def stopped(watch):
    """Its remaining lines."""
    watch.terminate()
    lines = [json.loads(line) for line in watch.stdout]
    assert watch.wait() == 0, watch.stderr.read()
    return lines


def sender_to(watch):
    port = int(wait_for(lambda: re.search(rb"UDP port (\d+)", watch.stderr.readline()))[1])
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.connect(("127.0.0.1", port))
    return sender


def keys(found):
    return [
        (each["kind"], each["device"], each["start_us"], each.get("first_reason", each["reason"])) for each in found
    ]


@needs_shared
@pytest.mark.parametrize("form", ["ipfix", "netflow-v9"])
def test_a_recording_of_exports_and_the_same_sent_live_give_the_same_alert(cli, form):
    path = SHARED / f"samples/troubles/one-scan-many-formats/scan.{form}.pcap.gz"
    expected = cli.json("analyze", path, f"--set=input.netflow_port={PORT}", "--set=calibration.burn_in=24h")["alerts"]
    assert [key[:2] for key in keys(expected)] == [("scan", "192.168.1.66")]
    with started(cli, "netflow://127.0.0.1:0") as watch, sender_to(watch) as sender, gzip.open(path) as file:
        reader = dpkt.pcap.Reader(file)
        for _, frame in reader:
            packet = dpkt.ethernet.Ethernet(frame).data if reader.datalink() == 1 else dpkt.ip.IP(frame)
            sender.send(packet.data.data)
        first = json.loads(watch.stdout.readline())
        assert keys(line["nosgate"] for line in [first, *stopped(watch)] if line["event_type"] == "alert") == keys(
            expected
        )


def test_records_that_wait_are_judged_on_sigterm_and_a_site_goes_on_from_them(cli, tmp_path):
    calm = [
        ipfix(
            template(flow() | in_ms(0, 0)),
            data([flow(sport=2000 + hour) | in_ms(*[hour * 3600] * 2)]),
            domain=2,
            sequence=hour,
        )
        for hour in range(16)
    ]
    parts = [[calm[0], *scan_exports(100)], [*calm[1:8], *scan_exports(28_000, device="192.168.1.67")], calm[8:]]
    printed = []
    for part in parts:
        with started(cli, "netflow://127.0.0.1:0", "--site", "home") as watch, sender_to(watch) as sender:
            wait_for(lambda: re.search(b"new site|Going on", watch.stderr.readline()))
            wait_for(lambda: cli.json("status")["is_watched"])
            sender.send(b"junk")
            wait_for(lambda: b"could not be read" in watch.stderr.readline())  # so its loop is running
            for datagram in part:
                sender.send(datagram)
            printed += [(line["event_type"], line["src_ip"][-2:]) for line in stopped(watch)]
    assert printed == [("alert", "66"), ("alert_end", "66"), ("alert", "67"), ("alert_end", "67")]
    (tmp_path / "all.pcap").write_bytes(recording([datagram for part in parts for datagram in part]))
    whole = cli.json(
        "analyze", tmp_path / "all.pcap", f"--set=input.netflow_port={PORT}", "--set=calibration.burn_in=24h"
    )
    assert told(alerts(cli)) == told(whole["alerts"])
    assert cli.rows("SELECT count(*) FROM site.connections") == cli.rows("SELECT count(*) FROM corpus.connections")


def test_a_bad_address_or_a_state_of_packets_is_refused(cli, tmp_path):
    for url in ("netflow://", "netflow://127.0.0.1", "netflow://127.0.0.1:99999"):
        assert "Cannot listen" in cli("watch", url, code=2).err
    (tmp_path / "a.pcap").write_bytes(pcap(home(0.1)))
    cli("watch", tmp_path / "a.pcap", "--state", tmp_path / "state")
    assert (
        "does not fit flow records" in cli("watch", "netflow://127.0.0.1:0", "--state", tmp_path / "state", code=2).err
    )
    assert "need packets" in cli("watch", tmp_path, "--set=detectors=nos", code=2).err


@pytest.mark.parametrize("as_json", [False, True])
def test_a_folder_of_logs_is_followed_across_rotation_and_judged_once(cli, tmp_path, as_json):
    def probes(start_s, device):
        return [
            conn(start_s + n / 4, 0, device, f"203.0.113.{n}", service=23, out=(1, 40), back=(0, 0))
            for n in range(1, 200)
        ]

    (spool := tmp_path / "spool").mkdir()
    (archive := tmp_path / "logs/2023-11-14").mkdir(parents=True)
    (tmp_path / "logs/current").symlink_to(spool)
    calm = [conn(at_s, port=2000 + at_s // 60) for at_s in range(0, 3000, 60)]
    first, second = (
        zeek("conn", calm + probes(3000, A) + probes(3100, B), as_json),
        zeek("conn", probes(20_000, A), as_json),
    )
    cut = first.index("1700003100.25") + 4  # in the middle of a line
    (spool / "conn.log").write_text(first[:cut])
    (spool / "weird.log").write_text("no log of connections\n")
    with started(cli, tmp_path / "logs", "--site", "home") as watch:
        assert json.loads(watch.stdout.readline())["src_ip"] == A
        with (spool / "conn.log").open("a") as file:
            file.write(first[cut:])
        (spool / "conn.log").unlink()
        (archive / "conn.22:00:00-23:00:00.log.gz").write_bytes(gzip.compress(first.encode()))
        (spool / "conn.log").write_text(second)
        (archive / "conn.broken.log").write_text("junk\n")
        seen = []
        while len(seen) < 2:
            line = json.loads(watch.stdout.readline())
            seen += [line["src_ip"]] * (line["event_type"] == "alert")
        assert seen == [B, A]
        assert not [line for line in stopped(watch) if line["event_type"] == "alert"]
        assert b"conn.broken.log" in watch.stderr.read()
    assert cli.rows("SELECT count(*) AS n FROM site.connections") == [{"n": 50 + 3 * 199}]


def test_live_records_take_bounded_memory_and_keep_a_gate_open_for_their_lag(monkeypatch):
    monkeypatch.setattr(log_intake, "_MOST_HELD_ROWS", 500)
    engine, collector = Engine(stream_settings()), Collector(Tally())
    engine.log_intake.is_live = True
    for turn in range(10):
        for datagram in scan_exports(turn * 60, device=f"192.168.1.{turn + 1}"):
            collector.add(datagram, "192.168.1.254", 1, 0)
        engine.feed(_with_all_columns(collector.take()), Decisions())
        gates = Gates()
        gates.follow(engine.preview().decisions, engine)
        assert len(engine.log_intake.held) <= 700
    assert engine.book.next_id == 10
    assert len(gates.ends_us) == len(engine.book.running) == 4  # those of the last three minutes, and their quarantine


@pytest.mark.parametrize("keeping", [(), ("--state", "state"), ("--site", "home")])
def test_sighup_reloads_the_settings_and_loses_nothing(cli, tmp_path, monkeypatch, keeping):
    monkeypatch.chdir(tmp_path)
    (config := tmp_path / "nosgate.toml").write_text("")
    traffic = home(5, scan(at(2)), scan(at(3), B), scan(at(4), net="203.0.114"))
    stream, cut = pcap(traffic), len(pcap(between(traffic, 0, 2.5))) + PCAP_HEADER_BYTES  # in the middle of a packet
    with started(cli, "-", "--config", config, SHORT, *keeping) as watch:
        watch.stdin.write(stream[:cut])
        watch.stdin.flush()
        assert json.loads(watch.stdout.readline())["src_ip"] == A
        for text, said in (
            ("[gate]\nk = 'x'", b"stay as they were"),
            (f"[network]\nallow = '{B}'", b"were read again"),
        ):
            config.write_text(text)
            watch.send_signal(signal.SIGHUP)
            wait_for(lambda said=said: said in watch.stderr.readline())
        watch.stdin.write(stream[cut:])
        watch.stdin.close()
        [later] = (line for line in map(json.loads, watch.stdout) if line["event_type"] == "alert")
    assert (later["src_ip"], later["nosgate"]["alert_id"], later["nosgate"]["has_baseline"]) == (A, 1, True)


def test_traffic_that_is_no_local_devices_gets_a_warning(cli, tmp_path):
    public = [packet._replace(src="203.0.113.2") for packet in home(1, rate=0.2) if packet.src.startswith("192.")]
    (tmp_path / "wan.pcap").write_bytes(pcap(public))
    assert cli("watch", tmp_path / "wan.pcap").err.count("belongs to no local device") == 1


def test_one_record_from_the_future_ends_no_gate(monkeypatch):
    engine, collector = Engine(stream_settings()), Collector(Tally())
    engine.log_intake.is_live = True
    for datagram in scan_exports(0):
        collector.add(datagram, "192.168.1.254", 1, 0)
    rows = _with_all_columns(collector.take())
    now_us = max(rows["end_us"].to_pylist())
    monkeypatch.setattr(log_intake, "machine_us", lambda: now_us)
    ahead = with_columns(rows.slice(0, 1), **dict.fromkeys(("ts_us", "end_us"), np.array([now_us + 3000 * 10**6])))
    engine.feed(pa.concat_tables([rows, _with_all_columns(ahead)]), Decisions())
    gates = Gates()
    gates.follow(engine.preview().decisions, engine)
    assert len(gates.ends_us) == 1
