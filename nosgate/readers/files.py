"""Tell each file's format by its content, and read several files as one input."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import is_from_log, with_columns
from nosgate.basics.errors import InputError
from nosgate.readers.archives import Archive, is_zip
from nosgate.readers.capture import CaptureParser, capture_format
from nosgate.readers.copies import Copies
from nosgate.readers.exports.collector import Collector
from nosgate.readers.exports.recorded import ExportParser
from nosgate.readers.handshakes import Handshakes
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.paths import InputFile
from nosgate.readers.streams import HEAD_BYTES, NotTraffic, Stream, open_stream
from nosgate.readers.tabular import read_tabular
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input

PASSED_OVER = "Passed over:"  # how the warning about a file of another kind begins
Opener = Callable[[Tally], contextlib.AbstractContextManager[Stream]]


class NoTraffic(InputError):
    """The files could be read, and hold nothing to judge."""


def read_files(
    files: Sequence[InputFile],
    settings: Input,
    tally: Tally,
    name_logs: NameLogs | None = None,
    counts_lost_exports: bool = False,
) -> Iterator[pa.Table]:
    """Chunks in the order of each file, which need not be that of time. Logs of names go into `name_logs`.

    With `counts_lost_exports`, the tally also has the records that a recording of exports should hold and does not.
    """
    reader = _Reader(settings, tally, name_logs or NameLogs(), Copies(has_several_files=len(files) > 1))
    for file in sorted(files, key=_file_start_us) if len(files) > 1 else files:
        with open_stream(file.name, tally) as stream:
            for chunk in reader.read(stream, is_alone=len(files) == 1, may_pass_over=file.is_from_folder):
                tally.note_span(file.name, chunk)
                yield chunk
    if counts_lost_exports:
        reader.collector.count_losses(None)
    tally.warnings += reader.collector.warnings().values()
    if tally.first_us is not None:
        return
    if settings.netflow_port and not tally.warnings:
        tally.warn(f"No flow records were sent to UDP port {settings.netflow_port}. Check input.netflow_port.")
    if reader.name_logs.files and not tally.formats:
        raise NoTraffic(
            f"{reader.name_logs.files[0]} is a Zeek log of names, and holds no traffic to judge. "
            "Give it as a file together with its conn log, or give their folder."
        )
    names = [file.name for file in files]
    skipped = "".join(f"; {count:,} skipped: {reason}" for reason, count in tally.skipped.items())
    raise NoTraffic(
        f"No IP traffic in {', '.join(names[:3])}{', …' if len(names) > 3 else ''} ({tally.records:,} records{skipped}). "
        + " ".join(tally.warnings or ["Check the interface and the filter of the capture."])
    )


class _Reader:
    """What lasts from one file of an input to the next."""

    def __init__(self, settings: Input, tally: Tally, name_logs: NameLogs, copies: Copies) -> None:
        self._settings, self._tally, self.name_logs, self._copies = settings, tally, name_logs, copies
        self._handshakes, self._file_numbers = Handshakes(), itertools.count()
        self.collector = Collector(tally)  # a template in one file describes the records in the next

    def read(self, stream: Stream, is_alone: bool, may_pass_over: bool) -> Iterator[pa.Table]:
        if not stream.head:
            if is_alone:
                raise InputError(f"{stream.name} is empty.")
            self._tally.warn(f"{stream.name} is empty.")  # as the newest of rotated captures may be
            return
        try:
            if stream.path and is_zip(stream):
                yield from self._members(Archive(stream.path, stream.name))
            else:
                yield from self._counted(stream)
        except NotTraffic as error:
            if not may_pass_over:
                raise
            self._tally.warn(f"{PASSED_OVER} {str(error).partition('. ')[0].removesuffix('.')}.")

    def _members(self, archive: Archive) -> Iterator[pa.Table]:
        with contextlib.closing(archive):
            openers = [functools.partial(archive.open, member) for member in archive.members()]
            self._copies.has_several_files |= len(openers) > 1
            for opener in sorted(openers, key=_first_packet_us):
                with opener(self._tally) as stream:
                    yield from self.read(stream, is_alone=len(openers) == 1, may_pass_over=len(openers) > 1)

    def _counted(self, stream: Stream) -> Iterator[pa.Table]:
        tally, file_number = self._tally, next(self._file_numbers)
        for chunk in self._chunks(stream):
            is_log = is_from_log(chunk)
            if tally.first_us is not None and is_log != tally.is_log:
                raise InputError(
                    f"{stream.name} would mix packets and flow records in one input. Give each kind alone."
                )
            tally.is_log = is_log
            tally.add(chunk)
            yield with_columns(chunk, file_number=np.full(len(chunk), file_number, np.int32)) if is_log else chunk

    def _chunks(self, stream: Stream) -> Iterator[pa.Table]:
        kind = capture_format(stream.head)
        if kind is None:
            yield from read_tabular(stream, self._settings, self._tally, self.name_logs)
            return
        if (port := self._settings.netflow_port) is None:
            self._tally.formats.append(kind)
            yield from _parsed(stream, CaptureParser(stream.name, self._tally, self._handshakes, self._copies))
            return
        frames = Tally()
        yield from _parsed(stream, ExportParser(stream.name, frames, self.collector, port))
        self._tally.warnings += frames.warnings


def _parsed(stream: Stream, parser: CaptureParser) -> Iterator[pa.Table]:
    while not parser.is_damaged and (count := stream.readinto(parser.space())):
        yield from parser.parse(count)
    parser.finish()


def _file_start_us(file: InputFile) -> int:
    can_be_read_twice = file.name != "-" and Path(file.name).is_file()
    return _first_packet_us(functools.partial(open_stream, file.name)) if can_be_read_twice else 0


def _first_packet_us(opener: Opener) -> int:
    """Rotated captures are read in time order, whatever their names, so that a handshake may span two."""
    with opener(Tally()) as stream:
        if capture_format(stream.head):
            parser = CaptureParser(stream.name, Tally(), Handshakes())
            for chunk in parser.parse(stream.readinto(parser.space()[:HEAD_BYTES])):
                return int(chunk["ts_us"][0].as_py())
    return 0
