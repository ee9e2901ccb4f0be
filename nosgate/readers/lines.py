"""A stream of bytes as blocks of whole lines, whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from typing import NamedTuple

from nosgate.basics.errors import InputError
from nosgate.readers.streams import Stream

MAX_LINE_CHARACTERS = 1 << 22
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


def encoding_of(head: bytes) -> str | None:
    """None if it is no text. The values that matter are ASCII, so any 8-bit encoding can pass as UTF-8."""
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
    controls = sum(byte < 9 or 13 < byte < 27 for byte in sample)
    return "utf-8-sig" if controls <= 0.02 * len(sample) else None


def blocks_of(stream: Stream, encoding: str) -> Iterator[Block]:
    text = io.TextIOWrapper(io.BufferedReader(stream, 1 << 20), encoding, errors="replace")
    number = 1
    while block := text.read(MAX_LINE_CHARACTERS):
        if not block.endswith("\n"):
            block += text.readline(MAX_LINE_CHARACTERS + 1)
        lines = block.removesuffix("\n").split("\n")
        if len(lines[-1]) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{stream.name}, line {number + len(lines) - 1} is longer than the limit of {MAX_LINE_CHARACTERS:,} "
                "characters. A log has one record to a line."
            )
        yield Block(lines, number, not block.endswith("\n"))
        number += len(lines)
