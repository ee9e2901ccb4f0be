"""Packets and gates to delays."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import SECOND_US, WINDOW_US, format_duration
from nosgate.paper.detectors import acting_quantile
from nosgate.paper.detectors.gating import Spans
from nosgate.paper.replay import (
    ARRIVAL_COLUMNS,
    MAX_BUSY_PACKETS,
    Arrivals,
    BusyPeriods,
    DelayTail,
    Gating,
    Link,
    busy_periods,
)
from nosgate.paper.spread import MOST_PIECES, spread
from nosgate.settings.model import USUAL_BUFFER_MS
from nosgate.stages.stage import Work

POPULATIONS = ("all", "collateral")
# Past either of these, the link rates are more likely wrong than the link so overloaded.
_OVERLOADED_S, _OVERLOADED_LOSS = 5, 0.01


def links_of(work: Work) -> list[Link]:
    """By clique. The paper's queues have no limit, and real ones do."""
    buffer_ms = work.settings.queue.buffer_ms or (math.inf if work.is_dense else USUAL_BUFFER_MS)
    return [Link(float(bps), buffer_ms) for bps in work.known["link_bps"]]


def replayed_packets(work: Work) -> Iterator[pa.Table]:
    """The attack trace, or a capture without its baseline."""
    stored = work.chunks("packets", ARRIVAL_COLUMNS, trace=work.traces[-1])
    chunks = (chunk for chunk in stored if chunk["ts_us"][0].as_py() >= 0)
    if not work.is_log:
        return chunks
    return filter(len, (spread(chunk, work.known["analysed"]["packets"]) for chunk in chunks))


def most_replayed(work: Work) -> int:
    """A bound on the rows of `replayed_packets`."""
    pieces = min(work.known["analysed"]["packets"], MOST_PIECES) if work.is_log else 0
    return int(work.known["packet_rows"] + pieces)


def gating_of(gates: pa.Table, weight: float) -> Gating:
    """From rows with `flow_id`, `device_id`, `start_us` and `end_us`."""

    def spans(key: str, rows: pa.Table) -> Spans:
        return Spans.merged(column(rows, key), column(rows, "start_us"), column(rows, "end_us"))

    is_device = pc.field("flow_id").is_null()
    return Gating(spans("flow_id", gates.filter(~is_device)), spans("device_id", gates.filter(is_device)), weight)


def is_acting(work: Work, detector: str) -> pc.Expression:
    """A filter for the detector's rows at the operating point whose gates are replayed."""
    quantile = acting_quantile(detector, work.settings.calibration.quantile)
    is_point = pc.field("quantile") == quantile if quantile else pc.field("quantile").is_null()
    return (pc.field("detector") == detector) & is_point


def acting_gates(work: Work, detector: str) -> pa.Table:
    """Those of the replayed trace."""
    return work.read("gates").filter((pc.field("trace") == work.traces[-1]) & is_acting(work, detector))


def gatings_of(work: Work) -> dict[str, Gating]:
    """Perfect gates, where there are labels, and each detector's."""
    has_labels = work.partition.kind == "worlds" or len(work.read("incidents"))
    gates = {"oracle": work.query("select_oracle_gates")} if has_labels else {}
    gates |= {name: acting_gates(work, name) for name in work.settings.detectors}
    return {name: gating_of(own, work.settings.gate.weight) for name, own in gates.items()}


class Tails:
    """The delays of each gating and population, kept as far as the queue metrics need them."""

    def __init__(self, gatings: Iterable[str], most_packets: int) -> None:
        self.of = {(name, population): DelayTail(most_packets) for name in gatings for population in POPULATIONS}

    def add(self, arrivals: Arrivals, delays: Mapping[str, Array], rows: Array | slice) -> None:
        is_benign = ~arrivals.malicious[rows]
        for population, own in (("all", slice(None)), ("collateral", slice(None) if is_benign.all() else is_benign)):
            counts = arrivals.offered[rows][own], arrivals.kept[rows][own]
            for name, delay_us in delays.items():
                self.of[name, population].add(delay_us[rows][own], *counts)

    def table(self) -> pa.Table:
        """As `delay_tails`."""
        counts = ("packets", "total_us", "dropped", "offered", "lost")
        return pa.table(
            {
                "gating": [name for name, _ in self.of],
                "population": [population for _, population in self.of],
                "largest_us": pa.array([tail.largest_us for tail in self.of.values()], pa.list_(pa.float64())),
            }
            | {name: [getattr(tail, name) for tail in self.of.values()] for name in counts}
        )


class Replay:
    """Every gating over the same packets, with the tails of their delays in the test segment."""

    def __init__(self, work: Work, gatings: Mapping[str, Gating], most_packets: int | None = None) -> None:
        self._work, self._gatings = work, gatings
        self.names = ("none", "fifo", *gatings)
        self.tails = Tails(self.names, most_packets or most_replayed(work))

    def run(self, packets: Iterable[pa.Table]) -> Iterator[tuple[BusyPeriods, dict[str, Array]]]:
        start_us = self._work.timeline.test_start * WINDOW_US
        for periods in busy_periods(packets, links_of(self._work)):
            delays = {"none": periods.wfq_us(Gating()), "fifo": periods.fifo_us()}
            delays |= {name: periods.wfq_us(gating, delays["none"]) for name, gating in self._gatings.items()}
            self.tails.add(periods.arrivals, delays, slice(np.searchsorted(periods.arrivals.ts_us, start_us), None))
            yield periods, delays

    def metrics(self, packets: Iterable[pa.Table]) -> pa.Table:
        """The whole replay, as `queue_metrics`."""
        for _ in self.run(packets):
            pass
        return queue_metrics(self._work, self.tails)


def queue_metrics(work: Work, tails: Tails) -> pa.Table:
    return work.query("select_queue_metrics", {"delay_tails": tails.table()}, is_estimate=work.is_log)


def build_delays(work: Work) -> None:
    replay = Replay(work, gatings_of(work))
    longest_us, is_cut_short = 0.0, False
    with work.writer("delays") as writer:
        for periods, delays in replay.run(replayed_packets(work)):
            longest_us, is_cut_short = max(longest_us, np.nanmax(delays["fifo"])), is_cut_short or periods.is_cut_short
            for name in () if work.is_log else ("none", work.settings.detectors[0]):
                delay_us = pa.array(delays[name], from_pandas=True)  # which turns NaN into null
                writer.write({"packet_id": periods.arrivals.packet_id, "delay_us": delay_us}, gating=name)
    work.write("delay_tails", replay.tails.table())
    buffer_ms, plain = links_of(work)[0].buffer_ms, replay.tails.of["fifo", "all"]
    work.notes["buffer_ms"] = None if math.isinf(buffer_ms) else buffer_ms
    if math.isinf(buffer_ms) and longest_us > _OVERLOADED_S * SECOND_US:
        work.warnings.append(
            f"A link is overloaded: its queue grows to {format_duration(longest_us / SECOND_US)}, where a real gateway "
            "would drop packets. Check the link rates, or set queue.buffer_ms."
        )
    if plain.lost > _OVERLOADED_LOSS * plain.offered and work.partition.kind == "corpus":
        work.warnings.append(
            f"A link is overloaded: a plain queue of {buffer_ms:g} ms drops {plain.lost / plain.offered:.1%} of the "
            "packets. Unless a flood explains that, check the link rates."
        )
    if is_cut_short:
        work.warnings.append(
            f"A link stayed busy for over {MAX_BUSY_PACKETS:,} packets and was emptied, so its delays are too low."
        )
