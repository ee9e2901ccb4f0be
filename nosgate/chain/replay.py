"""Replay packets through each clique's link, with and without gates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.arrays import Array, column, compacted
from nosgate.chain.gating import NO_SPANS, Spans
from nosgate.udfs.replay import fifo_delays, wfq_delays

# A link that has not been idle for this many packets is emptied, which bounds the memory.
MAX_BUSY_PACKETS = 4_000_000


class Arrivals(NamedTuple):
    packet_id: Array
    ts_us: Array
    size: Array
    flow_id: Array
    device_id: Array
    malicious: Array

    def take(self, rows: Array | slice) -> "Arrivals":
        return Arrivals(*(values[rows] for values in self))


class Gating(NamedTuple):
    """A gated flow keeps its queue. All the flows of a gated device share one."""

    flows: Spans = NO_SPANS
    devices: Spans = NO_SPANS
    weight: float = 1.0


@dataclass(frozen=True)
class BusyPeriods:
    """Whole busy periods of one link."""

    arrivals: Arrivals
    link_bps: float
    fifo_us: Array
    period_edge: Array
    is_cut_short: bool = False

    @classmethod
    def of(cls, arrivals: Arrivals, link_bps: float, is_cut_short: bool = False) -> "BusyPeriods":
        waits_us = fifo_delays(arrivals.ts_us, arrivals.size, link_bps)
        edge = np.append(np.flatnonzero(waits_us < 0), len(waits_us))
        return cls(arrivals, link_bps, np.maximum(waits_us, 0), edge, is_cut_short)

    def wfq_us(self, gating: Gating, ungated_us: Array | None = None) -> Array:
        """Each packet's delay. Given the delays without gates, it replays only the periods that a gate touches."""
        packets, edge = self.arrivals, self.period_edge
        in_device_gate = gating.devices.contain(packets.device_id, packets.ts_us)
        is_gated = in_device_gate | gating.flows.contain(packets.flow_id, packets.ts_us)
        if ungated_us is not None and not is_gated.any():
            return ungated_us
        rows: Array | slice = slice(None)
        if ungated_us is not None:
            is_touched, lengths = np.logical_or.reduceat(is_gated, edge[:-1]), np.diff(edge)
            rows, edge = np.flatnonzero(np.repeat(is_touched, lengths)), np.append(0, np.cumsum(lengths[is_touched]))
        queue, queues = compacted(packets.flow_id[rows])
        if in_device_gate.any():
            queue = np.where(in_device_gate[rows], queues + packets.device_id[rows].astype(np.int64), queue)
        weight = np.where(is_gated[rows], gating.weight, 1.0)
        delay_us = np.empty(len(is_gated)) if ungated_us is None else ungated_us.copy()
        delay_us[rows] = wfq_delays(packets.ts_us[rows], packets.size[rows], queue, weight, self.link_bps, edge)
        return delay_us


def busy_periods(chunks: Iterable[pa.Table], link_bps: Array) -> Iterator[BusyPeriods]:
    """Sort chunks of packets onto their links, and hold back each link's last busy period until it has ended."""
    held: dict[int, Arrivals] = {}
    for chunk in chunks:
        everything, clique_id = (
            Arrivals(*(column(chunk, name) for name in Arrivals._fields)),
            column(chunk, "clique_id"),
        )
        by_clique = np.argsort(clique_id.astype(np.int16), kind="stable")
        for clique, rows in enumerate(np.split(by_clique, np.cumsum(np.bincount(clique_id))[:-1])):
            if not len(rows):
                continue
            arrivals = everything.take(rows)
            if clique in held:
                arrivals = Arrivals(*(np.concatenate(pair) for pair in zip(held.pop(clique), arrivals, strict=True)))
            whole = BusyPeriods.of(arrivals, link_bps[clique], is_cut_short=True)
            last = whole.period_edge[-2]
            if len(arrivals.ts_us) - last > MAX_BUSY_PACKETS:
                yield whole
                continue
            held[clique] = arrivals.take(slice(last, None))
            if last:
                yield BusyPeriods(
                    arrivals.take(slice(last)), whole.link_bps, whole.fifo_us[:last], whole.period_edge[:-1]
                )
    for clique, arrivals in sorted(held.items()):
        yield BusyPeriods.of(arrivals, link_bps[clique])


class DelayTail:
    """The count, the sum and the largest 1% of a stream of delays, which give its exact mean, p99 and p99.9."""

    def __init__(self, most_packets: int) -> None:
        self._kept = most_packets // 100 + 3
        self._largest: Array = np.empty(0)
        self._floor = -1.0
        self.packets = 0
        self.total_us = 0.0

    def add(self, delay_us: Array) -> None:
        self.packets += len(delay_us)
        self.total_us += float(delay_us.sum())
        self._largest = np.concatenate([self._largest, delay_us[delay_us > self._floor]])
        if len(self._largest) > 2 * self._kept:
            self._largest = np.sort(self._largest)[-self._kept :].copy()
            self._floor = self._largest[0]

    @property
    def largest_us(self) -> Array:
        return np.sort(self._largest)[::-1][: self.packets // 100 + 3]
