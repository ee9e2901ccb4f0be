"""Merge a world's flows into one trace of packets, with any attacks in place of their flows' own traffic."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, scattered
from nosgate.basics.clock import SECOND_US
from nosgate.paper.worlds.benign import BLOCK_US, BenignTraffic, Schedule, joined
from nosgate.tables.columns import HANDSHAKES

# Later stages take a chunk at a time, and need some hundred bytes for each of its packets.
CHUNK_PACKETS = 1_000_000


class Takeover(NamedTuple):
    start_us: int
    end_us: int
    schedule: Schedule

    def laid_over(self, benign: Schedule, start_us: int, end_us: int) -> Schedule:
        """The flow's packets in this span of time."""
        before, after = benign.between(start_us, self.start_us), benign.between(self.end_us, end_us)
        return joined([before, self.schedule.between(start_us, end_us), after])


class _Block(NamedTuple):
    """All flows' packets in one block, flow after flow. The types are small, since a large world has tens of millions."""

    offset_us: Array
    size: Array
    flow_id: Array
    malicious: Array
    handshakes: dict[str, tuple[Array, pa.Array]]  # for each column, the packets that have a value, and those values


def trace_chunks(traffic: BenignTraffic, takeovers: Mapping[int, Takeover], blocks: range) -> Iterator[pa.Table]:
    """Tables of packets in packet order, without `packet_id`. Each is a block, or whole seconds of a crowded one."""
    device = np.array([flow.device_id for flow in traffic.flows], np.int32)
    clique = np.array([flow.clique_id for flow in traffic.flows], np.int32)
    for number in blocks:
        block = _block(traffic, takeovers, number)
        seconds = int(block.offset_us.max(initial=0)) // SECOND_US + 1
        step_s = max(1, seconds * CHUNK_PACKETS // max(1, len(block.size)))
        for low_s, high_s in itertools.pairwise([*range(0, seconds, step_s), seconds]):
            is_taken = (block.offset_us >= low_s * SECOND_US) & (block.offset_us < high_s * SECOND_US)
            columns = _in_packet_order(block, is_taken, number * BLOCK_US)
            yield pa.table(columns | {"device_id": device[columns["flow_id"]], "clique_id": clique[columns["flow_id"]]})


def _block(traffic: BenignTraffic, takeovers: Mapping[int, Takeover], number: int) -> _Block:
    parts, count, start_us = [], 0, number * BLOCK_US
    events: dict[str, dict[int, object]] = {column.name: {} for column in HANDSHAKES}
    for flow_id in range(len(traffic.flows)):
        benign = sent = traffic.block(flow_id, number)
        is_malicious = np.zeros(len(sent.ts_us), bool)
        takeover = takeovers.get(flow_id)
        if takeover:
            sent = takeover.laid_over(benign, start_us, start_us + BLOCK_US)
            is_malicious = (sent.ts_us >= takeover.start_us) & (sent.ts_us < takeover.end_us)
        for name, packet, value in traffic.handshakes(flow_id, number, len(benign.ts_us)):
            if takeover and benign.ts_us[packet] >= takeover.end_us:
                packet += len(sent.ts_us) - len(benign.ts_us)
            elif takeover and benign.ts_us[packet] >= takeover.start_us:
                # The attacker keeps up the flow's handshakes, since their absence would give it away.
                own = np.flatnonzero(is_malicious)
                if not len(own):
                    continue
                packet = own[min(int(np.searchsorted(sent.ts_us[own], benign.ts_us[packet])), len(own) - 1)]
            events[name][count + packet] = value
        parts.append(((sent.ts_us - start_us).astype(np.int32), sent.size.astype(np.int16), is_malicious))
        count += len(sent.ts_us)
    offsets_us, sizes, labels = zip(*parts, strict=True)
    flow_ids = np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, sizes)))
    handshakes = {
        column.name: (np.fromiter(own, np.int64), pa.array(own.values(), column.arrow_type))
        for column, own in zip(HANDSHAKES, events.values(), strict=True)
    }
    return _Block(np.concatenate(offsets_us), np.concatenate(sizes), flow_ids, np.concatenate(labels), handshakes)


def _in_packet_order(block: _Block, is_taken: Array, start_us: int) -> dict[str, Any]:
    rows = np.flatnonzero(is_taken)
    # Flows follow each other in id order, so the index breaks ties as packet order asks.
    bits, indices = len(rows).bit_length(), np.arange(len(rows))
    order = np.sort(block.offset_us[rows].astype(np.int64) << bits | indices) & ((1 << bits) - 1)
    place = np.empty(len(rows), np.int64)
    place[order] = indices
    ordered = rows[order]
    columns: dict[str, Any] = {
        "ts_us": block.offset_us[ordered].astype(np.int64) + start_us,
        "flow_id": block.flow_id[ordered].astype(np.int64),
        "size": block.size[ordered].astype(np.int64),
        "malicious": block.malicious[ordered],
    }
    for name, (packets, values) in block.handshakes.items():
        own = is_taken[packets]
        columns[name] = scattered(values.filter(own), place[np.searchsorted(rows, packets[own])], len(rows))
    return columns
