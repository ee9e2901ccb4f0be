"""Alarms to gates, and a capture's gates to alerts."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import column
from nosgate.detectors import acting_quantile, judges_devices
from nosgate.detectors.gating import Spans, gates_of
from nosgate.response.alerts import flow_alerts
from nosgate.stages.allowed import allowance_of
from nosgate.stages.stage import Work
from nosgate.tracking.allowance import ALLOWANCE_COLUMNS


def build_gates(work: Work) -> None:
    settings, rule = work.settings, work.settings.gate
    allowance, suppressed = allowance_of(work), 0
    with work.writer("gates") as writer:
        for chunk in work.chunks("alarm_runs"):
            labels = chunk.select(("trace", "detector", "quantile")).slice(0, 1).to_pylist()[0]
            alarms = Spans(*(column(chunk, name).copy() for name in ("flow_id", "start_window", "end_window")))
            live_end = column(work.flows_at(alarms.key, ("live_end",)), "live_end")
            gates = gates_of(alarms, np.minimum(live_end, work.timeline.end_window), rule)
            flows = work.flows_at(gates.key, ("device", *ALLOWANCE_COLUMNS))
            is_allowed = allowance.spares_flows(flows, gates.start)
            if labels["quantile"] == acting_quantile(labels["detector"], settings.calibration.quantile):
                suppressed += int(is_allowed.sum())
            gates = gates.where(~is_allowed)
            owners = {name: flows[name].filter(~is_allowed) for name in ("device", "device_id")}
            writer.write({"flow_id": gates.key, "start_us": gates.start, "end_us": gates.end, **owners}, **labels)
        devices = work.query("select_device_ids")
        for chunk in work.chunks("findings"):
            device_id, start_us, end_us = (column(chunk, name) for name in ("device_id", "start_us", "end_us"))
            gates = Spans.merged(device_id, start_us, end_us + rule.quarantine_us)
            device = devices["device"].take(pc.index_in(pa.array(gates.key, pa.int32()), devices["device_id"]))
            rows = {"device": device, "device_id": gates.key, "start_us": gates.start, "end_us": gates.end}
            writer.write(rows, trace=chunk["trace"][0].as_py(), detector=chunk["detector"][0].as_py(), quantile=None)
    work.notes["suppressed_alerts"] = suppressed + work.known.get("suppressed_findings", 0)
    if "alerts" in work.paths:
        alerting = [name for name in settings.detectors if not judges_devices(name)]
        gated = pl.DataFrame(
            work.query("select_flow_gates", quantile=settings.calibration.quantile, detectors=alerting)
        )
        given = {"flow_alerts": flow_alerts(gated, rule).to_arrow()}
        work.write("alerts", work.query("select_alerts", given, quarantine_us=rule.quarantine_us))
