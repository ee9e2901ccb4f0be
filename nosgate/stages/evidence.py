"""Judge the devices on their stored connections."""

import functools
import json
import math

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.basics.errors import InputError
from nosgate.detectors import judges_devices
from nosgate.judging.choice import device_judges
from nosgate.judging.driver import Driver
from nosgate.judging.interface import Finding, Traffic
from nosgate.settings.values import parse_relearn
from nosgate.stages.allowed import allowance_of
from nosgate.stages.stage import Work
from nosgate.store.files import Document
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.tracker import CLIQUES


def build_evidence(work: Work) -> None:
    allowance = allowance_of(work)
    with work.writer("findings") as writer:
        for trace in work.traces if any(map(judges_devices, work.settings.detectors)) else ():
            driver, findings = _judged(work, trace, allowance)
            for name in driver.judges:
                own = [finding for finding in findings if finding.detector == name]
                writer.write(pa.Table.from_pylist(_merged(own)), trace=trace, detector=name)
            if work.partition.kind == "corpus":
                _note_who_was_judged(work, driver, allowance)
                _note_suppressed(work, trace, findings)


def _note_suppressed(work: Work, trace: str, findings: list[Finding]) -> None:
    """Spared connections reach no rule, so only a second pass can tell how many alerts they would have raised."""
    if work.settings.network.allow:
        opened = [
            sum(finding.alert is not None for finding in each)
            for each in (_judged(work, trace, Allowance(()))[1], findings)
        ]
        work.notes["suppressed_findings"] = max(0, opened[0] - opened[1])


def _judged(work: Work, trace: str, allowance: Allowance) -> tuple[Driver, list[Finding]]:
    # The paper's worlds have no uplink that all devices share.
    up_bps = math.inf if work.is_dense else work.known["link_bps"][CLIQUES.index("up")]
    driver = Driver(device_judges(work.settings, allowance, up_bps), work.settings)
    driver.start(work.timeline.first_window, work.timeline.burn_in_end)
    findings, owner_of = [], functools.partial(_owner_of, _flows_to_relearn(work))
    for progress in map(pl.DataFrame, work.chunks("progress", trace=trace)):
        end_us = (progress["start_us"][-1] // SECOND_US + 1) * SECOND_US
        findings += driver.step(Traffic(end_us, progress), owner_of)
    end_us = work.timeline.end_window * WINDOW_US
    return driver, findings + driver.finish(Traffic(end_us), end_us - 1)


def _flows_to_relearn(work: Work) -> pl.DataFrame:
    addresses = [address for address, _ in map(parse_relearn, work.settings.alerts.relearn)]
    chunks = map(pl.DataFrame, work.chunks("flows", ("device_id", "device_ip", "first_us")))
    flows = pl.concat(chunk.filter(pl.col("device_ip").is_in(addresses)) for chunk in chunks)
    for address in addresses:
        if address not in flows["device_ip"]:
            raise InputError(f"alerts.relearn names {address}, which is no local device here.")
    return flows


def _owner_of(flows: pl.DataFrame, address: str, moment_us: int) -> Array:
    """The device that last used the address before that time."""
    return flows.filter(pl.col("first_us") <= moment_us, device_ip=address)["device_id"].tail(1).to_numpy()


def _note_who_was_judged(work: Work, driver: Driver, allowance: Allowance) -> None:
    chunks = map(pl.DataFrame, work.chunks("flows", ("device_id", "device", "first_us")))
    latest = (chunk.filter(pl.col("first_us") >= 0).drop_nulls().unique("device_id", keep="last") for chunk in chunks)
    devices = pl.concat(latest).unique("device_id", keep="last").sort("device_id")
    device_ids = devices["device_id"].to_numpy()
    from_us = np.max([judge.judged_from_us(device_ids) for judge in driver.judges.values()], axis=0)
    is_allowed = allowance.spares_devices(device_ids, devices["first_us"].to_numpy())
    is_judged = (from_us < work.timeline.end_window * WINDOW_US) & ~is_allowed
    work.notes["allowed_devices"] = sorted(devices["device"].filter(is_allowed))
    work.notes["judged_from_us"] = dict(zip(map(str, device_ids[is_judged]), from_us[is_judged].tolist(), strict=True))
    work.notes["learning_devices"] = sorted(devices["device"].filter(~is_judged & ~is_allowed))


def _merged(findings: list[Finding]) -> list[Document]:
    """Findings of one incident that touch become one row. Each row has the alert as it stood at the incident's end."""
    alerts: dict[int | None, Document] = {}
    spans: list[Document] = []
    latest: dict[int | None, Document] = {}
    for finding in findings:
        key = finding.incident_id
        if finding.alert:
            alerts[key] = finding.alert | {"opened_us": finding.start_us, "device_id": finding.device_id}
        alerts[key] |= finding.so_far or {}
        if finding.end_us == finding.start_us:
            continue
        if key in latest and finding.start_us <= latest[key]["end_us"]:
            latest[key]["end_us"] = max(latest[key]["end_us"], finding.end_us)
        else:
            latest[key] = {"incident": key, "start_us": finding.start_us, "end_us": finding.end_us}
            spans.append(latest[key])
    for alert in alerts.values():
        alert["evidence"] = json.dumps(alert["evidence"])
    return [alerts[span.pop("incident")] | span for span in spans]
