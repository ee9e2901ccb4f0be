"""Alarms to gates, and a capture's gates to alerts."""

import numpy as np

from nosgate.addresses import inside
from nosgate.arrays import column
from nosgate.chain.gating import Spans, gates_of
from nosgate.stages.stage import Work


def build_gates(work: Work) -> None:
    settings = work.settings
    flows = work.read("flows", ("device", "device_id", "live_end", "src_hi", "src_lo", "dst_hi", "dst_lo"))
    live_end = np.minimum(column(flows, "live_end"), work.timeline.end_window)
    is_allowed = np.zeros(len(flows), bool)
    for end in ("src", "dst"):
        is_allowed |= inside(settings.network.allow, column(flows, f"{end}_hi"), column(flows, f"{end}_lo"))
    suppressed = 0
    with work.writer("gates") as writer:
        for chunk in work.chunks("alarm_runs"):
            labels = chunk.select(("trace", "detector", "quantile")).slice(0, 1).to_pylist()[0]
            alarms = Spans(*(column(chunk, name).copy() for name in ("flow_id", "start_window", "end_window")))
            gates = gates_of(alarms, live_end[alarms.key], settings.gate)
            if (labels["trace"], labels["quantile"]) == (work.traces[-1], settings.calibration.quantile):
                suppressed += int(is_allowed[gates.key].sum())
            gates = gates.where(~is_allowed[gates.key])
            owners = {name: flows[name].take(gates.key) for name in ("device", "device_id")}
            writer.write({"flow_id": gates.key, "start_us": gates.start, "end_us": gates.end, **owners}, **labels)
    work.notes["suppressed_alerts"] = suppressed
    if "alerts" in work.paths:
        rule = settings.gate
        work.write("alerts", work.query("select_alerts", quantile=settings.calibration.quantile, k=rule.k, m=rule.m))
