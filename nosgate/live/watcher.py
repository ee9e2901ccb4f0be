"""Packets in; alerts and gates out. It does no input or output, and knows no clock but the traffic's."""

import copy
import functools
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import SECOND_US, WINDOW_US, burn_in_windows
from nosgate.basics.errors import InputError
from nosgate.detectors import BUDGETED
from nosgate.live.flow_judge import MAX_LIVE_FLOWS, FlowJudge
from nosgate.live.intake import CLOCK_WAS_SET_US, UNSET, Intake
from nosgate.sentinel.monitor import Finding, Monitor, prepare_flows
from nosgate.settings.model import Settings
from nosgate.settings.values import parse_relearn
from nosgate.store.files import Document
from nosgate.tracking.allowance import Allowance
from nosgate.tracking.roster import MAX_DEVICES, Roster
from nosgate.tracking.tracker import Tracker, local_networks
from nosgate.udfs.owners import DOWN

_FORESEEN_US = 10 * SECOND_US
log = logging.getLogger("nosgate")


class OpenGate(NamedTuple):
    device_id: int
    end_us: int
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
        "monitor",
        "flow_judge",
        "first_window",
        "burn_in_end",
        "window",
        "foreseen",
    )

    def __init__(self, settings: Settings) -> None:
        if unfit := [name for name in settings.detectors if name not in ("nos", BUDGETED)]:
            raise InputError(f"`watch` runs nos-plus and nos. {unfit[0]!r} trains on stored burn-in, so use `analyze`.")
        if isinstance(settings.calibration.burn_in, float):
            raise InputError("A stream has no known length, so give calibration.burn_in as a duration, such as 24h.")
        if settings.calibration.pool == "flow":
            raise InputError("`watch` pools thresholds by device. Use `analyze` for calibration.pool=flow.")
        self._settings = settings
        self.tracker = Tracker(settings.network.local, MAX_DEVICES, MAX_LIVE_FLOWS)
        self.intake, self.roster = Intake(), Roster(self.tracker)
        local, budget = local_networks(settings.network.local), settings.alerts.budget_per_device_day
        self.monitor = Monitor(budget, local, 0, 0) if BUDGETED in settings.detectors else None
        self.flow_judge = FlowJudge(settings) if "nos" in settings.detectors else None
        self.first_window = self.burn_in_end = self.window = UNSET
        # The alerts that `preview` has already given, as (device or -1 - flow, time)
        self.foreseen: Array = np.empty((0, 2), np.int64)
        self.allowed_packets = self._flows_without_room = 0
        self._relearning = sorted(map(parse_relearn, settings.alerts.relearn), key=lambda pair: pair[1])

    @functools.cached_property
    def allowance(self) -> Allowance:
        """Made on first use, which is after any state has been restored."""
        return Allowance.of_stream(self._settings.network.allow, self.tracker.identities)

    def learn_from(self, baseline: Iterable[pa.Table]) -> None:
        """Chunks of whole windows, dated before time 0."""
        for chunk in baseline:
            first_us, last_us = column(chunk, "ts_us")[[0, -1]].tolist()
            if self.first_window == UNSET:
                self._start(first_us // WINDOW_US, 0)
            self._advance(chunk, last_us // WINDOW_US + 1, Decisions())

    def step(self, silent_until_us: int | None = None) -> Decisions:
        """Judge the windows that have closed. The device units look at whole seconds only."""
        return self._judge(self.intake.release(1 if self.flow_judge else SECOND_US // WINDOW_US, silent_until_us))

    def preview(self) -> Decisions:
        """What would be decided if the input ended here. This watcher can still go on as if it had not."""
        twin = copy.deepcopy(self)
        last_us = int(column(twin.intake.held, "ts_us").max(initial=twin.intake.clock_us))
        decisions = twin._judge(twin.intake.release(1, last_us + WINDOW_US))
        if twin.monitor and twin.first_window != UNSET:
            twin._add_findings(twin.monitor.finish(last_us), decisions)
        foreseen = [(alert["subject"], alert["start_us"]) for alert in decisions.alerts]
        self.foreseen = np.concatenate([self.foreseen, np.array(foreseen, np.int64).reshape(-1, 2)])
        return decisions

    def relearn(self, address: str) -> bool:
        """False if no device has the address."""
        owners = self.roster.owners_of(address)
        for device_id in owners if self.monitor else ():
            self.monitor.relearn(device_id)  # type: ignore[union-attr]
        if self.flow_judge:
            self.flow_judge.forget(owners)
        return len(owners) > 0

    @property
    def learning_devices(self) -> int:
        if self.monitor:
            return sum(self.monitor.is_learning(device_id) for device_id in self.roster.known.tolist())
        return len(self.roster.known) * (self.window <= self.burn_in_end)

    @property
    def burn_in_done(self) -> float:
        if self.first_window == UNSET:
            return 0.0
        return (
            1.0
            if self.burn_in_end <= 0
            else min(1.0, (self.window - self.first_window) / (self.burn_in_end - self.first_window))
        )

    def _start(self, first_window: int, burn_in_end: int) -> None:
        self.first_window, self.burn_in_end, self.window = first_window, burn_in_end, first_window
        if self.monitor:
            self.monitor.start(first_window * WINDOW_US, burn_in_end * WINDOW_US)
        if self.flow_judge:
            self.flow_judge.scanner.window, self.flow_judge.scanner.burn_in_end = first_window, burn_in_end

    def _judge(self, released: tuple[pa.Table, int] | None) -> Decisions:
        decisions = Decisions()
        if released is None:
            return decisions
        packets, end_window = released
        ts_us = column(packets, "ts_us")
        if self.first_window == UNSET and len(packets):
            first = int(ts_us[0]) // WINDOW_US
            self._start(first, first + burn_in_windows(self._settings.calibration.burn_in, 0))
        # Until the first packet after a baseline, or after the clock was set, there is nothing to step towards.
        if self.first_window == UNSET or (
            not len(packets) and (self.window <= 0 or self._is_leap(end_window * WINDOW_US))
        ):
            return decisions
        leaps = np.flatnonzero(np.diff(ts_us, prepend=self.window * WINDOW_US) > CLOCK_WAS_SET_US)
        moments = [(int(ts_us[row]), "") for row in leaps if row or self.window > 0]
        while self._relearning and self._relearning[0][1] < end_window * WINDOW_US:
            address, moment_us = self._relearning.pop(0)
            moments += [(moment_us, address)] * (moment_us >= self.window * WINDOW_US)
        for moment_us, address in sorted(moments):
            rows = int(np.searchsorted(column(packets, "ts_us"), moment_us // WINDOW_US * WINDOW_US))
            before, packets = packets.slice(0, rows), packets.slice(rows)
            if address:
                self._advance(before, moment_us // WINDOW_US, decisions)
                self.relearn(address)
            else:
                self._advance(before, before["ts_us"][-1].as_py() // WINDOW_US + 1 if rows else self.window, decisions)
                self._skip_to(moment_us // WINDOW_US)
        self._advance(packets, end_window, decisions)
        decisions.alerts.sort(key=lambda alert: (alert["start_us"], alert["detector"]))
        return decisions

    def _is_leap(self, ts_us: int) -> bool:
        return ts_us - self.window * WINDOW_US > CLOCK_WAS_SET_US

    def _skip_to(self, window: int) -> None:
        """The clock was set, as when a router gets the time after booting. Years of silence are no burn-in."""
        log.warning("warning: the traffic's clock leapt by over 30 days. The time between does not count as learning.")
        skipped = (window - self.window) * (self.window < self.burn_in_end)
        self.first_window, self.burn_in_end, self.window = (
            self.first_window + skipped,
            self.burn_in_end + skipped,
            window,
        )
        if self.monitor:
            self.monitor.skip_to(window * WINDOW_US)
        if self.flow_judge:
            self.flow_judge.scanner.burn_in_end = self.burn_in_end

    def _advance(self, packets: pa.Table, end_window: int, decisions: Decisions) -> None:
        tracked = opened = None
        allowance = self.allowance  # before the tracker moves on
        if len(packets):
            self._make_room()
            tracked, opened = self.tracker.track(packets)
            self.roster.add(tracked, opened)
            allowance.note(opened)
        if self.monitor and tracked is not None:
            is_inbound = column(tracked, "clique_id") == DOWN
            peer = (np.where(is_inbound, column(tracked, f"src_{h}"), column(tracked, f"dst_{h}")) for h in ("hi", "lo"))
            is_spared = allowance.spares(column(tracked, "device_id"), column(tracked, "ts_us"), *peer)
            flows = prepare_flows(tracked, is_spared)
            self.allowed_packets += int(is_spared.sum())
            self._add_findings(self.monitor.observe(tracked, flows, np.arange(len(tracked))), decisions)
        if self.monitor and end_window > 0:
            self._add_findings(self.monitor.advance(end_window * WINDOW_US), decisions)
        if self.flow_judge and (gates := self.flow_judge.advance(tracked, opened, end_window, allowance)) is not None:
            for gate in gates.iter_rows(named=True):
                flow = gate["src_ip"], gate["proto"], gate["src_port"], gate["dst_ip"], gate["dst_port"]
                decisions.gates.append(OpenGate(gate["device_id"], gate["end_us"], flow))
                if gate["is_new"]:
                    self._add_alert(gate | {"subject": -1 - gate["flow_id"]}, decisions)
        self.window = end_window
        self.foreseen = self.foreseen[self.foreseen[:, 1] > end_window * WINDOW_US - 2 * _FORESEEN_US]

    def _add_findings(self, findings: list[Finding], decisions: Decisions) -> None:
        for device_id, start_us, end_us, opens in findings:
            decisions.gates.append(OpenGate(device_id, end_us + self._settings.gate.quarantine_us))
            if opens:
                about = {"start_us": start_us, "device_id": device_id, "subject": device_id, "level": "device"}
                self._add_alert(opens._asdict() | about | {"detector": BUDGETED}, decisions)

    def _add_alert(self, alert: Document, decisions: Decisions) -> None:
        subject, start_us = self.foreseen.T
        # With more packets, a device's incident may open a few seconds before the time that was foreseen.
        leeway_us = _FORESEEN_US if alert["level"] == "device" else 0
        if not np.any((subject == alert["subject"]) & (np.abs(start_us - alert["start_us"]) <= leeway_us)):
            decisions.alerts.append(alert | {"device": self.tracker.device_name(alert["device_id"])})

    def _make_room(self) -> None:
        if self.tracker.flows_without_room > self._flows_without_room:
            self._flows_without_room = self.tracker.flows_without_room
            evicted = self.roster.evict(self.window * WINDOW_US)
            for owner in (self.tracker, self.allowance, self.monitor, self.flow_judge) if len(evicted) else ():
                if owner:
                    owner.forget(evicted)
