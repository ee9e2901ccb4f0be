"""Text with a header and separators: CSV, TSV and Zeek's own form."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import polars as pl

from nosgate.basics.errors import InputError
from nosgate.readers.fields import PLACE
from nosgate.readers.lines import Block
from nosgate.readers.tally import Tally

HEADER_LINES = 200
FIELDS_MARK = "#fields"  # how Zeek's header begins
_MAX_CELL_LINES = 20
_SEPARATORS = "\t,;| "
_IOT23_SEPARATOR = "   "
# Blank rows, comments, code fences, and nfdump's trailer
_NO_RECORD = (
    r"""^[\s,;|"\x00\x1a]*$|^"?#(\W|$|[a-z_]{4,}\b)|^```|^Summary\W*$|^No matching flows|^flows,bytes,packets,"""
)


@dataclass(frozen=True)
class Header:
    names: list[str]
    separator: str
    line: int
    has_packed_labels: bool = False
    unset: str = "-"
    is_zeeks_own: bool = False  # which has no empty cells


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def candidate_headers(block: Block) -> Iterator[Header]:
    """Every way to read each of the first lines as the header."""
    separators, unset = _SEPARATORS, "-"
    for number, line in enumerate(block.lines[:HEADER_LINES], block.first_line):
        if declared := re.match(r"#separator (?:\\x([0-9a-fA-F]{2})|(\S))", line):
            separators = (declared[2] or chr(int(declared[1], 16))).strip('"\r\n\0') + _SEPARATORS
        if declared := re.match(r"#unset_field.([^\t,;]+)", line):
            unset = declared[1]
        for separator in (separator for separator in dict.fromkeys(separators) if separator in line[:65_536]):
            is_packed = separator != " " and bool(re.search(r"tunnel_parents {3}label", line, re.IGNORECASE))
            names = _cells(
                line[:65_536].replace(_IOT23_SEPARATOR, separator) if is_packed else line[:65_536], separator
            )
            names = [name.strip() for name in names]
            is_zeeks_own = bool(names) and names[0].lower() == FIELDS_MARK
            yield Header(names[is_zeeks_own:], separator, number, is_packed, unset, is_zeeks_own)


def read_rows(
    name: str, blocks: Iterable[Block], header: Header, places: Mapping[str, int], tally: Tally
) -> Iterator[pl.DataFrame]:
    """The columns at `places`, as text. Rows whose cells cannot be told apart are counted and left out."""
    key_place = next(iter(places.values()))
    for block in _with_quotes_closed(blocks):
        lines = pl.DataFrame({"line": block.lines}, {"line": pl.String}).with_row_index(PLACE, block.first_line)
        lines = lines.filter(pl.col(PLACE) > header.line)
        _require_same_columns(name, lines, header)
        if header.has_packed_labels:
            lines = lines.with_columns(pl.col("line").str.replace_all(_IOT23_SEPARATOR, header.separator, literal=True))
        is_summary = pl.col("line").shift().str.starts_with("flows,bytes,packets,").fill_null(False)
        rows = _split(
            lines.filter(~pl.col("line").str.contains(_NO_RECORD) & ~is_summary), header.separator, len(header.names)
        )
        cells, width = pl.col("cells"), len(header.names)
        is_repeated_header = (
            cells.list.get(key_place, null_on_oob=True).str.strip_chars(" \ufeff") == header.names[key_place]
        )
        rows = rows.filter(~is_repeated_header.fill_null(False))
        tally.records += len(rows)

        is_last = (pl.col(PLACE) == block.first_line + len(block.lines) - 1) & block.lacks_last_line_end
        faults = {
            "cut off at the end of the file": is_last & (cells.list.len() < width),
            "more fields than the header has": cells.list.slice(width).list.join("").str.strip_chars() != "",
            "fewer fields than the header has": cells.list.len() < _least_cells(header, max(places.values())),
        }
        for reason, is_faulty in faults.items():
            faulty = rows.filter(is_faulty)
            if len(faulty):
                if reason not in tally.skipped:
                    tally.warn(f"{name}, line {faulty[PLACE][0]}: {reason}. Such rows are skipped and counted.")
                tally.skip(reason, len(faulty))
                rows = rows.filter(~is_faulty)
        frame = rows.select(PLACE, **{role: cells.list.get(place, null_on_oob=True) for role, place in places.items()})
        yield frame if header.unset == "-" else frame.with_columns(pl.col(pl.String).replace(header.unset, None))


def _least_cells(header: Header, last_place: int) -> int:
    """A row with fewer was cut short."""
    if header.is_zeeks_own:
        return min(len(header.names), last_place + 2)  # only the next cell shows that the last one in use is whole
    return 0 if header.separator == "\t" else last_place + 1  # an editor may trim empty cells from a row of tabs


def _require_same_columns(name: str, lines: pl.DataFrame, header: Header) -> None:
    for number, line in lines.filter(pl.col("line").str.starts_with(FIELDS_MARK)).iter_rows():
        if not any(other.names == header.names for other in candidate_headers(Block([line], number))):
            raise InputError(f"{name} joins logs with different columns at line {number}. Give them as separate files.")


def _split(lines: pl.DataFrame, separator: str, width: int) -> pl.DataFrame:
    line = pl.col("line")
    if separator == " ":
        return lines.select(PLACE, cells=line.str.extract_all(r"\S+"))
    # Without a quote that opens a cell, a plain split is exact, and many times faster.
    if not lines["line"].str.contains(rf'(^|\x{ord(separator):02x}) *"').any():
        return lines.select(PLACE, cells=line.str.split(separator))
    # NFStream writes a quote inside a cell as \" and not as "".
    unescaped = lines["line"].str.replace_all(rf'\\"([^\x{ord(separator):02x}])', '""$1')
    places, texts = lines[PLACE].to_list(), unescaped.to_list()
    numbers, rows, at = [], [], 0
    while at < len(texts):
        numbers.append(places[at])
        text, at = texts[at], at + 1
        # An open quote takes in the next lines, unless they are rows in their own right: then it was a stray one.
        for stop in range(at, min(at + _MAX_CELL_LINES, len(texts))) if text.count('"') % 2 else ():
            if texts[stop].count('"') % 2:
                if min(len(_cells(part, separator)) for part in (text, texts[stop])) < width:
                    text, at = " ".join([text, *texts[at : stop + 1]]), stop + 1
                break
            if texts[stop].count(separator) >= width - 1:
                break
        rows.append(_cells(text, separator))
    return pl.DataFrame({PLACE: numbers, "cells": rows}, {PLACE: pl.UInt32, "cells": pl.List(pl.String)})


def _with_quotes_closed(blocks: Iterable[Block]) -> Iterator[Block]:
    """Move the lines of a quoted cell that a block's end cuts through to the next block."""
    held: Block | None = None
    for block in blocks:
        if held:
            tail = held.lines[-_MAX_CELL_LINES:]
            odd = [at - len(tail) for at, line in enumerate(tail) if line.count('"') % 2]
            cut = len(held.lines) + (odd[-1] if len(odd) % 2 else 0)
            yield Block(held.lines[:cut], held.first_line)
            block = block._replace(lines=held.lines[cut:] + block.lines, first_line=held.first_line + cut)
        held = block
    if held:
        yield held
