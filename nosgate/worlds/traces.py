"""Merge a world's flows into one trace of packets, with any attacks in place of their flows' own traffic."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import scattered
from nosgate.tables.columns import HANDSHAKES
from nosgate.worlds.benign import BLOCK_US, BenignTraffic, Schedule, joined


class Takeover(NamedTuple):
    start_us: int
    end_us: int
    schedule: Schedule

    def laid_over(self, benign: Schedule, start_us: int, end_us: int) -> Schedule:
        """The flow's packets in this span of time."""
        before, after = benign.between(start_us, self.start_us), benign.between(self.end_us, end_us)
        return joined([before, self.schedule.between(start_us, end_us), after])


def trace_blocks(traffic: BenignTraffic, takeovers: Mapping[int, Takeover], blocks: range) -> Iterator[pa.Table]:
    """Tables of packets in packet order, without `packet_id`."""
    device = np.array([flow.device_id for flow in traffic.flows], np.int32)
    clique = np.array([flow.clique_id for flow in traffic.flows], np.int32)
    for block in blocks:
        schedules, labels, count = [], [], 0
        events: dict[str, dict[int, object]] = {column.name: {} for column in HANDSHAKES}
        for flow_id in range(len(traffic.flows)):
            benign = sent = traffic.block(flow_id, block)
            is_malicious = np.zeros(len(sent.ts_us), bool)
            takeover = takeovers.get(flow_id)
            if takeover:
                sent = takeover.laid_over(benign, block * BLOCK_US, (block + 1) * BLOCK_US)
                is_malicious = (sent.ts_us >= takeover.start_us) & (sent.ts_us < takeover.end_us)
            for name, packet, value in traffic.handshakes(flow_id, block, len(benign.ts_us)):
                if takeover and benign.ts_us[packet] >= takeover.end_us:
                    packet += len(sent.ts_us) - len(benign.ts_us)
                elif takeover and benign.ts_us[packet] >= takeover.start_us:
                    # The attacker keeps up the flow's handshakes, since their absence would give it away.
                    own = np.flatnonzero(is_malicious)
                    if not len(own):
                        continue
                    packet = own[min(int(np.searchsorted(sent.ts_us[own], benign.ts_us[packet])), len(own) - 1)]
                events[name][count + packet] = value
            schedules.append(sent)
            labels.append(is_malicious)
            count += len(sent.ts_us)

        ts_us, size = joined(schedules)
        # Flows follow each other in id order, so the index breaks ties as packet order asks.
        bits = count.bit_length()
        order = np.sort((ts_us - block * BLOCK_US) << bits | np.arange(count)) & ((1 << bits) - 1)
        place = np.empty(count, np.int64)
        place[order] = np.arange(count)
        flow_ids = np.repeat(np.arange(len(schedules)), [len(part.ts_us) for part in schedules])[order]
        columns = {"ts_us": ts_us[order], "flow_id": flow_ids, "size": size[order]}
        columns |= {
            "malicious": np.concatenate(labels)[order],
            "device_id": device[flow_ids],
            "clique_id": clique[flow_ids],
        }
        for column in HANDSHAKES:
            values = pa.array(list(events[column.name].values()), column.arrow_type)
            columns[column.name] = scattered(values, place[list(events[column.name])], count)
        yield pa.table(columns)
