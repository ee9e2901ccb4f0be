"""A capture that is read from a pipe or a file as it comes."""

import contextlib
import fcntl
import io
import os
import select
import stat
from collections.abc import Iterator

from nosgate.basics.clock import SECOND_US, machine_us
from nosgate.basics.errors import InputError
from nosgate.engine.decisions import Decisions
from nosgate.engine.intake.packets import LIVE_WITHIN_US
from nosgate.live.keeper import Keeper
from nosgate.live.sources.base import NAP_S, Source
from nosgate.live.sources.packets import MOST_BATCH_BYTES, PacketSource
from nosgate.read.paths import cannot_read

_PIPE_BYTES = 1 << 20
_IN_STEP_US = 30 * SECOND_US  # traffic that keeps pace with this machine's clock for so long is live, whatever its date


@contextlib.contextmanager
def open_pipe(name: str) -> Iterator[Source]:
    try:
        # Without O_NONBLOCK, opening a FIFO would wait for its writer and be deaf to signals meanwhile.
        descriptor = os.dup(0) if name == "-" else os.open(name, os.O_RDONLY | os.O_NONBLOCK)
        pipe = io.FileIO(descriptor)
    except OSError as error:
        raise InputError(cannot_read(name, error)) from None
    with pipe:
        if pipe.isatty():
            raise InputError(
                "`watch -` reads a capture from a pipe. To capture on this machine, use `nosgate watch --interface NAME`."
            )
        if stat.S_ISFIFO(os.fstat(descriptor).st_mode) and hasattr(fcntl, "F_SETPIPE_SZ"):
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        yield _Pipe("standard input" if name == "-" else name, pipe)


class _Pipe(PacketSource):
    advice_on_lateness = "Capture with `watch --interface`, or give tcpdump --immediate-mode -U, and check the clock."

    def __init__(self, name: str, pipe: io.FileIO) -> None:
        super().__init__(name)
        self._pipe, self._is_file = pipe, stat.S_ISREG(os.fstat(pipe.fileno()).st_mode)
        self._opened_us = machine_us()
        self._lag_us, self._lag_since_us = 0, self._opened_us  # of the traffic's clock behind this machine's

    def finish(self, keeper: Keeper) -> Iterator[Decisions]:
        is_whole = self.has_ended
        if is_whole:
            self._parser.finish()
        else:
            self._read_batch(keeper)  # what the pipe already holds would be lost
            self.has_ended = False  # a restart may go on with the next packet
        yield self._step(keeper, None, None)
        if is_whole:
            yield keeper.conclude()

    def close(self) -> None:
        if self._parser.is_damaged:
            raise InputError(self.tally.warnings[-1])

    def _read(self, keeper: Keeper, until_records: int) -> int:
        total, wait_s = 0, NAP_S
        while (
            self.tally.records < until_records
            and total <= MOST_BATCH_BYTES
            and select.select([self._pipe], [], [], wait_s)[0]
        ):
            count = self._pipe.readinto(self._parser.space())
            if count == 0 or self._parser.is_damaged:
                self.has_ended = True
                break
            self._parse(keeper, count or 0)
            total += count or 0
            wait_s = 0.002 if total > _PIPE_BYTES // 4 else 0
        return total

    def _note_time(self, ts_us: int) -> None:
        """A pipe that was live stays so, also if nosgate falls behind it or a stray time comes."""
        now_us = machine_us()
        self._is_current = abs(now_us - ts_us) < LIVE_WITHIN_US
        if abs(now_us - ts_us - self._lag_us) >= LIVE_WITHIN_US:
            self._lag_us, self._lag_since_us = now_us - ts_us, now_us
        is_of_this_run = self._opened_us - LIVE_WITHIN_US < ts_us < now_us + LIVE_WITHIN_US
        self.is_live |= not self._is_file and (is_of_this_run or now_us - self._lag_since_us > _IN_STEP_US)
