"""Packets in; alerts and gates out. It does no input or output, and knows no clock but the traffic's."""

import copy
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.basics.errors import InputError
from nosgate.connections.names import NameBook
from nosgate.connections.packets import ConnectionTracker, with_device_addresses
from nosgate.connections.seconds import WholeSeconds
from nosgate.connections.sightings import sightings_in
from nosgate.judging.choice import stream_judges
from nosgate.judging.driver import CLOCK_WAS_SET_US, Driver
from nosgate.judging.flows import MAX_LIVE_FLOWS
from nosgate.judging.interface import Finding, Traffic
from nosgate.live.intake import Intake, Released
from nosgate.settings.model import Settings
from nosgate.store.files import Document
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.roster import MAX_WATCHED_DEVICES, Roster
from nosgate.tracking.tracker import Tracker
from nosgate.udfs.owners import DOWN

_FORESEEN_US = 10 * SECOND_US
_TIMES = ("start_us", "began_us", "last_us")  # of an alert, which tells them by the traffic's clock
log = logging.getLogger("nosgate")


class OpenGate(NamedTuple):
    device_id: int
    end_us: int  # by the watcher's clock
    flow: tuple[str, int, int, str, int] | None = None  # source, protocol, its port, destination, its port


@dataclass
class Decisions:
    alerts: list[Document] = field(default_factory=list)
    gates: list[OpenGate] = field(default_factory=list)


class Watcher:
    STATE = (
        "intake",
        "tracker",
        "roster",
        "seconds",
        "connections",
        "names",
        "driver",
        "foreseen",
        "flows_without_room",
    )

    def __init__(self, settings: Settings) -> None:
        if isinstance(settings.calibration.burn_in, float):
            raise InputError("A stream has no known length, so give calibration.burn_in as a duration, such as 24h.")
        if settings.calibration.pool == "flow":
            raise InputError("`watch` pools thresholds by device. Use `analyze` for calibration.pool=flow.")
        self._settings = settings
        self.tracker = Tracker(settings.network.local, MAX_WATCHED_DEVICES, MAX_LIVE_FLOWS)
        self.intake, self.roster, self._allowance = Intake(), Roster(self.tracker), Allowance(settings.network.allow)
        self.seconds, self.connections, self.names = WholeSeconds(), ConnectionTracker(), NameBook()
        self.driver = Driver(stream_judges(settings, self._allowance), settings)
        reads_packets = [judge.reads_packets for judge in self.driver.judges.values()]
        self.scores_flows, self._follows_connections = any(reads_packets), not all(reads_packets)
        # The alerts that `preview` has already given, as (device or -1 - flow, time)
        self.foreseen: Array = np.empty((0, 2), np.int64)
        self.allowed_packets = 0
        self.flows_without_room = 0  # the tracker's count when room was last made

    @property
    def window(self) -> int:
        """The first window that is not judged yet, by the watcher's clock."""
        return self.driver.window

    def traffic_us(self, window: int) -> int:
        """When a window starts, by the traffic's own clock."""
        return window * WINDOW_US - self.intake.offset_us

    def learn_from(self, baseline: Iterable[pa.Table]) -> None:
        """Chunks of whole windows, dated before time 0."""
        for chunk in baseline:
            self._judge(Released(chunk, chunk["ts_us"][-1].as_py() // WINDOW_US + 1), Decisions())

    def step(self, silent_until_us: int | None = None, machine_us: int | None = None) -> Decisions:
        """Judge the windows that have closed. Connections need only whole seconds."""
        decisions, step_windows = Decisions(), 1 if self.scores_flows else SECOND_US // WINDOW_US
        self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)
        while self.intake.is_turning_back:
            self._judge(self.intake.release(step_windows, silent_until_us, machine_us), decisions)
        return decisions

    def preview(self) -> Decisions:
        """What would be decided if the input ended here. This watcher can still go on as if it had not."""
        twin, decisions = copy.deepcopy(self), Decisions()
        twin._judge(twin.intake.release_all(), decisions)
        if twin.driver.has_started and twin.window > 0:
            last_rows = twin._progress(None, twin.window * WINDOW_US + SECOND_US)
            findings = twin.driver.finish(Traffic(twin.window * WINDOW_US, last_rows), twin.intake.clock_us)
            twin._decide(findings, decisions)
        foreseen = [(alert["subject"], alert["start_us"] + twin.intake.offset_us) for alert in decisions.alerts]
        self.foreseen = np.concatenate([self.foreseen, np.array(foreseen, np.int64).reshape(-1, 2)])
        return decisions

    def relearn(self, address: str) -> bool:
        """False if no device has the address."""
        self.driver.relearn(owners := self.roster.owners_of(address))
        return len(owners) > 0

    @property
    def learning_devices(self) -> int:
        known = self.roster.known
        unspared = known[~self._allowance.spares_devices(known, self.roster.last_us[known])]
        judged_from_us = [judge.judged_from_us(unspared) for judge in self.driver.judges.values()]
        return int(np.count_nonzero(np.max(judged_from_us, axis=0) >= self.window * WINDOW_US))

    @property
    def burn_in_done(self) -> float:
        driver = self.driver
        if not driver.has_started or driver.burn_in_end <= 0:
            return float(driver.has_started)
        return min(1.0, (driver.window - driver.first_window) / (driver.burn_in_end - driver.first_window))

    def _judge(self, released: Released | None, decisions: Decisions) -> None:
        if released is None or not (self.driver.has_started or len(released.packets)):
            return
        packets, end_us = released.packets, released.end_window * WINDOW_US
        if not self.driver.has_started:
            first = packets["ts_us"][0].as_py() // WINDOW_US
            self.driver.start(first, first + burn_in_windows(self._settings.calibration.burn_in, 0))
        if released.false_gap_us:
            log.warning(
                "warning: the traffic's clock was set back. Watching goes on, and nothing that was learnt is lost."
            )
            from_us, to_us = released.false_gap_us
            if to_us - from_us <= CLOCK_WAS_SET_US:  # a longer gap was skipped when it came
                self.driver.skip(from_us, to_us)
        self._allowance.follow_stream(self.tracker.identities)
        tracked, opened = self._tracked(packets) if len(packets) else (None, None)
        owned = with_device_addresses(tracked, opened) if tracked is not None and self._follows_connections else None
        traffic = Traffic(end_us, self._progress(owned, end_us), tracked, opened)
        findings = self.driver.step(traffic, lambda address, _: self.roster.owners_of(address), self.intake.offset_us)
        self._decide(findings, decisions)
        self.foreseen = self.foreseen[self.foreseen[:, 1] > end_us - 2 * _FORESEEN_US]

    def _tracked(self, packets: pa.Table) -> tuple[pa.Table, pa.Table]:
        self._make_room()
        tracked, opened = self.tracker.track(packets)
        self.roster.add(tracked)
        self._allowance.note(opened)
        if not self._allowance.is_empty:
            is_inbound = column(tracked, "clique_id") == DOWN
            peer = (
                np.where(is_inbound, column(tracked, f"src_{half}"), column(tracked, f"dst_{half}"))
                for half in ("hi", "lo")
            )
            is_spared = self._allowance.spares(column(tracked, "device_id"), column(tracked, "ts_us"), *peer)
            self.allowed_packets += int(is_spared.sum())
        return tracked, opened

    def _progress(self, packets: pa.Table | None, until_us: int) -> pl.DataFrame | None:
        whole = self.seconds.release(packets, until_us)
        return self.names.named(self.connections.progress(whole), sightings_in(whole)) if len(whole) else None

    def _decide(self, findings: list[Finding], decisions: Decisions) -> None:
        for finding in sorted(findings, key=lambda finding: (finding.start_us, finding.detector)):
            if finding.flow or finding.end_us > finding.start_us:
                end_us = finding.end_us + self._settings.gate.quarantine_us
                decisions.gates.append(OpenGate(finding.device_id, end_us, finding.flow))
            subject = finding.device_id if finding.flow_id is None else -1 - finding.flow_id
            if finding.alert and not self._was_foreseen(subject, finding):
                device = self.tracker.device_name(finding.device_id)
                alert: Document = finding.alert | {"subject": subject, "detector": finding.detector, "device": device}
                alert["start_us"] = finding.start_us
                times = {key: alert[key] - self.intake.offset_us for key in _TIMES if key in alert}
                decisions.alerts.append(alert | times)

    def _was_foreseen(self, subject: int, finding: Finding) -> bool:
        # With more packets, a device's incident may open a few seconds before the time that was foreseen.
        leeway_us = _FORESEEN_US if finding.flow is None else 0
        subjects, starts_us = self.foreseen.T
        return bool(np.any((subjects == subject) & (np.abs(starts_us - finding.start_us) <= leeway_us)))

    def _make_room(self) -> None:
        if self.tracker.flows_without_room > self.flows_without_room:
            self.flows_without_room = self.tracker.flows_without_room
            evicted = self.roster.evict(self.window * WINDOW_US)
            for owner in (
                (self.tracker, self._allowance, self.connections, self.names, self.driver) if len(evicted) else ()
            ):
                owner.forget(evicted)
