"""Bytes as blocks of whole lines, and blocks as a column of lines. A bad spot costs only the lines that it touches."""

import codecs
import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from nosgate.basics.text import BYTE_ORDER_MARK, encoding_of
from nosgate.model.reasons import OVERWRITTEN, TOO_LONG
from nosgate.read.origin import FILE, PLACE, Origin
from nosgate.read.streams import Stream
from nosgate.read.tally import Tally

LINE = pl.col("line")
MAX_LINE_BYTES = 1 << 22
BLOCK_BYTES = 1 << 22  # enough for Polars' cost for each call not to matter
HEADER_LINES = 200
_SAMPLE_BYTES = 1 << 14  # of a file's start, which show its encoding
_MOST_CELL_CHARACTERS = 1 << 12  # a quote that stays open for longer is a stray one
# A file system leaves NULs where a power cut kept it from writing. Fewer than these are just a bad character.
_HOLE = "\0" * 8


class Block(NamedTuple):
    text: str  # only a file's last line may lack its line end
    file_number: int
    first_line: int = 1
    header_line: int = 0  # the lines up to this one hold no records

    def head(self) -> list[str]:
        """The lines that may be its header."""
        return [line.rpartition(_HOLE)[2] for line in self.text.split("\n", HEADER_LINES)[:HEADER_LINES]]

    def cut_at(self, at: int) -> tuple["Block", "Block"]:
        first_line = self.first_line + self.text.count("\n", 0, at)
        return self._replace(text=self.text[:at]), self._replace(text=self.text[at:], first_line=first_line)


class LineCutter:
    """It is fed bytes in pieces of any size, so it serves whole files and growing ones alike."""

    def __init__(self, start: bytes, file_number: int) -> None:
        # The sample must not end in the middle of a character.
        ends = (end for end in range(_SAMPLE_BYTES, 0, -4) if start[end - 1 : end].isascii())
        decoder = codecs.getincrementaldecoder(encoding_of(start[: next(ends, 0)]))("replace")
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._rest = Block("", file_number)

    def cut(self, data: bytes, is_last: bool) -> Block:
        """The lines that these bytes complete. The last also give a line that has no line end."""
        text = self._rest.text + self._decoder.decode(data, final=is_last).replace(BYTE_ORDER_MARK, "")
        block, rest = self._rest._replace(text=text).cut_at(len(text) if is_last else text.rfind("\n") + 1)
        # Of an unfinished line, only enough is kept to tell what is wrong with it.
        self._rest = rest._replace(text="".join(rest.text.rpartition(_HOLE)[1:])[: len(_HOLE) + MAX_LINE_BYTES + 1])
        return block


def blocks_of(stream: Stream, file_number: int) -> Iterator[Block]:
    cutter, held = LineCutter(stream.head, file_number), Block("", file_number)
    while not stream.is_at_end:
        block = cutter.cut(stream.read(BLOCK_BYTES) or b"", stream.is_at_end)
        text = held.text + block.text
        # A quoted cell may span lines, and must stay in one block.
        quote_at = text.rfind('"', max(0, len(text) - _MOST_CELL_CHARACTERS))
        is_in_cell = quote_at >= 0 and not stream.is_at_end and text.count('"') % 2
        block, held = held._replace(text=text).cut_at(text.rfind("\n", 0, quote_at) + 1 if is_in_cell else len(text))
        if block.text:
            yield block


def lines_of(blocks: Sequence[Block], tally: Tally) -> pl.DataFrame:
    """Those below the header, each with its file, its number and `is_unended`. Damage is counted and taken out."""
    lines = (
        pl.DataFrame(blocks, Block._fields, orient="row")
        .select(pl.col(FILE).cast(pl.Int32), "header_line", "first_line", line=pl.col("text").str.split("\n"))
        .with_columns(stop=pl.col("first_line") + LINE.list.len())
        .with_columns(pl.int_ranges("first_line", "stop").alias(PLACE))
        .explode("line", PLACE)
    )
    if any("\0" in block.text for block in blocks):  # the writer went on after a hole, mostly with a whole record
        tally.records += count_faulty(lines.filter(LINE.str.contains(_HOLE, literal=True)), OVERWRITTEN, tally)
        lines = lines.with_columns(LINE.str.replace(f"^.*{_HOLE}", ""))
    is_too_long = LINE.str.len_bytes() > MAX_LINE_BYTES
    tally.records += count_faulty(lines.filter(is_too_long), TOO_LONG, tally)
    lines = lines.filter(~is_too_long, pl.col(PLACE) > pl.col("header_line"))
    return lines.select(FILE, PLACE, LINE, is_unended=pl.col(PLACE) == pl.col("stop") - 1)


def count_faulty(lines: pl.DataFrame, reason: str, tally: Tally) -> int:
    if len(lines):
        Origin(lines, tally).warn(f"{{file}}, line {lines[PLACE][0]}: {reason}. Such lines are skipped and counted.")
        tally.skip(reason, len(lines))
    return len(lines)
