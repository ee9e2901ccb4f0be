"""Each stage's inner loop, warm and in this process."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from benchmarks import peers, synthetic
from benchmarks.measure import Row, faster, timed, within
from nosgate.basics.arrays import column, with_columns
from nosgate.engine.connections.packets import FLOW_COLUMNS, ConnectionTracker
from nosgate.engine.identity.allowance import Allowance
from nosgate.engine.identity.tracker import Tracker, link_rates
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.interface import Traffic
from nosgate.paper.detectors.base import Detector
from nosgate.paper.detectors.nos import NosDetector
from nosgate.paper.detectors.nos_plus import NosPlusDetector
from nosgate.paper.detectors.scan import Scanner, pack_rows
from nosgate.paper.features import contract_features
from nosgate.paper.features.group import Links
from nosgate.paper.features.windows import Featuriser
from nosgate.paper.replay import Arrivals, BusyPeriods, Gating, Link
from nosgate.paper.stages.features import feature_chunks
from nosgate.paper.worlds.benign import BenignTraffic
from nosgate.paper.worlds.catalogue import find_world
from nosgate.paper.worlds.site import flows_table
from nosgate.paper.worlds.spec import World, parse_world
from nosgate.paper.worlds.traces import trace_chunks
from nosgate.read.files import read_files
from nosgate.read.paths import InputFile
from nosgate.read.spool import whole_windows
from nosgate.read.tally import Tally
from nosgate.settings.model import Settings
from nosgate.udfs import normalise, nos

SETTINGS = Settings()


def reading(folder: Path) -> Iterator[Row]:
    path, links = synthetic.capture(folder, 1_000_000, is_whole=True), Links(link_rates(SETTINGS.network)[0])

    def table() -> Iterator[pa.Table]:
        return read_files([InputFile(str(path))], SETTINGS.input, Tally())

    def features() -> int:
        tracker = Tracker(())
        packets = (tracker.track(chunk)[0] for chunk in whole_windows(table()))
        return sum(map(len, feature_chunks(Featuriser(links), links, packets, 0, 0)))

    ours = timed(lambda: sum(map(len, table())))
    yield faster(
        "capture → packet table, 1M whole packets", ours, "NFStream", timed(lambda: peers.nfstream_flows(path), 2), 20
    )
    yield within("the same", ours, "a plain read", timed(lambda: peers.plain_read(path)), 5)
    yield faster(
        "capture → features",
        timed(features),
        "NFStream with a window plugin",
        timed(lambda: peers.nfstream_flows(path, True), 1),
        20,
    )
    path = synthetic.capture(folder, 1_000_000)
    yield within(
        "capture → packet table, headers only",
        timed(lambda: sum(map(len, table()))),
        "a plain read",
        timed(lambda: peers.plain_read(path)),
        5,
    )


def scanning(folder: Path) -> Iterator[Row]:
    world = parse_world(find_world(folder, "home-1").traffic, "home-1")
    assert isinstance(world, World)
    traffic, flows, names = BenignTraffic(world, 0), flows_table(world), contract_features("full")
    links = Links(
        np.full(4, 1e6), column(flows, "device_id").astype(np.int32), column(flows, "clique_id").astype(np.int32)
    )
    packets = list(trace_chunks(traffic, {}, traffic.blocks))
    chunks = [pack_rows(chunk, names) for chunk in feature_chunks(Featuriser(links), links, packets, 0, world.windows)]
    dense = np.concatenate([rows.features[:, : len(names)] for rows in chunks]).reshape(world.windows, len(flows), -1)

    def scan(detector: Detector) -> np.ndarray:
        scanner = Scanner(SETTINGS.normaliser, names, links, 0, 34_560)
        for rows in chunks:
            for batch in scanner.batches(rows, int(rows.window_id[-1]) + 1):
                scores = detector.score(batch)
        return scores[-len(flows) :]

    def plus() -> None:
        scan(NosPlusDetector(0))
        tracker, judge = ConnectionTracker(is_dense=True), DeviceJudge("nos-plus", SETTINGS, Allowance(()), math.inf)
        judge.start(0, 8_640_000_000)
        for chunk in packets:
            ends = {name: flows[name.replace("device", "src")].take(chunk["flow_id"]) for name in FLOW_COLUMNS}
            progress = tracker.progress(with_columns(chunk, **ends)).with_columns(
                **dict.fromkeys(("peer_name", "peer_domain"), pl.lit(None, pl.String))
            )
            judge.step(Traffic(progress["start_us"][-1], progress))

    ours = timed(lambda: scan(NosDetector(0, SETTINGS.nos, links)), 9)
    with threadpool_limits(1):
        expected = peers.numpy_scan(dense, links.flow_device, 34_560)[-1]
        peer = timed(lambda: peers.numpy_scan(dense, links.flow_device, 34_560), 3)
    np.testing.assert_allclose(scan(NosDetector(0, SETTINGS.nos, links)), expected, rtol=1e-2)
    yield faster("normaliser + NOS, 3.7M rows", ours, "per-window NumPy", peer, 50)
    yield within(
        "the same", ours, "one read of the input", timed(lambda: [rows.features.max() for rows in chunks], 9), 8
    )
    yield _vector_instructions()
    yield within("nos-plus on that world, kernels alone", timed(plus), "nos", ours, 5)

    clique = pa.concat_tables(packets).filter(pc.field("clique_id") == 0)
    arrivals = Arrivals.of(clique).take(np.arange(200_000))
    ours = timed(lambda: BusyPeriods.of(arrivals, Link(1e6)).wfq_us(Gating()), 9)
    peer = timed(lambda: peers.nspy_wfq(arrivals.ts_us, arrivals.size, arrivals.flow_id, 1e6), 2)
    yield faster("WFQ replay, 200k packets", ours, "ns.py", peer, 100)


def _vector_instructions() -> Row:
    """Compiled afresh, since Numba cannot show the assembly of cached code."""
    counts = []
    kernels: tuple[Any, ...] = normalise.normalise, nos.scan_alone
    for kernel in kernels:
        fresh = numba.njit(error_model="numpy")(kernel.py_func)
        fresh.compile(signature := kernel.signatures[0])
        packed = r"v?(?:add|sub|mul|div|sqrt)p[sd]\s.*%[xyz]mm|f(?:add|sub|mul|div|sqrt)\s+v\d+\.[24][sd]"
        counts.append(len(re.findall(packed, fresh.inspect_asm(signature))))
    return Row(
        "vector arithmetic in the scan's machine code",
        f"{counts[0]} and {counts[1]} instructions",
        "",
        "",
        "some in both kernels",
        all(counts),
    )
