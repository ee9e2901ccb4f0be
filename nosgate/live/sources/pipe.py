"""A capture that is read from a pipe or a file as it comes."""

import contextlib
import fcntl
import io
import os
import select
import stat
import time
from collections.abc import Iterator

from nosgate.basics.clock import SECOND_US, machine_us
from nosgate.basics.errors import InputError
from nosgate.basics.reasons import RECORDED_TWICE
from nosgate.live.alert_book import Decisions
from nosgate.live.intake import LATENESS_US, LIVE_WITHIN_US, MOST_LATE_US
from nosgate.live.keeper import Keeper
from nosgate.live.sources.base import NAP_S, Source
from nosgate.readers.capture import CaptureParser
from nosgate.readers.copied_rows import originals, warn_of_copies
from nosgate.readers.handshakes import Handshakes

# A step has a fixed cost of about 10 ms, and takes memory mostly for new flows. So it is larger while those are few.
_BATCH_PACKETS, _LARGE_BATCH_PACKETS, _FEW_FLOWS = 60_000, 130_000, 5000
_PIPE_BYTES = 1 << 20
_PAUSED_AFTER_S = 1.5


@contextlib.contextmanager
def open_pipe(name: str) -> Iterator[Source]:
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
        yield _Pipe("standard input" if name == "-" else name, pipe)


class _Pipe(Source):
    is_log = False

    def __init__(self, name: str, pipe: io.FileIO) -> None:
        super().__init__(name)
        self._pipe, self._parser = pipe, CaptureParser(name, self.tally, Handshakes())
        self._was_previewed = self._is_trickle = self._has_late_packets = False
        self._newest_us, self._batch_packets = 0, _BATCH_PACKETS

    def advance(self, keeper: Keeper) -> Iterator[Decisions]:
        if self._is_trickle:  # so that a slow link costs a few wake-ups a second, and not one for each packet
            time.sleep(NAP_S)
        self._read(keeper)
        if self.has_ended:
            return
        tracker = keeper.watcher.tracker
        flows_before = tracker.next_flow
        yield self._step(keeper, self._silent_until_us(), machine_us())
        self._batch_packets = (
            _LARGE_BATCH_PACKETS if 0 < tracker.next_flow - flows_before < _FEW_FLOWS else _BATCH_PACKETS
        )
        is_paused = self.tally.packets and not self.is_live and time.monotonic() - self.heard_at > _PAUSED_AFTER_S
        if is_paused and not self._was_previewed:
            # A recording that pauses may go on with the next microsecond, so its windows must not really close.
            self._was_previewed = True
            yield keeper.preview()

    def finish(self, keeper: Keeper) -> Iterator[Decisions]:
        is_whole = self.has_ended
        if is_whole:
            self._parser.finish()
        else:
            self._read(keeper)  # what the pipe already holds would be lost
            self.has_ended = False  # a restart may go on with the next packet
        yield self._step(keeper, None, None)
        if is_whole:
            yield keeper.preview()

    def close(self) -> None:
        if self._parser.is_damaged:
            raise InputError(self.tally.warnings[-1])

    def _step(self, keeper: Keeper, silent_until_us: int | None, now_us: int | None) -> Decisions:
        late_before = keeper.watcher.intake.late
        decisions = keeper.watcher.step(silent_until_us, now_us)
        self._has_late_packets |= keeper.watcher.intake.late > late_before
        if self._has_late_packets and not self._parser.is_damaged:
            self.tally.warn(
                f"Some packets came more than {LATENESS_US / SECOND_US} s late. Give tcpdump --immediate-mode -U, and "
                "check the clock. Those over 2 s late are dropped."
            )
        if self.tally.skipped[RECORDED_TWICE] and not self._parser.is_damaged:
            warn_of_copies(self.tally, "some")
        return decisions

    def _read(self, keeper: Keeper) -> None:
        """Drain the pipe, up to one batch."""
        parser, tally = self._parser, self.tally
        before, frames, total, wait_s = tally.packets, tally.records, 0, NAP_S
        while tally.records - frames < self._batch_packets and select.select([self._pipe], [], [], wait_s)[0]:
            count = self._pipe.readinto(parser.space())
            if count == 0 or parser.is_damaged:
                self.has_ended = True
                return
            for packets in parser.parse(count or 0):
                tally.packets += len(packets)
                self._newest_us = packets["ts_us"][-1].as_py()
                self.is_live = abs(machine_us() - self._newest_us) < LIVE_WITHIN_US
                keeper.watcher.intake.add(originals(packets, tally), self.is_live)
            total += count or 0
            wait_s = 0.002 if total > _PIPE_BYTES // 4 else 0
            if total > 64 * _PIPE_BYTES:
                break
        if tally.packets > before:
            self.heard_at, self._was_previewed = time.monotonic(), False
        self._is_trickle = 0 < total < _PIPE_BYTES // 32

    def _silent_until_us(self) -> int | None:
        """On a live link, time passes without packets too."""
        silence_us = int((time.monotonic() - self.heard_at) * SECOND_US)
        if not self.is_live or silence_us <= 2 * NAP_S * SECOND_US:
            return None
        # Late packets show that the capture holds some back, as tcpdump does without --immediate-mode.
        return self._newest_us + silence_us - (MOST_LATE_US if self._has_late_packets else LATENESS_US)
