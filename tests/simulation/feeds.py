"""The four ways in which a recording reaches a site. Each keeps its own count of what it gave."""

import contextlib
import gzip
import os
import signal
from collections import deque
from dataclasses import dataclass
from unittest import mock

from nosgate.live.loop import Loop
from simulation.machine import KILLED
from simulation.traffic import WRONG_CLOCKS

# After a log has grown, `watch` gets a turn after each of these pauses: to read, to judge, and to save.
_TURNS_AFTER_S = (2, 15, 65)
_BAD_INPUT = 2


@dataclass
class Given:
    """How many records the site was given. The two differ only by damaged spots, and by what it may or may not read again."""

    least: int = 0
    most: int = 0

    def add(self, records, perhaps=0):
        self.least += records
        self.most += records + perhaps


class Feed:
    def __init__(self, story, recording, machine, folder):
        self._story, self._recording, self._machine = story, recording, machine
        self._folder = folder / "input"
        self._folder.mkdir()
        self.given = Given()
        self.kills = 0

    def _run(self, *words):
        """Whether it lived to its end."""
        code = self._machine.run(*words)
        if code not in (0, _BAD_INPUT, KILLED):
            raise RuntimeError(f"`nosgate {words[0]}` ended with the exit code {code}.")
        self.kills += code == KILLED
        return code != KILLED

    def _write(self, path, data, mode="wb"):
        with path.open(mode) as file:
            file.write(data)
        for each in (path, path.parent):
            os.utime(each, (self._machine.clock.time(),) * 2)


class Imports(Feed):
    """One import for each piece. It names either the new file or, as an hourly job does, the whole folder."""

    def play(self):
        names_folder, tail, tail_records = self._story.seed // 4 % 2, b"", 0
        for number, piece in enumerate(self._recording.pieces):
            self._machine.clock.reach(piece.written_s[-1] + 1)
            data, records = self._recording.header + tail + piece.body, tail_records + piece.whole_records
            self.given.add(records, piece.most_scraps)
            self._machine.doom(piece.events)
            for copy in ("", "-again")[: 1 + piece.has("repeat")]:
                path = self._folder / f"conn.{number:02}{copy}.{'log' if self._story.is_log else 'pcap'}"
                self._write(path, data)
                tries = 1
                while not self._run("analyze", self._folder if names_folder else path):
                    tries += 1
                # A file that the site knows by its hash is not read again, unless some of it was left out.
                self.given.add(0, (records + piece.most_scraps) * (tries - (not copy)))
            tail, tail_records = piece.tail, piece.tail_records


class _Watched(Feed):
    """Runs `watch` until the recording is used up. `_one_run` yields whenever the loop is to have a turn."""

    def play(self):
        self._waiting = deque(self._recording.pieces)
        is_done = False
        while not is_done:
            waiting_before = len(self._waiting)
            with self._one_source() as source, contextlib.closing(self._one_run()) as script, _taking_turns(script):
                has_lived = self._run("watch", source)
            if has_lived and len(self._waiting) == waiting_before > 0:
                raise RuntimeError("`nosgate watch` does not start.")
            self._after_run(has_lived)
            is_done = has_lived and not self._waiting


@contextlib.contextmanager
def _taking_turns(script):
    """The script runs on before each look that the loop takes at its source."""
    real_run = Loop.run

    def run(loop):
        real_advance = loop.source.advance

        def advance(keeper):
            next(script, None)
            return real_advance(keeper)

        loop.source.advance = advance
        real_run(loop)

    with mock.patch.object(Loop, "run", run):
        yield


class LogFolder(_Watched):
    """Zeek's `conn.log` grows by a piece at a time, mostly stopping within a line, and is rotated now and then."""

    _in_folder = 0  # the most records that a new run may find there
    _rotations, _unwritten = 0, b""

    @contextlib.contextmanager
    def _one_source(self):
        yield self._folder

    def _after_run(self, has_lived):
        if self._waiting or not has_lived:
            self.given.add(0, self._in_folder)

    def _turns(self):
        for pause_s in _TURNS_AFTER_S:
            self._machine.clock.reach(self._machine.clock.story_s + pause_s)
            yield

    def _one_run(self):
        log = self._folder / "conn.log"
        yield from self._turns()
        while self._waiting:
            piece = self._waiting.popleft()
            self._machine.clock.reach(piece.written_s[-1])
            ends_file = piece.has("cut file", "overlap", "repeat") or len(piece.body) % 3 == 0
            is_last_write = ends_file or piece.has("emptied log") or not self._waiting
            text = (b"" if log.exists() else self._recording.header) + self._unwritten + piece.body
            written = len(text) - (0 if is_last_write else len(text) % 50)
            self._write(log, text[:written], "ab")
            self._unwritten = text[written:]
            if self._story.all_of(*WRONG_CLOCKS):  # by which an old file may look new, and be read again
                self.given.add(0, self._in_folder)
            self._give(piece.whole_records, piece.most_scraps)
            if ends_file:
                self._rotate(log, piece)
            self._machine.doom(piece.events)
            yield from self._turns()
            if self._machine.is_doomed:
                self._machine.kill()
            if piece.has("emptied log") and log.exists():
                self._write(log, b"")  # Zeek does not notice, and so writes no new header
            if piece.has("restart"):
                break
        signal.raise_signal(signal.SIGTERM)

    def _give(self, records, perhaps):
        self.given.add(records, perhaps)
        self._in_folder += records + perhaps

    def _rotate(self, log, piece):
        self._rotations += 1
        old = log.rename(log.with_name(f"conn.{self._rotations:02}.log"))
        if piece.has("repeat"):
            self._write(old.with_suffix(".log.gz"), gzip.compress(text := old.read_bytes(), 1))
            self._give(0, text.count(b"\n") + piece.most_scraps)
        self._write(log, self._recording.header + piece.tail)
        self._give(piece.tail_records, 0)


class Pipe(_Watched):
    """A capture flows through a FIFO. It ends at a damaged spot, and a new one is begun for the next run of `watch`."""

    _pipe = None
    _tail, _tail_records = b"", 0

    @contextlib.contextmanager
    def _one_source(self):
        path = self._folder / "fifo"
        os.mkfifo(path)
        self._sent, self._least_before = [], self.given.least
        # Open for reading too, so that this does not wait for `watch`.
        with os.fdopen(os.open(path, os.O_RDWR | os.O_NONBLOCK), "wb", 0) as self._pipe:
            yield path
        path.unlink()

    def _after_run(self, has_lived):
        """What a killed `watch` had not saved is gone, so all of that run is given again, as the manual advises."""
        if not has_lived:
            self.given.least = self._least_before
            for piece in reversed(self._sent):
                piece.events = [event for event in piece.events if not event.kind.startswith("kill")]
                self._waiting.appendleft(piece)

    def _one_run(self):
        clock, is_stopped = self._machine.clock, False
        yield from self._send(self._recording.header + self._tail, [clock.story_s])
        self.given.add(self._tail_records)
        while self._waiting:
            self._sent.append(piece := self._waiting.popleft())
            clock.reach(piece.written_s[0] - 0.01)
            yield  # the silence before it
            self._machine.doom(piece.events)
            self.given.add(piece.whole_records, piece.most_scraps)
            yield from self._send(piece.body, piece.written_s)
            if self._machine.is_doomed:
                self._machine.kill()
            self._tail, self._tail_records = piece.tail, piece.tail_records
            if piece.has("repeat") and not piece.most_scraps:
                self._tail, self._tail_records = piece.body, piece.whole_records
            if piece.has("NULs", "cut file", "overlap", "repeat", "restart"):
                is_stopped = piece.has("restart") and self._waiting
                break
        if is_stopped:
            signal.raise_signal(signal.SIGTERM)
        else:
            self._pipe.close()

    def _send(self, data, written_s):
        """As much at a time as the pipe holds. The machine's clock keeps up with the last packet of each write."""
        sent = 0
        while sent < len(data):
            sent += self._pipe.write(memoryview(data)[sent:]) or 0
            self._machine.clock.reach(written_s[max(0, sent * len(written_s) // len(data) - 1)])
            yield


FEEDS = {"log imports": Imports, "capture imports": Imports, "log folder": LogFolder, "pipe": Pipe}
