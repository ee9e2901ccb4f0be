"""A log that is read piece by piece, with the same lines, rows and counts as if it were read whole."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.model.reasons import UNREADABLE_FILE
from nosgate.read.delimited import FIELDS_MARK
from nosgate.read.lines import Block, LineCutter
from nosgate.read.name_logs import NameLogs
from nosgate.read.shapes import TRAFFIC_AND_NAMES, TextShape, text_shape
from nosgate.read.tabular import rows_of, text_source
from nosgate.read.tally import Tally
from nosgate.settings.model import Input

_HEADER_START = re.compile(r"#(?<=[\n\0]#)separator")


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
        self._shape: TextShape | None = None
        self._number = len(logs.tally.files)
        logs.tally.files.append(name)

    def read(self, data: bytes) -> Iterator[pa.Table]:
        """The rows that these bytes complete. No bytes mean the end."""
        if not (data or self._cutter):
            return
        self._cutter = self._cutter or LineCutter(data, self._number)
        self._logs.tally.files[self._number] = self.name  # which rotation changes
        for block in _cut_at_headers(self._cutter.cut(data, is_last=not data)):
            yield from self._rows_in(block)

    def _rows_in(self, block: Block) -> Iterator[pa.Table]:
        logs, tally = self._logs, self._logs.tally
        records, skipped, used = tally.records, tally.skipped.total(), 0
        try:
            if self._shape is None or _has_header(block):
                self._shape = None
                self._shape, block = self._shape_of(block)
            for rows in rows_of(text_source(self._shape, [[block]], tally), logs.settings, tally, logs.name_logs):
                used = tally.records - records - (tally.skipped.total() - skipped)
                yield rows
            self.fault = None
        except InputError as error:
            lines = sum(line[:1] not in ("", "#") for line in block.text.split("\n"))
            counted = used + tally.skipped.total() - skipped
            tally.records = records + counted
            tally.lose(UNREADABLE_FILE, max(0, lines - counted))
            if lines and not self.fault:  # else the rest of its header is still to come, or it was said
                self.fault = str(error)
                tally.warn(self.fault)

    def _shape_of(self, block: Block) -> tuple[TextShape, Block]:
        settings, headers = self._logs.settings, self._logs.headers
        try:
            shape, block = text_shape(self.name, block, settings, TRAFFIC_AND_NAMES)
        except InputError:
            if self._kind not in headers or _has_header(block):
                raise
            headed = block._replace(text="\n".join([*headers[self._kind], block.text]))
            known = text_shape(self.name, headed, settings, TRAFFIC_AND_NAMES)[0]
            header = known.header
            if not (header and any(line.count(header.separator) == len(header.names) - 1 for line in block.head())):
                raise
            return known, block
        if shape.header:
            headers[self._kind] = block.head()[: block.header_line - block.first_line + 1]
        return shape, block


def _has_header(block: Block) -> bool:
    return f"\n{FIELDS_MARK}" in f"\n{block.text}"


def _cut_at_headers(block: Block) -> Iterator[Block]:
    """Zeek writes its header again when it starts again, and the columns may then be others."""
    while block.text:
        start = _HEADER_START.search(block.text)
        before, block = block.cut_at(start.start() if start else len(block.text))
        yield before
