"""A folder in which Zeek writes its logs, followed as they grow and are rotated.

A plain log is followed by its inode, so that renaming it changes nothing. A packed one is read whole. It mostly repeats
what was followed before, and the watcher leaves out the rows that it has had.
"""

import contextlib
import io
import itertools
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.live.sources.base import NAP_S, RecordSource, Source
from nosgate.readers.paths import in_natural_order
from nosgate.readers.streams import Stream, open_stream
from nosgate.readers.tabular import read_tabular
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input

_LOG_NAME = re.compile(r"(conn|dns|ssl|dhcp)[._].*?(?P<packed>\.(gz|bz2|xz|zst))?")
_LOOK_EVERY_S = 1
_MOST_BYTES_AT_ONCE = 16 << 20
_CLOSE_AFTER_S = 300  # a log that has not grown for so long is opened again only if it does
Identity = tuple[int, int]  # a file's device and inode


@dataclass
class _Followed:
    name: str
    offset: int = 0  # after its last whole line that was read
    first_bytes: bytes = b""  # which tell it from a later file with its inode
    header: bytes = b""
    file: BinaryIO | None = None  # kept open, so that its last lines can be read after it is moved away
    grew_at: float = 0


@contextlib.contextmanager
def open_log_folder(folder: Path, settings: Input) -> Iterator[Source]:
    source = _LogFolder(folder, settings)
    try:
        yield source
    finally:
        source.close_files()


class _LogFolder(RecordSource):
    def __init__(self, folder: Path, settings: Input) -> None:
        super().__init__(str(folder))
        self._folder, self._settings = folder, settings
        self._followed: dict[Identity, _Followed] = {}
        self._packed: dict[Path, tuple[int, bool]] = {}  # its size at the last look, and whether it has been read
        self._listed: dict[Path, tuple[int, list[Path], list[Path]]] = {}  # a folder's time, its logs and its folders
        self._looked_at = -float("inf")

    def close_files(self) -> None:
        for log in self._followed.values():
            _close(log)

    def _read(self, settled_us: int, is_last: bool) -> Iterator[pa.Table]:
        if time.monotonic() - self._looked_at < _LOOK_EVERY_S and not is_last:
            time.sleep(NAP_S)
            return
        self._looked_at, found = time.monotonic(), self._look(settled_us)
        present = {(status.st_dev, status.st_ino) for _, status in found}
        for identity in self._followed.keys() - present:
            yield from self._new_lines(gone := self._followed.pop(identity))
            _close(gone)
        self._packed = {path: self._packed[path] for path, _ in found if path in self._packed}
        for path, status in found:
            try:
                is_packed = (name := _LOG_NAME.fullmatch(path.name)) and name["packed"]
                yield from self._whole(path, status) if is_packed else self._grown(path, status)
            except FileNotFoundError:
                continue  # it was moved just now, and is found under its new name
            except OSError as error:
                self.tally.warn(f"Cannot read {path}: {error.strerror}.")

    def _look(self, settled_us: int) -> list[tuple[Path, os.stat_result]]:
        """The logs that may hold something new, the oldest first."""
        found = []
        for path in self._logs_in(self._folder, depth=0):
            with contextlib.suppress(OSError):
                if (status := path.stat()).st_mtime_ns // 1000 >= settled_us:
                    found.append((path, status))
        return sorted(found, key=lambda pair: (int(pair[1].st_mtime), in_natural_order(pair[0])))

    def _logs_in(self, folder: Path, depth: int) -> Iterator[Path]:
        """Zeek keeps each day in a folder of its own, and the growing logs behind a link named `current`."""
        with contextlib.suppress(OSError):
            changed_ns = folder.stat().st_mtime_ns
            is_recent = time.time_ns() - changed_ns < 2e9  # a file system's clock is too coarse to tell
            if is_recent or folder not in self._listed or self._listed[folder][0] != changed_ns:
                members = list(folder.glob("[!.]*"))
                folders = [path for path in members if depth < 2 and path.is_dir()]
                self._listed[folder] = changed_ns, [path for path in members if _LOG_NAME.fullmatch(path.name)], folders
            _, logs, folders = self._listed[folder]
            yield from itertools.chain(logs, *(self._logs_in(each, depth + 1) for each in folders))

    def _whole(self, path: Path, status: os.stat_result) -> Iterator[pa.Table]:
        """Read a packed log once it has stopped growing: its size is unchanged, or it was not written to lately."""
        size, was_read = self._packed.get(path, (None, False))
        is_still = size == status.st_size or time.time() - status.st_mtime > 2 * _LOOK_EVERY_S
        self._packed[path] = status.st_size, is_still
        if is_still and not (was_read and size == status.st_size):
            with self._warning_of_faults(), open_stream(str(path), self.tally) as stream:
                yield from self._rows_in(stream)

    def _grown(self, path: Path, status: os.stat_result) -> Iterator[pa.Table]:
        log = self._followed.setdefault((status.st_dev, status.st_ino), _Followed(str(path)))
        if log.file is None and status.st_size == log.offset and log.name == str(path):
            return
        log.name, log.file = str(path), log.file or path.open("rb", 0)
        if status.st_size < log.offset or os.pread(log.file.fileno(), len(log.first_bytes), 0) != log.first_bytes:
            log.offset, log.header, log.first_bytes = 0, b"", b""  # it was emptied in place, or is another file
        yield from self._new_lines(log)
        if time.monotonic() - log.grew_at > _CLOSE_AFTER_S or time.time() - status.st_mtime > _CLOSE_AFTER_S:
            _close(log)

    def _new_lines(self, log: _Followed) -> Iterator[pa.Table]:
        while log.file and (text := os.pread(log.file.fileno(), _MOST_BYTES_AT_ONCE, log.offset)):
            whole = text[: text.rfind(b"\n") + 1] or text * (len(text) == _MOST_BYTES_AT_ONCE)
            if not whole:  # the rest of its last line is still to come
                return
            log.first_bytes, log.offset, log.grew_at = (
                log.first_bytes or whole[:1024],
                log.offset + len(whole),
                time.monotonic(),
            )
            text, lines = log.header + whole, whole.splitlines(keepends=True)
            marks = [line for line in lines if line.startswith(b"#")]
            if len(log.header) < _MOST_BYTES_AT_ONCE:
                log.header += b"".join(line for line in marks if not line.startswith(b"#close"))
            if len(marks) < len(lines):
                with self._warning_of_faults():
                    yield from self._rows_in(Stream(io.BytesIO(text), log.name, None, self.tally))

    def _rows_in(self, stream: Stream) -> Iterator[pa.Table]:
        """A warning that names a line would be new each time, so only the first of each kind of fault is told."""
        tally = Tally(skipped=self.tally.skipped, warnings=self.tally.warnings)
        yield from read_tabular(stream, self._settings, tally, self._name_logs)
        self.tally.records += tally.records

    @contextlib.contextmanager
    def _warning_of_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.tally.warn(f"{str(error).partition('. ')[0].removesuffix('.')}. It is passed over.")


def _close(log: _Followed) -> None:
    if log.file:
        log.file.close()
    log.file = None
