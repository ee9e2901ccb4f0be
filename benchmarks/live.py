"""`watch` on a pipe, on a live link, and on the real kernel's queue."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks import peers, synthetic, testbed
from benchmarks.buffer import plain_queue_beside_replay
from benchmarks.measure import Row, Timing, command, faster, nosgate, on_one_core, timed, under
from nosgate import analyze, query


def _piped(path: Path, *flags: str) -> Timing:
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as source:
        return command(lambda _: on_one_core(nosgate("watch", "-", *flags)), stdin=source.stdout)


def watching(folder: Path) -> Iterator[Row]:
    path = synthetic.capture(folder, 5_000_000)
    _piped(synthetic.capture(folder, 1000, 2), "--set=detectors=nos,nos-plus")
    ours = _piped(path)
    yield Row(
        "watch, 5M packets from a pipe, one core",
        str(ours),
        "",
        f"{5 / ours.seconds:.2f}M packets/s",
        "≥ 1M",
        ours.seconds <= 5,
    )
    yield faster("the same", ours, "NFStream's metering", timed(lambda: peers.nfstream_flows(path), 1), 5)
    part = timed(lambda: peers.dpkt_kitnet(path, 50_000), 1)
    yield faster("the same", ours, "dpkt + KitNET, scaled from 50k packets", Timing(100 * part.seconds, 0), 100)
    day, week = (_piped(synthetic.capture(folder, days * 864_000, 10, 6)) for days in (1, 7))
    level = (week.peak_mb or 0) / (day.peak_mb or 1)
    yield Row(
        "watch, a week of short flows",
        str(week),
        f"a day: {day}",
        f"{level:.2f}× the memory",
        "≤ 400 MB, level",
        (week.peak_mb or 0) <= 400 and level < 1.15,
    )
    yield under(
        "watch, 1M one-packet flows in a minute", _piped(synthetic.capture(folder, 1_000_000, 1e6 / 60, 1)), most_mb=400
    )


def gateway(folder: Path) -> Iterator[Row]:
    if reason := testbed.why_not():
        yield Row("the gateway", f"skipped: {reason}", "", "", "", None)
        return
    with testbed.open_testbed(folder) as net:
        net.start_sink()
        net.plain_queue()
        kernel, replay = plain_queue_beside_replay(net)
        for work, ours, its in (
            ("loss in a flooded plain queue, replayed", f"{replay.loss_rate:.1%}", f"{kernel.loss_rate:.1%}"),
            ("its p99 delay", f"{replay.p99_ms:.0f} ms", f"{kernel.p99_ms:.0f} ms"),
        ):
            yield Row(work, ours, f"the kernel's tbf: {its}", "", "", None)
        plain_ms = _client_p99_ms(net)
        watch = net.watch("--enforce", "--wan=wan", "--replace-queue")
        process, sender = psutil.Process(watch.pid), net.send("client", 500, 100, 12)  # and as many replies
        time.sleep(2)
        share = process.cpu_percent(9)
        sender.wait()
        yield Row("watch on a live link of 1,000 packets/s", f"{share:.1f}% of a core", "", "", "< 5%", share < 5)

        capture = net.capture(folder / "lan.pcap")
        time.sleep(1)
        flooder = net.send("flooder", 600, 1200, 60, flows=8)
        assert watch.stdout is not None
        lag_s = -json.loads(watch.stdout.readline())["nosgate"]["start_us"] / 1e6 + time.time()
        yield Row("an alert, after its window's end", f"{lag_s:.2f} s", "", "", "≤ 0.5 s", lag_s <= 0.5)
        gated_ms, start_s = _client_p99_ms(net, flooder), time.time() - 9
        capture.terminate()
        capture.wait()
    yield Row(
        "the client's p99 delay under a flood, enforced",
        f"{gated_ms:.3g} ms",
        f"a plain queue: {plain_ms:.3g} ms",
        f"{plain_ms / gated_ms:,.0f}× lower",
        "≥ 5×",
        plain_ms >= 5 * gated_ms,
    )
    with tempfile.TemporaryDirectory() as data:
        link = {"network.up_bps": testbed.UP_BPS}
        tails = analyze(folder / "lan.pcap", settings=link, data=data, queues=True)["queue_metrics"]
        own = f"src_ip = '{testbed.ADDRESSES['client'][0]}' AND ts_us >= {start_s * 1e6}"
        tables = "corpus.delays JOIN corpus.packets USING (packet_id) JOIN corpus.flows USING (flow_id)"
        replayed = query(
            f"SELECT gating, quantile_cont(delay_us / 1000, [0.5, 0.99]) FROM {tables} WHERE {own} GROUP BY ALL",
            data=data,
        )
    predicted = dict(zip(*replayed.to_pydict().values(), strict=True))
    fifo_ms = next(row["p99_ms"] for row in tails if row["gating"] == "fifo")
    beside = f"a plain queue: {fifo_ms:,.0f} ms; a fair one without gates: {predicted['none'][1]:,.0f} ms"
    yield Row(
        "the replay's prediction for those packets",
        "median {:.1f} ms, p99 {:,.0f} ms".format(*predicted["nos-plus"]),
        beside,
        "",
        "",
        None,
    )


def _client_p99_ms(net: testbed.Testbed, flooder: subprocess.Popen[bytes] | None = None) -> float:
    flooder = flooder or net.send("flooder", 600, 1200, 60, flows=8)
    time.sleep(2)
    start_s = time.time()
    net.send("client", 100, 400, 8).wait()
    flooder.kill()
    return float(np.quantile([1000 * delay_s for delay_s, _ in net.received("client", start_s, time.time())], 0.99))
