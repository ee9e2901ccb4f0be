"""Alarms and findings to gates."""

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import column, with_columns
from nosgate.engine.identity.allowance import ALLOWANCE_COLUMNS, Allowance
from nosgate.engine.judging.flow_alerts import flow_alerts
from nosgate.model.alerts import Alert
from nosgate.paper.detectors import judges_devices
from nosgate.paper.detectors.gating import Spans, gates_of
from nosgate.paper.stages.allowed import allowance_of
from nosgate.stages.stage import Work

_OF_ALERTS = ("device_ip", "src_ip", "dst_ip", "src_port", "dst_port", "proto")


def build_gates(work: Work) -> None:
    allowance = allowance_of(work)
    with work.writer("gates") as writer:
        for runs in work.chunks("alarm_runs"):
            labels = runs.select(("trace", "detector", "quantile")).slice(0, 1).to_pylist()[0]
            writer.write(_gates_of_flows(work, runs, allowance)[0], **labels)
        chunks = map(pl.DataFrame, work.chunks("flows", ("device", "device_id")))
        devices = pl.concat(chunk.drop_nulls().unique() for chunk in chunks).unique("device")
        for findings in map(pl.DataFrame, work.chunks("findings")):
            own = findings.join(devices, "device")
            device_id, start_us, end_us = (own[name].to_numpy() for name in ("device_id", "start_us", "end_us"))
            gates = Spans.merged(device_id, start_us, end_us + work.settings.gate.quarantine_us)
            rows = pl.DataFrame({"device_id": gates.key, "start_us": gates.start, "end_us": gates.end})
            named = rows.join(devices, "device_id", maintain_order="left").to_arrow()
            writer.write(named, trace=findings["trace"][0], detector=findings["detector"][0], quantile=None)


def alerts_of_flows(work: Work) -> tuple[list[Alert], int]:
    """Those of a capture's detectors of single flows, and how many more `network.allow` has spared."""
    alerts, spared, settings = list[Alert](), 0, work.settings
    for name in (name for name in settings.detectors if not judges_devices(name)):
        for runs in work.chunks("alarm_runs", detector=name):
            if runs["quantile"][0].as_py() == settings.calibration.quantile:
                gates, own_spared = _gates_of_flows(work, runs, allowance_of(work), _OF_ALERTS)
                alerts += flow_alerts(pl.DataFrame(gates).with_columns(detector=pl.lit(name)), settings.gate)
                spared += own_spared
    return alerts, spared


def _gates_of_flows(
    work: Work, runs: pa.Table, allowance: Allowance, also: tuple[str, ...] = ()
) -> tuple[pa.Table, int]:
    """For the alarms of one operating point: the gates with their flows' columns, and how many more were spared."""
    alarms = Spans(*(column(runs, name).copy() for name in ("flow_id", "start_window", "end_window")))
    live_end = column(work.flows_at(alarms.key, ("live_end",)), "live_end")
    gates = gates_of(alarms, np.minimum(live_end, work.timeline.end_window), work.settings.gate)
    flows = work.flows_at(gates.key, ("device", *ALLOWANCE_COLUMNS, *also))
    is_spared = allowance.spares_flows(flows, gates.start)
    rows = with_columns(flows, flow_id=gates.key, start_us=gates.start, end_us=gates.end)
    return rows.filter(~is_spared), int(is_spared.sum())
