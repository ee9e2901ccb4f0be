"""Run the device units of `nos-plus` over the stored packets."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import column
from nosgate.basics.clock import WINDOW_S, WINDOW_US, format_duration
from nosgate.basics.errors import InputError
from nosgate.detectors import BUDGETED
from nosgate.sentinel.monitor import Finding, Monitor, prepare_flows
from nosgate.settings.values import parse_relearn
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.tracker import local_networks
from nosgate.udfs.judge import LEAST_HISTORY_S


def build_evidence(work: Work) -> None:
    with work.writer("findings") as writer:
        for trace in work.traces if BUDGETED in work.settings.detectors else ():
            monitor, findings = _watched(work, trace, work.settings.network.allow)
            writer.write(pa.Table.from_pylist(_merged(findings)), trace=trace)
    if BUDGETED not in work.settings.detectors or work.partition.kind == "worlds":
        return
    devices = work.read("flows", ("device_id", "device", "first_us")).filter(pc.field("first_us") >= 0).drop_null()
    names = dict(zip(devices["device_id"].to_pylist(), devices["device"].to_pylist(), strict=True))
    work.notes["learning_devices"] = learning = sorted(
        name for index, name in names.items() if monitor.is_learning(index)
    )
    work.notes["has_history"] = len(learning) < len(names)
    if names and not work.notes["has_history"]:
        work.warnings.append(_shortfall(work))
    if work.settings.network.allow:
        unspared = _watched(work, trace, ())[1]
        opened = [sum(finding.opens is not None for finding in each) for each in (unspared, findings)]
        work.notes["suppressed_findings"] = max(0, opened[0] - opened[1])


def _watched(work: Work, trace: str, allow: tuple[str, ...]) -> tuple[Monitor, list[Finding]]:
    timeline, table = work.timeline, work.read("flows")
    offset = int(work.is_dense)  # a paper world's devices count from 0, which otherwise means none
    allowance = Allowance(allow)
    allowance.note(table)
    flows = prepare_flows(table, allowance.spares_flows(table, column(table, "first_us")), offset)
    local = tuple(work.known.get("local_networks", local_networks(())))
    monitor = Monitor(
        work.settings.alerts.budget_per_device_day,
        local,
        timeline.first_window * WINDOW_US,
        timeline.burn_in_end * WINDOW_US,
    )
    relearning = sorted(map(parse_relearn, work.settings.alerts.relearn), key=lambda pair: pair[1])
    findings = []
    for packets, relearn in _cut(
        work.chunks("packets", ("ts_us", "flow_id", "size", "packet_count", "dns_query"), trace=trace), relearning
    ):
        findings += monitor.observe(packets, flows, column(packets, "flow_id"))
        if relearn:
            address, moment_us = relearn
            owners = np.unique(flows.device_id[pc.equal(table["device_ip"], address).fill_null(False).to_numpy()])
            if not len(owners):
                raise InputError(f"alerts.relearn names {address}, which is no local device here.")
            findings += monitor.advance(moment_us)
            for device_id in owners:
                monitor.relearn(device_id)
    findings += monitor.finish(timeline.end_window * WINDOW_US - 1)
    return monitor, [finding._replace(device_id=finding.device_id - offset) for finding in findings]


def _cut(
    chunks: Iterator[pa.Table], moments: list[tuple[str, int]]
) -> Iterator[tuple[pa.Table, tuple[str, int] | None]]:
    """The chunks, cut at each moment, and each piece with the moment that follows it."""
    for chunk in chunks:
        while moments and moments[0][1] <= chunk["ts_us"][-1].as_py():
            rows = int(np.searchsorted(column(chunk, "ts_us"), moments[0][1]))
            yield chunk.slice(0, rows), moments.pop(0)
            chunk = chunk.slice(rows)
        yield chunk, None


def _merged(findings: list[Finding]) -> list[Document]:
    """Findings that touch become one row. Each row names the incident that it belongs to."""
    rows: list[Document] = []
    latest: dict[int, Document] = {}
    for finding in findings:
        last = latest.get(finding.device_id)
        if last and not finding.opens and finding.start_us <= last["end_us"]:
            last["end_us"] = max(last["end_us"], finding.end_us)
        elif opening := finding.opens._asdict() | {"opened_us": finding.start_us} if finding.opens else last:
            span = {"device_id": finding.device_id, "start_us": finding.start_us, "end_us": finding.end_us}
            latest[finding.device_id] = opening | span
            rows.append(latest[finding.device_id])
    return rows


def _shortfall(work: Work) -> str:
    first_window, burn_in_end, _, end_window = work.timeline
    if first_window < 0:
        need = f"a device needs {format_duration(LEAST_HISTORY_S)} in the baseline, under the same MAC or IP address"
    else:
        span, learnt = (format_duration((end - first_window) * WINDOW_S) for end in (end_window, burn_in_end))
        need = (
            f"it lasts {span} with a burn-in of {learnt}, and a device needs at least "
            f"{format_duration(LEAST_HISTORY_S)} of burn-in and traffic after it"
        )
    return (
        f"Too short to calibrate: {need}. So only what is abnormal for any home device (scans, floods, password guessing, "
        "DNS tunnels) could raise an alert. To judge all of it against the devices' own habits, give other, benign files with --baseline."
    )
