"""An engine's figures, and their Prometheus endpoint."""

import time
from collections import Counter
from collections.abc import Callable, Iterator

from nosgate.basics.clock import SECOND_US
from nosgate.basics.errors import InputError
from nosgate.engine.engine import Learning
from nosgate.live.loop import Loop
from nosgate.model.kinds import SIGNATURES
from nosgate.read.exports.collector import LOST, MALFORMED, REFUSED, REPEATED
from nosgate.store.files import Document

# name -> (whether it only rises, what it is)
METRICS = {
    "packets": (True, "IP packets read."),
    "skipped_frames": (True, "Frames that held no usable IP packet, or a copy of one."),
    "late_packets": (True, "Packets that came after their window had closed."),
    "dropped_packets": (True, "Those of them that were too late to be used."),
    "late_records": (True, "Flow records that began in time that was settled, and were judged apart from the others."),
    "unread_datagrams": (True, "Exports that were not read, by kind: lost, repeated, malformed or refused."),
    "lag_seconds": (False, "How old the latest traffic that was judged is. It grows while nothing comes."),
    "live_flows": (False, "Flows with a packet in the last 30 s."),
    "devices": (False, "Devices known."),
    "learning_devices": (False, "Devices that are still learning."),
    "burn_in_ratio": (False, "How much of burn-in is over."),
    "alerts": (True, "Alerts, by kind."),
    "gates": (True, "Gates opened."),
    "open_gates": (False, "Flows and devices that are gated now."),
    "refused_gates": (True, "Gates not enforced: the gateway's own, allowed, or over the cap."),
    "enforcing": (False, "1 while the rules and queues of --enforce are in place, else 0."),
    "repairs": (True, "Times that those were lost and set up again."),
    "suppressed": (True, "What network.allow spared, by kind."),
    "evictions": (True, "What was forgotten early to bound the memory, by kind."),
}


def figures_of(loop: Loop) -> Document:
    engine, judges = loop.engine, loop.engine.driver.judges.values()
    enforcer = loop.gates.enforcer
    evicted = sum((Counter(judge.evictions()) for judge in judges), Counter[str]())
    # A baseline alone is a burn-in that is over.
    learning = engine.learning or Learning(float(engine.driver.has_started), 0, 0)
    judged_us = max(min(engine.traffic_us(engine.window), engine.intake.newest_us), engine.log_intake.clock_us)
    return {
        "packets": loop.source.tally.packets,
        "skipped_frames": loop.source.tally.skipped.total(),
        "late_packets": engine.intake.late,
        "dropped_packets": engine.intake.dropped,
        "late_records": engine.log_intake.late,
        "unread_datagrams": {cause: loop.source.datagrams[cause] for cause in (LOST, REPEATED, MALFORMED, REFUSED)},
        "lag_seconds": time.time() - judged_us / SECOND_US if judged_us > 0 else 0,
        "live_flows": engine.tracker.live_flows(engine.window),
        "devices": len(engine.roster.known),
        "learning_devices": learning.devices,
        "burn_in_ratio": learning.done,
        "alerts": {kind: loop.alerts[kind] for kind in SIGNATURES},
        "gates": loop.gates.opened,
        "open_gates": 0 if enforcer and enforcer.fault else len(loop.gates.ends_us),
        "refused_gates": enforcer.refused if enforcer else 0,
        "enforcing": int(enforcer is not None and enforcer.fault is None),
        "repairs": enforcer.repairs if enforcer else 0,
        "suppressed": {
            "packets": engine.census.allowed_rows,
            "flow_alerts": sum(judge.suppressed_alerts for judge in judges),
        },
        "evictions": {
            "flows": max(engine.tracker.evicted, evicted["flows"]),
            "flows_of_unknown_devices": engine.tracker.flows_without_room,
            "devices": engine.roster.evicted,
            "connections": engine.connections.connections.evicted + evicted["connections"],
            "names": evicted["names"],
        },
    }


def serve(port: int, loop: Loop) -> Callable[[Loop], None]:
    """Start the endpoint. Returns what the loop calls to refresh it, so that no other thread reads its arrays."""
    from prometheus_client import CollectorRegistry, start_http_server
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector

    latest = figures_of(loop)

    class Figures(Collector):
        def collect(self) -> Iterator[Metric]:
            for name, (only_rises, meaning) in METRICS.items():
                value, kind = latest[name], CounterMetricFamily if only_rises else GaugeMetricFamily
                family = kind(f"nosgate_{name}", meaning, labels=["kind"] if isinstance(value, dict) else [])
                for labels, number in (
                    [([key], each) for key, each in value.items()] if isinstance(value, dict) else [([], value)]
                ):
                    family.add_metric(labels, number)
                yield family

    registry = CollectorRegistry()
    registry.register(Figures())
    try:
        start_http_server(port, "127.0.0.1", registry)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot serve metrics on 127.0.0.1:{port}: {error}. Choose another --metrics-port.") from None
    return lambda own: latest.update(figures_of(own))
