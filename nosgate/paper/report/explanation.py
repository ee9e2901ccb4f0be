"""How a stored run's queue metrics come about: its links, its gates, its incidents, and the flows in each tail.

A run stores the delays of two gatings at most, so the packets are replayed again for all of them.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.paper.replay import Arrivals, Gating
from nosgate.paper.stages.replay import (
    Replay,
    Tails,
    acting_gates,
    gatings_of,
    links_of,
    most_replayed,
    queue_metrics,
    replayed_packets,
)
from nosgate.paper.worlds.spec import World, parse_world
from nosgate.settings.load import selected, settings_from
from nosgate.settings.model import Settings
from nosgate.stages.notes import notes_of
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.store.partition import Partition

_FLOWS_SHOWN = 5
_CAPTURE_LINKS = ("up", "down", "lan")


class _TailCount:
    """The packets of one gating and population that waited longer than its p99.9."""

    def __init__(self, metrics: Document, gating: Gating) -> None:
        self.metrics, self._gating = metrics, gating
        self.by_flow: Counter[int] = Counter()
        self.malicious_by_flow: Counter[int] = Counter()
        self.gated_benign = 0

    def add(self, arrivals: Arrivals, delay_us: Array, start_us: int) -> None:
        is_in_tail = (delay_us > 1000 * self.metrics["p999_ms"]) & (arrivals.ts_us >= start_us)
        if self.metrics["population"] == "collateral":
            is_in_tail &= ~arrivals.malicious
        tail = arrivals.take(np.flatnonzero(is_in_tail))
        self.by_flow.update(tail.flow_id.tolist())
        self.malicious_by_flow.update(tail.flow_id[tail.malicious].tolist())
        self.gated_benign += int((self._gating.covers(tail)[0] & ~tail.malicious).sum())


class Replayed(NamedTuple):
    by_incident: dict[int, list[Document]]  # the queue metrics of each incident's own links and time
    tails: list[Document]
    busiest_second_bps: dict[str, float]  # by link, in the test segment


def _bytes_by_second(arrivals: Arrivals, start_us: int) -> dict[int, float]:
    first = np.searchsorted(arrivals.ts_us, start_us)
    seconds, place = np.unique(arrivals.ts_us[first:] // SECOND_US, return_inverse=True)
    return dict(zip(seconds.tolist(), np.bincount(place, arrivals.size[first:]).tolist(), strict=True))


def _no_key(table: str) -> str:
    raise AssertionError(f"a replay trains nothing, so it needs no key for {table}")


class Explainer:
    def __init__(self, partition: Partition, run: Document, sound_tables: Collection[str]) -> None:
        # Only the settings of the replay, since a plug-in that the run used need not be installed here.
        wanted = selected(Settings(), ("gate", "queue", "calibration"))
        settings = settings_from({key: run["settings"][key] for key in wanted})
        settings = settings.model_copy(update={"detectors": tuple(run["settings"]["detectors"])})
        paths = {table: path for table, path in partition.published_tables().items() if table in sound_tables}
        self._work = Work(partition, settings, run["source"], paths, partition.folder, _no_key, notes_of(run))

    @property
    def _link_names(self) -> Sequence[str]:
        work = self._work
        return [f"clique {index}" for index in range(len(links_of(work)))] if work.is_dense else _CAPTURE_LINKS

    def queue(self) -> Document:
        work, links = self._work, links_of(self._work)
        return {
            "weight": work.settings.gate.weight,
            "quarantine_s": work.settings.gate.quarantine_s,
            "link_bps": {name: link.bps for name, link in zip(self._link_names, links, strict=True)},
            "assumed_links": work.known.get("assumed_links", []),
            "buffer_ms": None if math.isinf(links[0].buffer_ms) else links[0].buffer_ms,
            "is_estimate": work.is_log,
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

    def replayed(self, stored_metrics: list[Document]) -> Replayed:
        work, gatings = self._work, gatings_of(self._work)
        replay, incidents = Replay(work, gatings), work.query("select_attacked_links").to_pylist()
        start_us, during = (
            work.timeline.test_start * WINDOW_US,
            [Tails(replay.names, most_replayed(work)) for _ in incidents],
        )
        counts = [
            _TailCount(row, gatings.get(row["gating"], Gating()))
            for row in stored_metrics
            if row["p999_ms"] is not None
        ]
        bytes_by_second: dict[str, Counter[int]] = {name: Counter() for name in self._link_names}
        for periods, delays in replay.run(replayed_packets(work)):
            arrivals, clique_id = periods.arrivals, periods.arrivals.clique_id[0]
            bytes_by_second[self._link_names[clique_id]].update(_bytes_by_second(arrivals, start_us))
            for count in counts:
                count.add(arrivals, delays[count.metrics["gating"]], start_us)
            for incident, tails in zip(incidents, during, strict=True):
                first, stop = np.searchsorted(arrivals.ts_us, [incident["start_us"], incident["end_us"]])
                if first < stop and clique_id in incident["clique_ids"]:
                    tails.add(arrivals, delays, slice(first, stop))
        # Where no malicious packet is in the tail of all packets, that of the benign ones has the same causes.
        attacked = {count.metrics["gating"] for count in counts if count.malicious_by_flow}
        told = [
            count for count in counts if count.metrics["population"] == "all" or count.metrics["gating"] in attacked
        ]
        return Replayed(
            {
                own["incident_id"]: queue_metrics(work, tails).to_pylist()
                for own, tails in zip(incidents, during, strict=True)
            },
            [self._described(count) for count in told if count.by_flow],
            {name: 8.0 * max(own.values(), default=0) for name, own in bytes_by_second.items()},
        )

    def _described(self, count: _TailCount) -> Document:
        largest = dict(count.by_flow.most_common(_FLOWS_SHOWN))
        return {
            **{key: count.metrics[key] for key in ("gating", "population", "p999_ms")},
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
        rows = work.flows_at(np.array(flow_ids), ("src_ip", "src_port", "dst_ip", "dst_port", "clique")).to_pylist()
        return ["{src_ip} port {src_port} to {dst_ip} port {dst_port}, {clique}".format(**row) for row in rows]
