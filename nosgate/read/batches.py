"""Parse small logs that share a header at once, since a call of Polars costs as much as a thousand rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from nosgate.read import lines
from nosgate.read.layouts.base import read_packets
from nosgate.read.layouts.zeek_names import NAME_LAYOUTS
from nosgate.read.name_logs import NameLogs
from nosgate.read.shapes import TRAFFIC_AND_NAMES, TextShape
from nosgate.read.streams import Stream
from nosgate.read.tabular import open_table, rows_of, text_source
from nosgate.read.tally import Tally
from nosgate.settings.model import Input

_TRAFFIC = "traffic"


@dataclass
class _Batch:
    shape: TextShape
    blocks: list[lines.Block] = field(default_factory=list)
    characters: int = 0


class Batches:
    """One waits for traffic and one for each log of names, so the rows of each keep the order of their files."""

    def __init__(self, settings: Input, tally: Tally, name_logs: NameLogs) -> None:
        self._settings, self._tally, self._name_logs = settings, tally, name_logs
        self._waiting: dict[str, _Batch] = {}

    def read(self, stream: Stream) -> Iterator[pa.Table]:
        """Its rows may come later. Flow records say which file they are from, and packets never wait."""
        shape, _, whole = source = open_table(stream, self._settings, self._tally, TRAFFIC_AND_NAMES)
        kind = shape.layout.name if shape.layout in NAME_LAYOUTS else _TRAFFIC
        if kind != _TRAFFIC:
            self._name_logs.files.append(stream.name)
        if not (whole and shape.plain_time) or shape.layout.read is read_packets:
            yield from self._parsed(kind)
            yield from rows_of(source, self._settings, self._tally, self._name_logs)
            return
        batch = self._waiting.get(kind)
        if batch and (batch.shape != shape or batch.characters + len(whole.text) > lines.BLOCK_BYTES):
            yield from self._parsed(kind)
        batch = self._waiting.setdefault(kind, _Batch(shape))
        batch.blocks.append(whole)
        batch.characters += len(whole.text)

    def finish(self) -> Iterator[pa.Table]:
        for kind in list(self._waiting):
            yield from self._parsed(kind)

    def _parsed(self, kind: str) -> Iterator[pa.Table]:
        if batch := self._waiting.pop(kind, None):
            source = text_source(batch.shape, [batch.blocks], self._tally)
            yield from rows_of(source, self._settings, self._tally, self._name_logs)
