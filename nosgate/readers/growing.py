"""A log that is read piece by piece, with the same lines, rows and counts as if it were read whole."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.basics.reasons import UNREADABLE_FILE
from nosgate.readers.delimited import FIELDS_MARK
from nosgate.readers.lines import Block, LineCutter, encoding_of
from nosgate.readers.name_logs import NameLogs
from nosgate.readers.tabular import TRAFFIC_AND_NAMES, Shape, rows_of, shape_of
from nosgate.readers.tally import Tally
from nosgate.settings.model import Input

_HEADER_START = "#separator"


@dataclass
class Logs:
    """What the logs of one folder share."""

    settings: Input
    tally: Tally
    name_logs: NameLogs
    # The lines of the latest header, by kind of log. One that was emptied in place goes on without, and so do its copies.
    headers: dict[str, list[str]]


class GrowingLog:
    def __init__(self, name: str, kind: str, logs: Logs) -> None:
        self.name, self._kind, self._logs = name, kind, logs
        self.fault: str | None = None  # why its latest lines could not be read at all
        self._cutter: LineCutter | None = None
        self._shape: Shape | None = None

    def read(self, data: bytes) -> Iterator[pa.Table]:
        """The rows that these bytes complete. No bytes mean the end."""
        if not (data or self._cutter):
            return
        self._cutter = self._cutter or LineCutter(encoding_of(data))
        for block in _cut_at_headers(self._cutter.cut(data, is_last=not data)):
            yield from self._rows_in(block)

    def _rows_in(self, block: Block) -> Iterator[pa.Table]:
        logs, tally = self._logs, self._logs.tally
        records, skipped, used = tally.records, tally.skipped.total(), 0
        try:
            if self._shape is None or any(map(_is_header, block.lines)):
                self._shape = None
                self._shape = self._shape_of(block)
            source = self._shape.source(self.name, [block], tally)
            for rows in rows_of(source, self.name, logs.settings, tally, logs.name_logs):
                used = tally.records - records - (tally.skipped.total() - skipped)
                yield rows
            self.fault = None
        except InputError as error:
            lines = len(block.damage) + sum(bool(line) and not line.startswith("#") for line in block.lines)
            counted = used + tally.skipped.total() - skipped
            tally.records = records + counted
            tally.lose(UNREADABLE_FILE, max(0, lines - counted))
            if lines and not self.fault:  # else the rest of its header is still to come, or it was said
                self.fault = str(error)
                tally.warn(self.fault)

    def _shape_of(self, block: Block) -> Shape:
        settings, headers = self._logs.settings, self._logs.headers
        try:
            shape = shape_of(self.name, block, settings, TRAFFIC_AND_NAMES)
        except InputError:
            if self._kind not in headers or any(map(_is_header, block.lines)):
                raise
            known = shape_of(self.name, Block([*headers[self._kind], *block.lines], 1), settings, TRAFFIC_AND_NAMES)
            header = known.header
            if not (header and any(line.count(header.separator) == len(header.names) - 1 for line in block.lines)):
                raise
            return known._replace(header=dataclasses.replace(header, line=0))
        if shape.header:
            headers[self._kind] = block.lines[: shape.header.line - block.first_line + 1]
        return shape


def _is_header(line: str) -> bool:
    return line.startswith(FIELDS_MARK)


def _cut_at_headers(block: Block) -> Iterator[Block]:
    """Zeek writes its header again when it starts again, and the columns may then be others."""
    starts = [at for at, line in enumerate(block.lines) if line.startswith(_HEADER_START)]
    for start, stop in itertools.pairwise(sorted({0, *starts, len(block.lines)})):
        numbers = range(block.first_line + start, block.first_line + stop)
        damage = tuple(each for each in block.damage if each[0] in numbers)
        yield Block(block.lines[start:stop], numbers[0], block.lacks_last_line_end and stop == len(block.lines), damage)
