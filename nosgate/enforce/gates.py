"""Follow the gates of an engine's alerts: pass them to the enforcer, lift those that the owner has ended, and say what became of each."""

from dataclasses import dataclass, field
from typing import NamedTuple

from nosgate.enforce.enforcer import ENFORCED, LIFTED, Enforcer
from nosgate.engine.alert_book import OpenAlert
from nosgate.engine.decisions import Decisions, OpenGate
from nosgate.engine.engine import Engine
from nosgate.engine.intake.records import REPORTS_LAG_US
from nosgate.model.alerts import Alert


class GateEvent(NamedTuple):
    alert: Alert
    action: str
    at_us: int  # by the traffic's clock


@dataclass
class Gates:
    enforcer: Enforcer | None = None
    ends_us: dict[object, int] = field(default_factory=dict)  # of those that are open, by flow or device
    opened: int = 0
    actions: dict[int, str] = field(default_factory=dict)  # by alert: what the enforcer last did with its gate
    _gated: dict[int, OpenAlert] = field(default_factory=dict)  # the running alerts that are neither muted nor lifted

    def hand_over_to(self, enforcer: Enforcer | None) -> None:
        """After a reload. The gates of running alerts are set again at the next step."""
        if enforcer and self.enforcer:
            enforcer.refused, enforcer.repairs = self.enforcer.refused, self.enforcer.repairs
        self.enforcer, self._gated = enforcer, {}

    def follow(self, decisions: Decisions, engine: Engine) -> list[GateEvent]:
        now_us, before = engine.present_us, self._gated
        running = (entry for entry in engine.book.running if entry.is_gated)
        self._gated = {entry.alert.alert_id: entry for entry in running}
        lifted = [entry for entry in before.values() if not entry.is_gated]
        for entry in lifted:
            self.ends_us.pop(entry.flow or entry.device_id, None)
            if self.enforcer:
                self.enforcer.lift(entry.device_id, entry.flow)
        # A device that another alert gates is gated again at once. So is one whose alert has outlasted a restart.
        lifted_ids = {entry.device_id for entry in lifted}
        renewed = [
            OpenGate(entry.device_id, entry.alert.end_us, entry.flow)
            for alert_id, entry in self._gated.items()
            if entry.device_id in lifted_ids or not (alert_id in before or alert_id in decisions.changed)
        ]
        self._open([*decisions.gates, *renewed], engine, now_us)
        return self._events(before, engine) if self.enforcer else []

    def _open(self, gates: list[OpenGate], engine: Engine, now_us: int) -> None:
        for gate in gates:
            if engine.log_intake.is_live and gate.end_us <= now_us:  # each preview gives the last hours' gates again
                continue
            subject = gate.flow or gate.device_id
            self.opened += subject not in self.ends_us
            self.ends_us[subject] = max(gate.end_us, self.ends_us.get(subject, 0))
        if self.enforcer:
            self.enforcer.apply([gate for gate in gates if gate.end_us > now_us], engine)
        self.ends_us = {subject: end_us for subject, end_us in self.ends_us.items() if end_us > now_us}

    def _events(self, before: dict[int, OpenAlert], engine: Engine) -> list[GateEvent]:
        assert self.enforcer
        lag_us = REPORTS_LAG_US if engine.log_intake.is_live else 0  # the firewall acts now, and not that long ago
        events, now_us = [], engine.present_us + lag_us - engine.clock.offset_us
        for alert_id in before.keys() - self._gated.keys():
            if self.actions.pop(alert_id, None) == ENFORCED:
                alert = engine.book.told(before[alert_id])
                events.append(GateEvent(alert, LIFTED, min(now_us, alert.end_us + lag_us)))
        for alert_id, entry in self._gated.items():
            action = self.enforcer.state_of(entry.device_id, entry.flow)
            if self.actions.get(alert_id) != action:
                self.actions[alert_id] = action
                events.append(GateEvent(engine.book.told(entry), action, now_us))
        return events
