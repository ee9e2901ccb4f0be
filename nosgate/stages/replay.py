"""Packets and gates to delays."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.arrays import Array, column
from nosgate.chain.gating import Spans
from nosgate.chain.replay import MAX_BUSY_PACKETS, Arrivals, BusyPeriods, DelayTail, Gating, busy_periods
from nosgate.clock import SECOND_US, WINDOW_US, format_duration
from nosgate.detectors import acting_quantile
from nosgate.stages.stage import Work

POPULATIONS = ("all", "collateral")
REPLAY_COLUMNS = (*Arrivals._fields, "clique_id")
_OVERLOADED_S = 5


def gating_of(gates: pa.Table, weight: float) -> Gating:
    """From rows with `flow_id`, `device_id`, `start_us` and `end_us`."""

    def spans(key: str, rows: pa.Table) -> Spans:
        return Spans.merged(column(rows, key), column(rows, "start_us"), column(rows, "end_us"))

    is_device = pc.field("flow_id").is_null()
    return Gating(spans("flow_id", gates.filter(~is_device)), spans("device_id", gates.filter(is_device)), weight)


class Replay:
    """Every gating over the same packets, with the tails of their delays from `start_us` on."""

    def __init__(self, gatings: Mapping[str, Gating], start_us: int, most_packets: int) -> None:
        self._gatings, self._start_us = gatings, start_us
        names = ("none", "fifo", *gatings)
        self.tails = {(name, group): DelayTail(most_packets) for name in names for group in POPULATIONS}

    def run(self, packets: Iterable[pa.Table], link_bps: Array) -> Iterator[tuple[BusyPeriods, dict[str, Array]]]:
        for periods in busy_periods(packets, link_bps):
            delays = {"none": periods.wfq_us(Gating()), "fifo": periods.fifo_us}
            delays |= {name: periods.wfq_us(gating, delays["none"]) for name, gating in self._gatings.items()}
            first = np.searchsorted(periods.arrivals.ts_us, self._start_us)
            is_benign = ~periods.arrivals.malicious[first:]
            for name, delay_us in delays.items():
                self.tails[name, "all"].add(delay_us[first:])
                self.tails[name, "collateral"].add(delay_us[first:] if is_benign.all() else delay_us[first:][is_benign])
            yield periods, delays

    def tail_rows(self) -> pa.Table:
        tails = self.tails.values()
        return pa.table(
            {
                "gating": [name for name, _ in self.tails],
                "population": [population for _, population in self.tails],
                "packets": [tail.packets for tail in tails],
                "total_us": [tail.total_us for tail in tails],
                "largest_us": pa.array([tail.largest_us for tail in tails], pa.list_(pa.float64())),
            }
        )


def build_delays(work: Work) -> None:
    settings, trace = work.settings, work.traces[-1]
    gatings = {}
    if work.partition.kind == "worlds" or len(work.read("incidents")):
        gatings["oracle"] = gating_of(work.query("select_oracle_gates"), settings.gate.weight)
    gates = work.read("gates").filter(pc.field("trace") == trace)
    for name in settings.detectors:
        quantile = acting_quantile(name, settings.calibration.quantile)
        acting = (pc.field("detector") == name) & (
            pc.field("quantile") == quantile if quantile else pc.field("quantile").is_null()
        )
        gatings[name] = gating_of(gates.filter(acting), settings.gate.weight)

    replay = Replay(gatings, work.timeline.test_start * WINDOW_US, work.known["packet_rows"])
    packets = (chunk for chunk in work.chunks("packets", REPLAY_COLUMNS, trace=trace) if chunk["ts_us"][0].as_py() >= 0)
    longest_us, is_cut_short = 0.0, False
    with work.writer("delays") as writer:
        for periods, delays in replay.run(packets, work.links.link_bps):
            longest_us, is_cut_short = max(longest_us, periods.fifo_us.max()), is_cut_short or periods.is_cut_short
            for name in () if work.known.get("is_log") else ("none", settings.detectors[0]):
                writer.write({"packet_id": periods.arrivals.packet_id, "delay_us": delays[name]}, gating=name)
    work.write("delay_tails", replay.tail_rows())
    if longest_us > _OVERLOADED_S * SECOND_US:
        work.warnings.append(
            f"A link is overloaded: its queue grows to {format_duration(longest_us / SECOND_US)}, where a real gateway "
            "would drop packets. Check the link rates."
        )
    if is_cut_short:
        work.warnings.append(
            f"A link stayed busy for over {MAX_BUSY_PACKETS:,} packets and was emptied, so its delays are too low."
        )
