"""Bytes as blocks of whole lines, whatever their encoding and line ends. A bad spot costs only the lines that it touches."""

import codecs
import io
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nosgate.basics.reasons import OVERWRITTEN, TOO_LONG
from nosgate.readers.streams import Stream
from nosgate.readers.tally import Tally

MAX_LINE_CHARACTERS = 1 << 22
# A file system leaves NULs where a power cut kept it from writing. Fewer than these are just a bad character.
_HOLE = "\0" * 8
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Block(NamedTuple):
    lines: list[str]
    first_line: int
    lacks_last_line_end: bool = False
    damage: tuple[tuple[int, str], ...] = ()  # the number of each line that was taken out, and why


def encoding_of(head: bytes) -> str:
    """The values that matter are ASCII, so any 8-bit encoding can pass as UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:4096]
    for encoding, high_bytes, low_bytes in (
        ("utf-16-le", sample[1::2], sample[::2]),
        ("utf-16-be", sample[::2], sample[1::2]),
    ):
        if high_bytes.count(0) > 0.9 * len(high_bytes) and not low_bytes.count(0):
            return encoding
    return "utf-8-sig"


class LineCutter:
    """It is fed bytes in pieces of any size, so it serves whole files and growing ones alike."""

    def __init__(self, encoding: str) -> None:
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
        self._rest, self._number = "", 1

    def cut(self, data: bytes, is_last: bool) -> Block:
        """The lines that these bytes complete. The last also give a line that has no line end."""
        text = self._rest + self._decoder.decode(data, final=is_last)
        *lines, rest = text.split("\n")
        lacks_last_line_end = bool(rest) and is_last
        if lacks_last_line_end:
            lines, rest = [*lines, rest], ""
        # Of an unfinished line, only enough is kept to tell what is wrong with it.
        self._rest = "".join(rest.rpartition(_HOLE)[1:])[: len(_HOLE) + MAX_LINE_CHARACTERS + 1]
        first_line, self._number = self._number, self._number + len(lines)
        damage = []
        if "\0" in text or len(text) > MAX_LINE_CHARACTERS:
            for at, line in enumerate(lines):
                if _HOLE in line:  # the writer went on after it, mostly with a whole record
                    damage.append((first_line + at, OVERWRITTEN))
                    lines[at] = line = line.rpartition(_HOLE)[2]
                if len(line) > MAX_LINE_CHARACTERS:
                    damage.append((first_line + at, TOO_LONG))
                    lines[at] = ""
        return Block(lines, first_line, lacks_last_line_end, tuple(damage))


def blocks_of(stream: Stream) -> Iterator[Block]:
    cutter, is_last = LineCutter(encoding_of(stream.head)), False
    while not is_last:
        data = stream.read(MAX_LINE_CHARACTERS) or b""
        is_last = len(data) < MAX_LINE_CHARACTERS  # a Stream gives less only at its end
        if (block := cutter.cut(data, is_last)).lines:
            yield block


def with_damage_counted(name: str, blocks: Iterable[Block], tally: Tally) -> Iterator[Block]:
    for block in blocks:
        for number, reason in block.damage:
            if reason not in tally.skipped:
                tally.warn(f"{name}, line {number}: {reason}. Such lines are skipped and counted.")
            tally.lose(reason, 1)
        yield block
