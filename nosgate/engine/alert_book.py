"""Keep each alert whole while its findings come in, and give it an id that lasts.

An alert is foreseen if it comes from a preview, which judges traffic whose time has not closed yet. When that traffic is
judged for good, its incident takes over the foreseen alert, so that nobody is told twice.
"""

import json
from collections.abc import Callable, Container, Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np

from nosgate.basics.arrays import Array, json_bytes
from nosgate.basics.clock import DAY_US, SECOND_US
from nosgate.engine.decisions import Decisions, Flow, OpenGate, Spell
from nosgate.engine.intake.clock import UNSET_US, Clock
from nosgate.engine.judging.interface import Finding
from nosgate.model.alerts import Alert
from nosgate.model.cases import CaseBook
from nosgate.model.mutes import Behaviour, Mutes
from nosgate.rules.language.rule import RETURNS_WITHIN_S

# With more packets, a device's incident may open a few seconds before or after the time that was foreseen.
_FORESEEN_WITHIN_US = 10 * SECOND_US
_RETURNS_WITHIN_US = RETURNS_WITHIN_S * SECOND_US
_KEEPS_CASES_US = 7 * DAY_US  # an alert may be raised days after it began
_LATE = "late"  # in place of an incident, which only a short-lived copy of the judge has known
_TOLD_ALREADY = ("alert_id", "case_id", "is_muted")
_TIMES = ("start_us", "end_us", "began_us", "last_us")


@dataclass
class OpenAlert:
    alert: Alert  # dated by the engine's clock
    subject: int  # the device's id, or -1 - the flow's
    device_id: int
    incident: str | None  # None while it is only foreseen
    found_us: int  # its latest finding
    flow: Flow | None = None
    offset_us: int = 0  # of the engine's clock, when it was raised
    told_late_us: int = UNSET_US  # when late records last added to it, by the engine's clock
    has_ended: bool = False
    is_lifted: bool = False  # its owner has ended its gate

    @property
    def is_gated(self) -> bool:
        return not (self.alert.is_muted or self.is_lifted)


class AlertBook:
    STATE = ("saved", "saved_cases", "next_id")

    def __init__(
        self, clock: Clock, mutes: Mutes, device_name: Callable[[int], str | None], quarantine_us: int
    ) -> None:
        self._clock = clock
        self._mutes, self._device_name, self._quarantine_us = mutes, device_name, quarantine_us
        self._entries: list[OpenAlert] = []
        self.next_id = 0
        # For a stream that has no site. A site also knows suspects, so it files its alerts itself.
        self._cases, self._cases_cleared_us = CaseBook(), UNSET_US

    @property
    def saved(self) -> Array:
        return json_bytes(list(map(asdict, self._entries)))

    @saved.setter
    def saved(self, text: Array) -> None:
        plain = json.loads(text.tobytes())
        self._entries = [
            OpenAlert(**each | {"alert": Alert.of(each["alert"]), "flow": each["flow"] and tuple(each["flow"])})
            for each in plain
        ]

    @property
    def saved_cases(self) -> Array:
        return json_bytes(asdict(self._cases))

    @saved_cases.setter
    def saved_cases(self, text: Array) -> None:
        self._cases = CaseBook(**json.loads(text.tobytes()))

    @property
    def running(self) -> list[OpenAlert]:
        return [entry for entry in self._entries if not entry.has_ended]

    @property
    def running_device_ids(self) -> Array:
        return np.array([entry.device_id for entry in self.running], np.int64)

    @property
    def device_ids(self) -> Array:
        return np.array([entry.device_id for entry in self._entries], np.int64)

    def enter(self, findings: Iterable[Finding], decisions: Decisions, is_preview: bool = False) -> None:
        by_incident = {entry.incident: entry for entry in self._entries if entry.incident}
        foreseen = [entry for entry in self._entries if not entry.incident]
        for finding in sorted(findings, key=lambda finding: (finding.start_us, finding.detector)):
            incident = _incident_of(finding)
            if finding.alert and incident not in by_incident:
                entry = by_incident[incident] = self._entry_for(finding, foreseen, decisions)
                entry.incident = None if is_preview else incident
            # An incident that a state of release 0.1.0 brought along has no entry.
            known = by_incident.get(incident)
            if known:
                self._grow(known, finding)
                decisions.changed[known.alert.alert_id] = self.told(known)
            if known is None or known.is_gated:
                self._gate(finding, decisions)

    def enter_late(self, findings: Iterable[Finding], now_us: int, decisions: Decisions) -> None:
        """The findings of late records. Where an alert tells of the same behaviour already, they only lengthen it."""
        entries, new_ids = {}, set()
        for finding in sorted(findings, key=lambda finding: finding.start_us):
            if finding.alert:
                known = next((each for each in self._entries if _tells_of(each, finding)), None)
                entry = entries[finding.incident_id] = known or self._entry_for(finding, [], decisions)
                if not known:
                    entry.incident = _LATE
                    new_ids.add(finding.incident_id)
            entry = entries[finding.incident_id]
            entry.told_late_us = now_us
            if finding.so_far and finding.incident_id not in new_ids:
                entry.alert.last_us = max(finding.so_far.last_us, entry.alert.last_us)
                finding = finding._replace(so_far=None)
            self._grow(entry, finding)
            decisions.changed[entry.alert.alert_id] = self.told(entry)
            if entry.is_gated:
                self._gate(finding, decisions)

    def end(self, now_us: int, decisions: Decisions) -> None:
        """End the alerts whose last gate is over."""
        for entry in self.running:
            if entry.alert.end_us <= now_us:
                entry.has_ended = True
                decisions.ended.append(self.told(entry))

    def let_go(self, judged_until_us: int) -> None:
        """Forget the alerts that can no longer come back."""
        self._entries = [
            entry
            for entry in self._entries
            if judged_until_us < max(_kept_until_us(entry), entry.told_late_us + _RETURNS_WITHIN_US)
        ]
        if judged_until_us > self._cases_cleared_us + DAY_US:
            self._cases.let_go(judged_until_us - self._clock.offset_us - _KEEPS_CASES_US)
            self._cases_cleared_us = judged_until_us

    def forget(self, device_ids: Array) -> None:
        """These ids go to other devices. None of them has an alert that is running."""
        self._entries = [entry for entry in self._entries if entry.device_id not in device_ids]

    def apply_mutes(self, now_us: int, decisions: Decisions) -> None:
        """Mark the running alerts that a new mute covers."""
        for entry in self.running:
            if not entry.alert.is_muted and entry.alert.end_us > now_us and self._is_covered(entry, now_us):
                entry.alert.is_muted = True
                decisions.changed[entry.alert.alert_id] = self.told(entry)

    def lift(self, alert_ids: Container[int]) -> None:
        """These alerts go on, and gate nothing more."""
        for entry in self._entries:
            entry.is_lifted |= entry.alert.alert_id in alert_ids

    def new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def case_of(self, told: Alert) -> int:
        """The case that it has, or joins or opens now."""
        return self._cases.enter(told, told.is_muted)

    def told(self, entry: OpenAlert) -> Alert:
        """Its alert, dated by the traffic's own clock."""
        return replace(entry.alert, **{name: getattr(entry.alert, name) - entry.offset_us for name in _TIMES})

    def _entry_for(self, finding: Finding, foreseen: list[OpenAlert], decisions: Decisions) -> OpenAlert:
        assert finding.alert
        alert = replace(
            finding.alert,
            detector=finding.detector,
            device=self._device_name(finding.device_id),
            start_us=finding.start_us,
            end_us=self._gate_end_us(finding),
            is_muted=finding.is_muted,
        )
        subject = finding.device_id if finding.flow_id is None else -1 - finding.flow_id
        entry = OpenAlert(
            alert, subject, finding.device_id, None, finding.start_us, finding.flow, self._clock.offset_us
        )
        if earlier := _as_foreseen(entry, foreseen):
            foreseen.remove(earlier)
            earlier.alert = replace(alert, **{name: getattr(earlier.alert, name) for name in _TOLD_ALREADY})
            return earlier
        alert.alert_id = self.new_id()
        alert.is_muted |= finding.flow is not None and self._is_covered(entry, finding.start_us)
        alert.case_id = self.case_of(self.told(entry))
        self._entries.append(entry)
        decisions.alerts.append(self.told(entry))
        return entry

    def _grow(self, entry: OpenAlert, finding: Finding) -> None:
        if finding.so_far:
            entry.alert = replace(entry.alert, **finding.so_far._asdict())
        elif finding.flow:
            entry.alert.last_us = finding.end_us
        if _gates(finding):
            entry.alert.end_us = max(entry.alert.end_us, self._gate_end_us(finding))
        # A finding that a preview has already given changes nothing that was told.
        if finding.start_us > entry.found_us:
            entry.found_us = finding.start_us
            if not finding.flow:  # a mute may have come and gone between two findings
                entry.alert.is_muted = finding.is_muted
            entry.has_ended &= not _gates(finding)
        entry.alert.case_id = self.case_of(self.told(entry))

    def _gate(self, finding: Finding, decisions: Decisions) -> None:
        if _gates(finding):
            decisions.gates.append(OpenGate(finding.device_id, self._gate_end_us(finding), finding.flow))
            times_us = (each - self._clock.offset_us for each in (finding.start_us, finding.end_us))
            decisions.spells.append(Spell(finding.detector, self._device_name(finding.device_id), *times_us))

    def _gate_end_us(self, finding: Finding) -> int:
        return finding.end_us + self._quarantine_us

    def _is_covered(self, entry: OpenAlert, at_us: int) -> bool:
        return bool(self._mutes.covering(entry.device_id, Behaviour.of(entry.alert), at_us))


def _gates(finding: Finding) -> bool:
    return finding.flow is not None or finding.end_us > finding.start_us


def _incident_of(finding: Finding) -> str:
    if finding.flow_id is None:
        return f"{finding.detector} {finding.device_id} {finding.incident_id}"
    return f"{finding.detector} flow {finding.flow_id} {finding.start_us}"


def _kept_until_us(entry: OpenAlert) -> int:
    return int(entry.alert.end_us + (0 if entry.flow else _RETURNS_WITHIN_US) + _FORESEEN_WITHIN_US)


def _tells_of(entry: OpenAlert, opening: Finding) -> bool:
    """Whether the alert is about the same device, kind, peers and time as this first finding of an incident."""
    old, new = entry.alert, opening.alert
    assert new and new.evidence
    if (entry.subject, old.kind, old.is_muted) != (opening.device_id, new.kind, opening.is_muted):
        return False
    has_its_peers = new.evidence["is_spread"] or not set(old.parties).isdisjoint(new.parties)
    return bool(has_its_peers and old.began_us <= opening.end_us and new.began_us <= _kept_until_us(entry))


def _as_foreseen(new: OpenAlert, foreseen: list[OpenAlert]) -> OpenAlert | None:
    """The foreseen alert that opened at about the same time, or else one of the same kind whose time it shares."""
    own = [each for each in foreseen if (each.subject, each.alert.detector) == (new.subject, new.alert.detector)]

    def apart_us(each: OpenAlert) -> int:
        return int(abs(each.alert.start_us - new.alert.start_us))

    def is_alike(each: OpenAlert) -> bool:
        overlaps = each.alert.began_us <= new.alert.end_us and new.alert.began_us <= each.alert.end_us
        return bool(not new.flow and each.alert.kind == new.alert.kind and overlaps)

    near = [each for each in own if apart_us(each) <= (0 if new.flow else _FORESEEN_WITHIN_US) or is_alike(each)]
    return min(near, key=lambda each: (not is_alike(each), apart_us(each)), default=None)
