"""Replay packets through each clique's link, with and without gates."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column, compacted
from nosgate.paper.detectors.gating import NO_SPANS, Spans
from nosgate.udfs.replay import fifo_delays, period_starts, wfq_delays

# A link that has not been idle for this many packets is emptied, which bounds the memory.
MAX_BUSY_PACKETS = 4_000_000
ARRIVAL_COLUMNS = ("packet_id", "ts_us", "size", "flow_id", "device_id", "malicious", "clique_id", "packet_count")


class Arrivals(NamedTuple):
    packet_id: Array
    ts_us: Array
    size: Array
    flow_id: Array
    device_id: Array
    malicious: Array
    clique_id: Array
    # How many packets a row stands for, and how many of them its size counts. Both are 1, except in a very large flow log.
    offered: Array
    kept: Array

    @classmethod
    def of(cls, packets: pa.Table) -> "Arrivals":
        offered = column(packets, "packet_count", default=1)
        return cls._make([*(column(packets, name) for name in ARRIVAL_COLUMNS[:-1]), offered, offered])

    @classmethod
    def plain(cls, ts_us: Array, size: Array, flow_id: Array) -> "Arrivals":
        """Benign packets of one device on one link."""
        zeros, ones = np.zeros(len(ts_us), np.int32), np.ones(len(ts_us), np.int8)
        return cls(np.arange(len(ts_us)), ts_us, size, flow_id, zeros, zeros.astype(bool), zeros, ones, ones)

    def take(self, rows: Array | slice) -> "Arrivals":
        return Arrivals(*(values[rows] for values in self))


class Gating(NamedTuple):
    """A gated flow keeps its queue. All the flows of a gated device share one."""

    flows: Spans = NO_SPANS
    devices: Spans = NO_SPANS
    weight: float = 1.0

    def covers(self, packets: Arrivals) -> tuple[Array, Array]:
        """Whether each packet arrives under any gate, and whether under one of its whole device."""
        in_device_gate = self.devices.contain(packets.device_id, packets.ts_us)
        return in_device_gate | self.flows.contain(packets.flow_id, packets.ts_us), in_device_gate


class Link(NamedTuple):
    bps: float
    buffer_ms: float = math.inf

    @property
    def buffer_bytes(self) -> float:
        return self.buffer_ms * self.bps / 8000


@dataclass(frozen=True)
class BusyPeriods:
    """Whole busy periods of one link. A delay is NaN where the packet was dropped."""

    arrivals: Arrivals
    link: Link
    period_edge: Array
    may_fill: Array  # by period
    is_cut_short: bool = False

    @classmethod
    def of(cls, arrivals: Arrivals, link: Link, is_cut_short: bool = False) -> "BusyPeriods":
        starts, may_fill = period_starts(arrivals.ts_us, arrivals.size, link.bps, link.buffer_bytes)
        return cls(arrivals, link, np.append(starts, len(arrivals.ts_us)), may_fill, is_cut_short)

    def fifo_us(self) -> Array:
        return fifo_delays(self.arrivals.ts_us, self.arrivals.size, self.link.bps, self.link.buffer_bytes)

    def wfq_us(self, gating: Gating, ungated_us: Array | None = None) -> Array:
        """Each packet's delay. Given the delays without gates, it replays only the periods that a gate touches."""
        packets, edge, may_fill = self.arrivals, self.period_edge, self.may_fill
        is_gated, in_device_gate = gating.covers(packets)
        if ungated_us is not None and not is_gated.any():
            return ungated_us
        rows: Array | slice = slice(None)
        if ungated_us is not None:
            is_touched, lengths = np.logical_or.reduceat(is_gated, edge[:-1]), np.diff(edge)
            rows, edge = np.flatnonzero(np.repeat(is_touched, lengths)), np.append(0, np.cumsum(lengths[is_touched]))
            may_fill = may_fill[is_touched]
        queue, queues = compacted(packets.flow_id[rows])
        if in_device_gate.any():
            queue = np.where(in_device_gate[rows], queues + packets.device_id[rows].astype(np.int64), queue)
        weight = np.where(is_gated[rows], gating.weight, 1.0)
        delay_us = np.empty(len(is_gated)) if ungated_us is None else ungated_us.copy()
        delay_us[rows] = wfq_delays(
            packets.ts_us[rows],
            packets.size[rows],
            queue,
            weight,
            self.link.bps,
            self.link.buffer_bytes,
            edge,
            may_fill,
        )
        return delay_us


def _fitted(arrivals: Arrivals, link: Link) -> Arrivals:
    """A row of a very large flow log brings many packets at once. Those that not even an empty buffer holds are lost."""
    offered = arrivals.offered
    fitting = np.floor(min(link.buffer_bytes, 2.0**62) * offered / np.maximum(arrivals.size, 1))
    kept = np.minimum(np.maximum(fitting, 1), offered).astype(np.int64)
    size = np.where(kept < offered, arrivals.size * (kept / np.maximum(offered, 1)), arrivals.size).astype(np.int64)
    return arrivals._replace(size=size, kept=kept)


def busy_periods(chunks: Iterable[pa.Table], links: Sequence[Link]) -> Iterator[BusyPeriods]:
    """Sort chunks of packets onto their links, and hold back each link's last busy period until it has ended."""
    held: dict[int, Arrivals] = {}
    for chunk in chunks:
        everything = Arrivals.of(chunk)
        clique_id = everything.clique_id
        by_clique = np.argsort(clique_id.astype(np.int16), kind="stable")
        for clique, rows in enumerate(np.split(by_clique, np.cumsum(np.bincount(clique_id))[:-1])):
            if not len(rows):
                continue
            arrivals, link = everything.take(rows), links[clique]
            if arrivals.offered.max() > 1:
                arrivals = _fitted(arrivals, link)
            if clique in held:
                arrivals = Arrivals(*(np.concatenate(pair) for pair in zip(held.pop(clique), arrivals, strict=True)))
            whole = BusyPeriods.of(arrivals, link, is_cut_short=True)
            last = whole.period_edge[-2]
            if len(arrivals.ts_us) - last > MAX_BUSY_PACKETS:
                yield whole
                continue
            held[clique] = arrivals.take(slice(last, None))
            if last:
                yield BusyPeriods(arrivals.take(slice(last)), link, whole.period_edge[:-1], whole.may_fill[:-1])
    for clique, arrivals in sorted(held.items()):
        yield BusyPeriods.of(arrivals, links[clique])


class DelayTail:
    """Of a stream of delays: the loss, and the count, sum and largest 1% that give the exact mean, p99 and p99.9."""

    def __init__(self, most_packets: int) -> None:
        self._kept = most_packets // 100 + 3
        self._largest: Array = np.empty(0)
        self._floor = -1.0
        self.packets = self.dropped = 0  # rows
        self.offered = self.lost = 0  # the packets that the rows stand for
        self.total_us = 0.0

    def add(self, delay_us: Array, offered: Array, kept: Array) -> None:
        is_dropped = np.isnan(delay_us)
        self.offered += int(offered.sum())
        self.lost += int(offered.sum() - kept.sum())
        if is_dropped.any():
            self.dropped += int(is_dropped.sum())
            self.lost += int(kept[is_dropped].sum())
            delay_us = delay_us[~is_dropped]
        self.packets += len(delay_us)
        self.total_us += float(delay_us.sum())
        self._largest = np.concatenate([self._largest, delay_us[delay_us > self._floor]])
        if len(self._largest) > 2 * self._kept:
            self._largest = np.sort(self._largest)[-self._kept :].copy()
            self._floor = self._largest[0]

    @property
    def largest_us(self) -> Array:
        return np.sort(self._largest)[::-1][: self.packets // 100 + 3]
