"""How a stored run's queue metrics come about: its links, its gates, its incidents, and the flows in each tail.

A run stores the delays of two gatings at most, so the packets are replayed again for all of them.
"""

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from nosgate.arrays import Array
from nosgate.chain.replay import Arrivals, Gating
from nosgate.clock import WINDOW_US
from nosgate.settings.load import selected, settings_from
from nosgate.settings.model import Settings
from nosgate.stages.replay import Replay, Tails, acting_gates, gatings_of, links_of, queue_metrics, replayed_packets
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.store.partition import Partition
from nosgate.worlds.spec import World, parse_world

_FLOWS_SHOWN = 5
_CAPTURE_LINKS = ("up", "down", "lan")


class _TailCount:
    """The packets of one gating that waited longer than its p99.9."""

    def __init__(self, gating: Gating, p999_ms: float) -> None:
        self._gating, self.p999_ms = gating, p999_ms
        self.by_flow: Counter[int] = Counter()
        self.malicious_by_flow: Counter[int] = Counter()
        self.gated_benign = 0

    def add(self, arrivals: Arrivals, delay_us: Array, start_us: int) -> None:
        tail = arrivals.take(np.flatnonzero((delay_us > 1000 * self.p999_ms) & (arrivals.ts_us >= start_us)))
        self.by_flow.update(tail.flow_id.tolist())
        self.malicious_by_flow.update(tail.flow_id[tail.malicious].tolist())
        self.gated_benign += int((self._gating.covers(tail)[0] & ~tail.malicious).sum())


def _no_key(table: str) -> str:
    raise AssertionError(f"a replay trains nothing, so it needs no key for {table}")


class Explainer:
    def __init__(self, partition: Partition, run: Document, sound_tables: Collection[str]) -> None:
        # Only the settings of the replay, since a plug-in that the run used need not be installed here.
        wanted = selected(Settings(), ("gate", "queue", "calibration"))
        settings = settings_from({key: run["settings"][key] for key in wanted})
        settings = settings.model_copy(update={"detectors": tuple(run["settings"]["detectors"])})
        paths = {table: path for table, path in partition.published_tables().items() if table in sound_tables}
        known = {key: note for manifest in run["stages"].values() for key, note in manifest["notes"].items()}
        self._work = Work(partition, settings, run["source"], paths, partition.folder, _no_key, known)

    def queue(self) -> Document:
        work, links = self._work, links_of(self._work)
        names = [f"clique {index}" for index in range(len(links))] if work.is_dense else _CAPTURE_LINKS
        return {
            "weight": work.settings.gate.weight,
            "quarantine_s": work.settings.gate.quarantine_s,
            "link_bps": {name: link.bps for name, link in zip(names, links, strict=True)},
            "buffer_ms": None if math.isinf(links[0].buffer_ms) else links[0].buffer_ms,
        }

    def gates(self) -> list[Document]:
        """Each detector's true and false gates. Without labels, a capture cannot tell them apart."""
        work = self._work
        if work.partition.kind == "corpus" and not len(work.read("incidents")):
            return []
        return [
            {"detector": name}
            | work.query("select_gate_outcomes", {"acting_gates": acting_gates(work, name)}).to_pylist()[0]
            for name in work.settings.detectors
        ]

    def replayed(self, stored_metrics: list[Document]) -> tuple[dict[int, list[Document]], list[Document]]:
        """The queue metrics of each incident's own links and time, and what each gating's tail consists of."""
        work, gatings = self._work, gatings_of(self._work)
        replay, incidents = Replay(work, gatings), work.query("select_attacked_links").to_pylist()
        during = [Tails(replay.names, work.known["packet_rows"]) for _ in incidents]
        counts = {
            row["gating"]: _TailCount(gatings.get(row["gating"], Gating()), row["p999_ms"])
            for row in stored_metrics
            if row["population"] == "all" and row["p999_ms"] is not None
        }
        for periods, delays in replay.run(replayed_packets(work)):
            arrivals = periods.arrivals
            for name, count in counts.items():
                count.add(arrivals, delays[name], work.timeline.test_start * WINDOW_US)
            for incident, tails in zip(incidents, during, strict=True):
                first, stop = np.searchsorted(arrivals.ts_us, [incident["start_us"], incident["end_us"]])
                if first < stop and arrivals.clique_id[0] in incident["clique_ids"]:
                    tails.add(arrivals, delays, slice(first, stop))
        by_incident = {
            incident["incident_id"]: queue_metrics(work, tails).to_pylist()
            for incident, tails in zip(incidents, during, strict=True)
        }
        return by_incident, [self._described(name, count) for name, count in counts.items() if count.by_flow]

    def _described(self, gating: str, count: _TailCount) -> Document:
        largest = dict(count.by_flow.most_common(_FLOWS_SHOWN))
        return {
            "gating": gating,
            "p999_ms": count.p999_ms,
            "packets": count.by_flow.total(),
            "malicious_packets": count.malicious_by_flow.total(),
            "gated_benign_packets": count.gated_benign,
            "flows": [
                {"flow_id": flow, "name": name, "packets": packets, "malicious_packets": count.malicious_by_flow[flow]}
                for (flow, packets), name in zip(largest.items(), self._flow_names(list(largest)), strict=True)
            ],
        }

    def _flow_names(self, flow_ids: list[int]) -> list[str]:
        work = self._work
        if work.is_dense:
            world = parse_world(work.source["world"], work.partition)
            assert isinstance(world, World)
            flows = map(world.flows.__getitem__, flow_ids)
            return [f"{flow.device.name}/{flow.name}, {flow.spec.process}, clique {flow.clique_id}" for flow in flows]
        rows = work.read("flows", ("src_ip", "src_port", "dst_ip", "dst_port", "clique")).take(flow_ids).to_pylist()
        return ["{src_ip} port {src_port} to {dst_ip} port {dst_port}, {clique}".format(**row) for row in rows]
