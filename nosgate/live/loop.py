"""Read a pipe, drive a watcher, and act on what it decides."""

import contextlib
import fcntl
import io
import logging
import os
import select
import signal
import stat
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from nosgate.basics.clock import SECOND_US, format_time, machine_us
from nosgate.basics.errors import InputError
from nosgate.live.alert_book import Decisions
from nosgate.live.gates import Gates
from nosgate.live.intake import LATENESS_US, LIVE_WITHIN_US, MOST_LATE_US
from nosgate.live.keeper import Keeper
from nosgate.readers.capture import CaptureParser
from nosgate.readers.copied_rows import RECORDED_TWICE, originals, warn_of_copies
from nosgate.readers.handshakes import Handshakes
from nosgate.readers.tally import Tally
from nosgate.response.eve import end_line, eve_line, gate_line

# A step has a fixed cost of about 10 ms, and takes memory mostly for new flows. So it is larger while those are few.
_BATCH_PACKETS, _LARGE_BATCH_PACKETS, _FEW_FLOWS = 60_000, 130_000, 5000
_PIPE_BYTES = 1 << 20
_NAP_S = 0.1  # after a short read, so that a slow link costs a few wake-ups a second and not one for each packet
_PAUSED_AFTER_S = 1.5
_SAVE_EVERY_S = 60
_REPORT_EVERY_S = 1
log = logging.getLogger("nosgate")


@contextlib.contextmanager
def open_pipe(name: str) -> Iterator[io.FileIO]:
    try:
        # Without O_NONBLOCK, opening a FIFO would wait for its writer and be deaf to signals meanwhile.
        descriptor = os.dup(0) if name == "-" else os.open(name, os.O_RDONLY | os.O_NONBLOCK)
        pipe = io.FileIO(descriptor)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    with pipe:
        if pipe.isatty():
            raise InputError(
                "`watch -` reads a capture from a pipe: tcpdump --immediate-mode -U -w - -i br-lan | nosgate watch -"
            )
        if stat.S_ISFIFO(os.fstat(descriptor).st_mode) and hasattr(fcntl, "F_SETPIPE_SZ"):
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        yield pipe


@dataclass
class Loop:
    keeper: Keeper
    name: str
    gates: Gates = field(default_factory=Gates)
    write_line: Callable[[str], None] = lambda line: print(line, flush=True)
    report: Callable[["Loop"], None] = lambda loop: None
    tally: Tally = field(default_factory=Tally)
    alerts: Counter[str] = field(default_factory=Counter)
    unmuted_alerts: int = 0

    def __post_init__(self) -> None:
        self.watcher = self.keeper.watcher
        self.watcher.intake.resume()
        self._is_stopping = self._is_live = self._was_previewed = self._is_trickle = False
        self._warned, self._batch_packets = 0, _BATCH_PACKETS
        self._read_at = self._saved_at = self._reported_at = time.monotonic()
        self._newest_us, self._tenths_told, self._late_before = 0, -1, self.watcher.intake.late

    def run(self, pipe: io.FileIO) -> None:
        """Until the input ends, or SIGTERM or Ctrl-C. The state is saved then, and when the output is closed."""
        parser = CaptureParser(self.name, self.tally, Handshakes())
        handlers = {number: signal.signal(number, self._stop) for number in (signal.SIGTERM, signal.SIGINT)}
        try:
            self._act(self.keeper.attend())
            while not self._is_stopping and self._read(pipe, parser):
                self._step()
                self._look_after()
            if self._is_stopping:
                self._read(pipe, parser)  # what the pipe already holds would be lost
            else:
                parser.finish()
            self._act(self.watcher.step())
            if not self._is_stopping:
                self._act(self.keeper.preview())
        except BrokenPipeError:
            self.keeper.save()
            raise
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        self.keeper.save()
        if parser.is_damaged:
            raise InputError(self.tally.warnings[-1])
        self._tell_progress()

    @property
    def has_ended(self) -> bool:
        """Whether it was the input that ended the run, and not a signal."""
        return not self._is_stopping

    def _step(self) -> None:
        flows_before = self.watcher.tracker.next_flow
        self._act(self.watcher.step(self._silent_until_us(), machine_us()))
        are_few = 0 < self.watcher.tracker.next_flow - flows_before < _FEW_FLOWS
        self._batch_packets = _LARGE_BATCH_PACKETS if are_few else _BATCH_PACKETS

    def _stop(self, *_signal: object) -> None:
        self._is_stopping = True

    def _read(self, pipe: io.FileIO, parser: CaptureParser) -> bool:
        """Drain the pipe, up to one batch. False at its end."""
        before, frames, total, wait_s = self.tally.packets, self.tally.records, 0, _NAP_S
        while self.tally.records - frames < self._batch_packets and select.select([pipe], [], [], wait_s)[0]:
            count = pipe.readinto(parser.space())
            if count == 0 or parser.is_damaged:
                return False
            for packets in parser.parse(count or 0):
                self.tally.packets += len(packets)
                self._newest_us = packets["ts_us"][-1].as_py()
                self._is_live = abs(time.time() * SECOND_US - self._newest_us) < LIVE_WITHIN_US
                self.watcher.intake.add(originals(packets, self.tally), self.keeper.is_a_site and not self._is_live)
            total += count or 0
            wait_s = 0.002 if total > _PIPE_BYTES // 4 else 0
            if total > 64 * _PIPE_BYTES:
                break
        if self.tally.packets > before:
            self._read_at, self._was_previewed = time.monotonic(), False
        self._is_trickle = 0 < total < _PIPE_BYTES // 32
        return True

    def _silent_until_us(self) -> int | None:
        """On a live link, time passes without packets too."""
        silence_us = int((time.monotonic() - self._read_at) * SECOND_US)
        # Late packets show that the capture holds some back, as tcpdump does without --immediate-mode.
        allowance_us = MOST_LATE_US if self.watcher.intake.late > self._late_before else LATENESS_US
        return (
            self._newest_us + silence_us - allowance_us
            if self._is_live and silence_us > 2 * _NAP_S * SECOND_US
            else None
        )

    def _act(self, decisions: Decisions) -> None:
        events = self.gates.follow(decisions, self.watcher)
        self.keeper.record(decisions, events)
        for alert in decisions.alerts:
            self.alerts[alert["kind"]] += 1
            self.unmuted_alerts += not alert["is_muted"]
            self.write_line(eve_line(self.keeper.annotated(alert)))
        for alert, action, at_us in events:
            self.write_line(gate_line(self.keeper.annotated(alert), action, at_us))
        for alert in decisions.ended:
            self.write_line(end_line(self.keeper.annotated(alert)))

    def _look_after(self) -> None:
        now = time.monotonic()
        if (
            self.tally.packets
            and not self._is_live
            and not self._was_previewed
            and now - self._read_at > _PAUSED_AFTER_S
        ):
            # A recording that pauses may go on with the next microsecond, so its windows must not really close.
            self._was_previewed = True
            self._act(self.keeper.preview())
        if now - self._saved_at > _SAVE_EVERY_S:
            self._saved_at = now
            self.keeper.try_to_save()
        if now - self._reported_at > _REPORT_EVERY_S:
            self._reported_at = now
            self._act(self.keeper.attend())
            self.report(self)
        self._tell_progress()
        if self._is_trickle:
            time.sleep(_NAP_S)

    def _tell_progress(self) -> None:
        tenths = int(10 * self.watcher.burn_in_done)
        if self.watcher.window > 0 and tenths > self._tenths_told:
            self._tenths_told = tenths
            until = format_time(max(0, self.watcher.traffic_us(self.watcher.driver.burn_in_end)))
            log.info(
                "Burn-in is over."
                if tenths == 10
                else f"Learning what is normal: {10 * tenths}% done, until {until} UTC."
            )
        if self.watcher.intake.late > self._late_before:
            self.tally.warn(
                f"Some packets came more than {LATENESS_US / SECOND_US} s late. Give tcpdump --immediate-mode -U, and "
                "check the clock. Those over 2 s late are dropped."
            )
        if self.tally.skipped[RECORDED_TWICE]:
            warn_of_copies(self.tally, "some")
        for warning in self.tally.warnings[self._warned :]:
            log.warning("warning: %s", warning)
        self._warned = len(self.tally.warnings)
