"""`watch` on streams: it agrees with `analyze`, survives restarts, and stays bounded."""

import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from crafted import T0_US, Packet, chatter, flood, pcap, pcapng
from processes import free_port, wait_for

import nosgate
from nosgate.engine import engine as watching
from nosgate.engine import state
from nosgate.engine.engine import Engine
from nosgate.engine.identity.roster import MAX_WATCHED_DEVICES
from nosgate.engine.judging import flows as flow_judge
from nosgate.model.reasons import RECORDED_TWICE
from nosgate.read.capture import CaptureParser
from nosgate.read.handshakes import Handshakes
from nosgate.read.tally import Tally
from nosgate.settings.load import settings_from

SECOND = 10**6
SETTINGS = {"detectors": "nos-plus,nos", "calibration.burn_in": "65m"}
FLAGS = [f"--set={key}={value}" for key, value in SETTINGS.items()]
SCAN = [
    Packet(T0_US + (4000 + 8 * at) * SECOND, "192.168.1.11", f"203.0.113.{at}", 999, 2323, 6, b"") for at in range(40)
]
TRAFFIC = sorted(
    chatter(4700, rate=0.3)
    + SCAN
    + flood(T0_US + 4500 * SECOND + 7, 3)
    + flood(T0_US + 4699 * SECOND, 1, "192.168.1.12")
)


def keys(alerts):
    """A stream tells an alert as it opens, so its sentence is the table's first."""
    fields = "start_us", "detector", "device", "began_us"
    rows = (alert if isinstance(alert, dict) else vars(alert) for alert in alerts)
    return sorted((*map(row.get, fields), row.get("first_reason", row["reason"])) for row in rows)


def feed(engine, data, cuts=()):
    parser, alerts = CaptureParser("test", Tally(), Handshakes()), []
    for piece in np.split(np.frombuffer(data, np.uint8), sorted(cuts)):
        for part in np.array_split(piece, len(piece) // 100_000 + 1):
            parser.space()[: len(part)] = part.tobytes()
            for packets in parser.parse(len(part)):
                engine.intake.add(packets)
        alerts += engine.step().alerts
    return alerts


def watch(cli, tmp_path, data, *flags, code=0):
    (tmp_path / "stream").write_bytes(data)
    records = map(json.loads, cli("watch", tmp_path / "stream", *flags, code=code).out.splitlines())
    return [record for record in records if record["event_type"] == "alert"]


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysed")
    (folder / "a.pcap").write_bytes(pcap(TRAFFIC))
    alerts = nosgate.analyze(folder / "a.pcap", settings=SETTINGS, data=folder)["alerts"]
    assert {alert["kind"] for alert in alerts} == {"scan", "flood", "score"}
    return keys(alerts)


@pytest.mark.parametrize("pieces", [1, 7, 400])
def test_the_alerts_are_those_of_analyze_however_the_stream_is_cut(analysed, pieces):
    data, engine = pcap(TRAFFIC), Engine(settings_from(SETTINGS))
    alerts = feed(engine, data, np.random.default_rng(pieces).integers(0, len(data), pieces - 1))
    assert keys(alerts + engine.preview().decisions.alerts) == analysed


def test_each_alert_is_a_line_that_evebox_accepts(cli, tmp_path, analysed, monkeypatch):
    monkeypatch.delattr(Engine, "preview")  # nothing is kept, so the last seconds need no copy of the engine
    lines = watch(cli, tmp_path, pcapng(TRAFFIC), *FLAGS)
    assert keys(line["nosgate"] for line in lines) == analysed
    [line] = (line for line in lines if line["alert"]["signature_id"] == 1_900_002 and line["src_ip"] == "192.168.1.10")
    assert (line["timestamp"], line["event_type"], line["dest_ip"]) == (
        "2023-11-14T23:28:21.000000+0000",
        "alert",
        "203.0.113.9",
    )
    assert "Burn-in is over" in cli.err


def test_a_restart_goes_on_as_if_nothing_had_happened(cli, tmp_path, analysed):
    cuts = [
        0,
        1000,
        *np.searchsorted([packet.ts_us for packet in TRAFFIC], T0_US + np.array([4100, 4501.5]) * SECOND),
        len(TRAFFIC),
    ]
    lines = []
    for first, stop in itertools.pairwise(cuts):
        lines += watch(cli, tmp_path, pcap(TRAFFIC[first:stop]), *FLAGS, "--state", tmp_path / "state")
    assert keys(line["nosgate"] for line in lines) == analysed


def test_the_manuals_plug_in_gives_the_alerts_of_analyze_across_a_restart(cli, tmp_path):
    blocks = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/detectors.md").read_text(), re.DOTALL
    )
    exec(next(block for block in blocks if "save_state" in block), namespace := {"np": np, "nosgate": nosgate})
    nosgate.register_detector("rise", namespace["Rise"])
    nosgate.register_detector("stateless", type("Stateless", (nosgate.Detector,), {"score": namespace["Rise"].score}))
    assert "'stateless': it does not offer its state" in watch_error(cli, tmp_path, "--set=detectors=stateless")
    traffic, lines = chatter(600), []
    flags = [f"--set={each}" for each in ("detectors=rise", "calibration.burn_in=5m", "gate.k=1", "gate.m=1")]
    for part in (traffic[:5000], traffic[5000:]):
        lines += watch(cli, tmp_path, pcap(part), *flags, "--state", tmp_path / "state")
    (tmp_path / "a.pcap").write_bytes(pcap(traffic))
    assert (
        keys(line["nosgate"] for line in lines)
        == keys(cli.json("analyze", tmp_path / "a.pcap", *flags)["alerts"])
        != []
    )


def test_a_baseline_gives_the_alerts_that_analyze_gives_with_it(cli, tmp_path):
    (tmp_path / "baseline").write_bytes(pcap(chatter(4000, seed=5, rate=0.3, start_us=T0_US + 10**12)))
    flags = "--baseline", tmp_path / "baseline", FLAGS[0]
    lines = watch(cli, tmp_path, pcap([packet for packet in TRAFFIC if packet.ts_us > SCAN[0].ts_us - SECOND]), *flags)
    assert keys(line["nosgate"] for line in lines) == keys(cli.json("analyze", tmp_path / "stream", *flags)["alerts"])
    assert "scan" in {line["nosgate"]["kind"] for line in lines}


def test_one_device_is_learnt_afresh_and_the_others_are_kept(cli, tmp_path):
    flags = FLAGS[1], "--state", tmp_path / "state"
    watch(cli, tmp_path, pcap(chatter(3990, rate=0.3)), *flags)
    assert "is none" in watch_error(cli, tmp_path, *flags, "--relearn", "192.168.1.77")
    (tmp_path / "stream").write_bytes(pcap(chatter(9, start_us=T0_US + 3990 * SECOND)))
    assert (
        cli.json("watch", tmp_path / "stream", *flags, "--relearn", "192.168.1.11")["metrics"]["learning_devices"] == 1
    )


def watch_error(cli, tmp_path, *flags, data=None):
    watch(cli, tmp_path, pcap(TRAFFIC[:9]) if data is None else data, *flags, code=2)
    return cli.err


@pytest.mark.parametrize(
    ("change", "flag", "message"),
    [
        (lambda data: data[:-9], "gate.k=2", "checksum"),
        (lambda data: b"\x80\x04pickle", "gate.k=2", "no nosgate state"),
        (lambda data: data.replace(b"state 3", b"state 4", 1), "gate.k=2", "Upgrade"),
        (lambda data: data, "network.local=10.0.0.0/8", "other settings: network.local"),
    ],
)
def test_a_damaged_or_mismatched_state_is_refused_and_left(cli, tmp_path, change, flag, message):
    path = tmp_path / "state"
    watch(cli, tmp_path, pcap(TRAFFIC[:9]), "--state", path)
    path.write_bytes(before := change(path.read_bytes()))
    assert message in watch_error(cli, tmp_path, "--state", path, "--set", flag)
    assert path.read_bytes() == before


def test_bad_input_is_explained(cli, tmp_path):
    assert "as a duration" in watch_error(cli, tmp_path, "--set=calibration.burn_in=0.5")
    assert "'kitnet': it trains" in watch_error(cli, tmp_path, "--set=detectors=kitnet")
    assert "--wan" in watch_error(cli, tmp_path, "--enforce")
    assert "no name of a network interface" in watch_error(
        cli, tmp_path, "--enforce", "--dry-run", "--wan", "a; reboot"
    )
    assert "no pcap" in watch_error(cli, tmp_path, data=b"12:00:00.1 IP 192.168.1.2 > 1.1.1.1: tcp 0\n")
    assert "No IP traffic" in watch_error(cli, tmp_path, data=b"")


def test_late_and_stray_packets_are_counted_and_move_no_clock():
    times_s = [0, 1, 2.5, 2_000_000_000, 3.5, -1_600_000_000, 2.9, 0.5, 9]
    data, engine = pcap([Packet(T0_US + int(time_s * SECOND)) for time_s in times_s]), Engine(settings_from(SETTINGS))
    feed(engine, data, range(24, len(data), (len(data) - 24) // len(times_s)))
    assert (engine.intake.late, engine.intake.dropped, engine.roster.packets.sum()) == (4, 3, 5)
    assert (engine.driver.first_window, engine.window) == (T0_US // 250_000, T0_US // 250_000 + 35)


def test_a_clock_that_is_set_does_not_end_the_burn_in():
    engine = Engine(settings_from(SETTINGS))
    feed(engine, pcap(chatter(60, start_us=0) + chatter(60)), [5000])
    assert (engine.learning.done, engine.learning.devices) == (pytest.approx(2 / 65, rel=0.05), 3)


def restarted(engine, path):
    state.save(path, engine, {})
    state.restore(path, engine := Engine(settings_from(SETTINGS)), {})
    return engine


@pytest.mark.parametrize(
    ("count", "days", "apart_s", "is_last"),
    [(2, 1, 0.001, False), (2, 365, 1, True), (40, 1, 30, True), (40, 30, 86_400, False), (40, 365, -86_400, True)],
)
def test_packets_from_the_future_change_no_alert(tmp_path, analysed, count, days, apart_s, is_last):
    strays = [Packet(T0_US + int((days * 86_400 + at * apart_s) * SECOND)) for at in range(count)]
    engine, rest = Engine(settings_from(SETTINGS)), pcap(TRAFFIC[1000:])
    if is_last:
        assert feed(engine, pcap(TRAFFIC[:1000] + strays)) + engine.preview().decisions.alerts == []
        engine = restarted(engine, tmp_path / "state")
    else:
        rest = pcap(TRAFFIC[:1000] + strays + TRAFFIC[1000:])
    assert keys(feed(engine, rest) + engine.preview().decisions.alerts) == analysed
    assert engine.intake.dropped == count


@pytest.mark.parametrize("days", [0.02, 2, 365])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_leap_that_was_believed_is_taken_back(tmp_path, analysed, days, is_restarted):
    wrong = chatter(30, start_us=TRAFFIC[999].ts_us + int(days * 86_400) * SECOND)
    engine, rest = Engine(settings_from(SETTINGS)), pcap(TRAFFIC[:1000] + wrong + TRAFFIC[1000:])
    if is_restarted:
        feed(engine, pcap(TRAFFIC[:1000] + wrong))
        assert engine.window * 250_000 > wrong[0].ts_us
        engine, rest = restarted(engine, tmp_path / "state"), pcap(TRAFFIC[1000:])
    alerts = [alert for alert in feed(engine, rest) + engine.preview().decisions.alerts if alert.level == "device"]
    expected = [key for key in analysed if key[1] == "nos-plus"]
    # The scan is too slow for the limits that need no baseline, so all of the burn-in must have been learnt.
    assert [(alert.device, alert.has_baseline) for alert in alerts] == [(key[2], True) for key in expected]
    assert all(abs(alert.start_us - key[0]) < 60 * SECOND for alert, key in zip(alerts, expected, strict=True))
    assert engine.intake.dropped == 0


def test_traffic_that_is_fed_in_again_is_not_judged_again():
    engine = Engine(settings_from(SETTINGS))
    assert feed(engine, pcap(TRAFFIC)) != []
    assert feed(engine, pcap(TRAFFIC[:-2000])) == []
    assert (engine.account.records_of(RECORDED_TWICE), engine.clock.offset_us) == (len(TRAFFIC) - 2000, 0)


def test_a_leap_that_the_machines_clock_agrees_with_is_believed_at_once():
    engine, later_us = Engine(settings_from(SETTINGS)), T0_US + 86_400 * SECOND
    feed(engine, pcap([*TRAFFIC[:100], Packet(later_us)]))
    assert engine.window * 250_000 < TRAFFIC[100].ts_us
    engine.step(later_us + SECOND, later_us + SECOND)
    assert engine.window * 250_000 == later_us + SECOND


def test_forged_addresses_push_out_nothing_that_was_learnt(monkeypatch, tmp_path):
    for module in (watching, flow_judge):
        monkeypatch.setattr(module, "MAX_LIVE_FLOWS", 500)
    forged = [
        Packet(T0_US + 3950 * SECOND + 2000 * at, f"10.1.{at // 250}.{at % 250}")
        for at in range(5 * MAX_WATCHED_DEVICES)
    ]
    data, engine = pcap(sorted(TRAFFIC + forged), "raw"), Engine(settings_from(SETTINGS))
    alerts = feed(engine, data, range(0, len(data), 20_000))
    assert min(engine.roster.evicted, engine.tracker.evicted, engine.driver.judges["nos"].evicted) > 0
    assert [alert.has_baseline for alert in alerts if alert.kind == "scan"] == [True]
    assert "its usual most" in next(alert.reason for alert in alerts if alert.kind == "scan")
    state.save(tmp_path / "state", engine, {})
    assert (tmp_path / "state").stat().st_size < 3e6


@pytest.mark.parametrize("is_live", [True, False])
def test_a_silent_link_still_alerts_serves_metrics_and_saves_on_sigterm(tmp_path, is_live):
    port = free_port()
    os.mkfifo(tmp_path / "fifo")
    command = [
        sys.executable,
        "-m",
        "nosgate",
        "watch",
        tmp_path / "fifo",
        "--state",
        tmp_path / "state",
        "--metrics-port",
        str(port),
    ]

    def metric(name):
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as response:
            return float(re.search(rf"^nosgate_{name} (\S+)", response.read().decode(), re.MULTILINE)[1])

    with subprocess.Popen(command, stdout=subprocess.PIPE) as process, (tmp_path / "fifo").open("wb", 0) as pipe:
        try:
            wait_for(lambda: metric("packets_total") == 0)
            pipe.write(pcap(flood((int(time.time()) - 1) * SECOND if is_live else T0_US, 1)))
            assert json.loads(process.stdout.readline())["nosgate"]["kind"] == "flood"
            wait_for(lambda: metric("packets_total") == 1500 and metric("gates_total") == 1)
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    assert (tmp_path / "state").read_bytes().startswith(b"nosgate state 3\n")
