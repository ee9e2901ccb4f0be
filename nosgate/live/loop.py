"""Drive an engine from a source, and act on what it decides."""

import logging
import signal
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from nosgate.basics.clock import format_time
from nosgate.enforce.gates import Gates
from nosgate.engine.decisions import Decisions
from nosgate.engine.engine import Engine
from nosgate.live.keeper import Keeper
from nosgate.live.names import leased_name
from nosgate.live.service import ALIVE, READY, STOPPING, tell_systemd
from nosgate.live.sources.base import Source
from nosgate.model.reasons import STRAY_TIME
from nosgate.present.eve import end_line, eve_line, gate_line

_SAVE_EVERY_S = 60
_REPORT_EVERY_S = 1
_SILENT_AFTER_S = 600  # even an idle home sends something within minutes
# If more than this share of so many packets or records belongs to no local device, the source is in the wrong place.
_MOST_UNJUDGED_SHARE, _ENOUGH_TO_TELL = 0.9, 1000
log = logging.getLogger("nosgate")


@dataclass
class Loop:
    keeper: Keeper
    source: Source
    gates: Gates = field(default_factory=Gates)
    write_line: Callable[[str], None] = lambda line: print(line, flush=True)
    report: Callable[["Loop"], None] = lambda loop: None
    reload: Callable[["Loop"], None] = lambda loop: None  # after SIGHUP and a save; it may replace the keeper
    alerts: Counter[str] = field(default_factory=Counter)
    unmuted_alerts: int = 0

    def __post_init__(self) -> None:
        self._is_stopping = self._is_to_reload = False
        self._input_fault: str | None = None
        self._saved_at = self._reported_at = self._beaten_at = time.monotonic()
        self._warned, self._tenths_told = 0, -1

    @property
    def engine(self) -> Engine:
        return self.keeper.engine

    def run(self) -> None:
        """Until the input ends, or SIGTERM or Ctrl-C. The state is saved then, and when the output is closed."""
        self.engine.intake.resume()
        answers = {signal.SIGTERM: self._stop, signal.SIGINT: self._stop, signal.SIGHUP: self._ask_to_reload}
        handlers = {number: signal.signal(number, answer) for number, answer in answers.items()}
        try:
            self._act(self.keeper.attend())
            tell_systemd(READY)
            while not (self._is_stopping or self.source.has_ended):
                self.source.names.follow(self.engine)
                self.keeper.names_fault = self.source.names.fault
                for decisions in self.source.advance(self.keeper):
                    self._act(decisions)
                    self._keep_alive()  # a backlog can take long
                self._look_after()
            tell_systemd(STOPPING)
            for decisions in self.source.finish(self.keeper):
                self._act(decisions)
        except BrokenPipeError:
            self.keeper.save()
            raise
        finally:
            self.source.names.close()
            for number, handler in handlers.items():
                signal.signal(number, handler)
        self.keeper.save()
        self.source.close()
        self._tell_progress()

    def _stop(self, *_signal: object) -> None:
        self._is_stopping = self.keeper.was_told_to_stop = True

    def _ask_to_reload(self, *_signal: object) -> None:
        self._is_to_reload = True

    def _act(self, decisions: Decisions) -> None:
        events = self.gates.follow(decisions, self.engine)
        self.keeper.enforcement_fault = self.gates.enforcer.fault if self.gates.enforcer else None
        self.source.account_for_losses(self.engine)
        self.keeper.record(decisions, events)
        site = self.keeper.site_name
        for alert in decisions.alerts:
            self.alerts[alert.kind] += 1
            self.unmuted_alerts += not alert.is_muted
            named = replace(alert, device_name=leased_name(self.engine, alert))
            self.write_line(eve_line(self.keeper.annotated(named), site))
        for alert, action, at_us in events:
            self.write_line(gate_line(self.keeper.annotated(alert), action, at_us, site))
        for alert in decisions.ended:
            self.write_line(end_line(self.keeper.annotated(alert), site))

    def _keep_alive(self) -> None:
        now = time.monotonic()
        if now - self._saved_at > _SAVE_EVERY_S:
            self._saved_at = now
            self.keeper.try_to_save()
        if now - self._beaten_at > _REPORT_EVERY_S:
            self._beaten_at = now
            tell_systemd(ALIVE)

    def _look_after(self) -> None:
        now = time.monotonic()
        if self.source.has_ended:
            return
        if self._is_to_reload:
            self._is_to_reload = False
            self.reload(self)
        self._keep_alive()
        self._follow_input(is_silent=now - self.source.heard_at > _SILENT_AFTER_S)
        if now - self._reported_at > _REPORT_EVERY_S:
            self._reported_at = now
            self._act(self.keeper.attend())
            self.report(self)
        self._tell_progress()

    def _follow_input(self, is_silent: bool) -> None:
        silence = f"Nothing has come from {self.source.name} for ten minutes, so nothing is being judged."
        fault = self.source.fault or (f"{silence} Check what feeds it." if is_silent else None)
        if fault and fault != self._input_fault and fault not in self.source.tally.warnings:
            log.warning("warning: %s", fault)
        elif self._input_fault and not fault:
            log.info("Traffic is coming again.")
        self._input_fault = self.keeper.input_fault = fault

    def _tell_progress(self) -> None:
        engine, tally = self.engine, self.source.tally
        if (learning := engine.learning) and (tenths := int(10 * learning.done)) > self._tenths_told:
            self._tenths_told = tenths
            until = format_time(max(0, learning.until_us))
            log.info(
                "Burn-in is over."
                if tenths == 10
                else f"Learning what is normal: {10 * tenths}% done, until {until} UTC."
            )
        if engine.census.ownerless_rows > max(_ENOUGH_TO_TELL, _MOST_UNJUDGED_SHARE * engine.census.rows):
            tally.warn(
                "Nearly all of the traffic belongs to no local device, so it is not judged. Take it from the LAN side of "
                "the router, before NAT, or name your addresses with network.local."
            )
        if STRAY_TIME in engine.account.counts:
            tally.warn(
                "Some of the traffic is dated far from the rest, and is left out. Check the clock that dates it."
            )
        for warning in tally.warnings[self._warned :]:
            log.warning("warning: %s", warning)
        self._warned = len(tally.warnings)
