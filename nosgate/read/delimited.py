"""Text with a header and separators: CSV, TSV and Zeek's own form. Polars' CSV reader gives the cells."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from nosgate.basics.errors import InputError
from nosgate.read.lines import LINE, count_faulty
from nosgate.read.origin import FILE, PLACE
from nosgate.read.tally import Tally

FIELDS_MARK = "#fields"  # how Zeek's header begins
_SEPARATORS = "\t,;| "
_IOT23_SEPARATOR = "   "
_MOST_HEADER_CHARACTERS, _MOST_CELL_LINES = 65_536, 20
_STRAY_QUOTE = (
    "\uf8ff"  # a private character, which stands in for a quote that would make Polars run on into the next row
)
_SUMMARY = "flows,bytes,packets,"  # the header of nfdump's trailer
# Blank rows, comments, code fences, and nfdump's trailer
_NO_RECORD = rf"""^(?:[\s,;|"\x00\x1a]*$|"?#(\W|$|[a-z_]{{4,}}(?-u:\b))|```|Summary\W*$|No matching flows|{_SUMMARY})"""


class Header(NamedTuple):
    names: tuple[str, ...]
    separator: str
    has_packed_labels: bool
    unset: str
    is_zeeks_own: bool  # which has no empty cells


def cells_in(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:_MOST_HEADER_CHARACTERS].strip(" ")], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def candidate_headers(lines: Sequence[str]) -> Iterator[tuple[int, Header]]:
    """Every way to read one of these lines as the header, with its place among them."""
    marked = [at for at, line in enumerate(lines) if line.startswith(FIELDS_MARK)]
    unset = next((line[13:].strip("\t,;") for line in lines if line.startswith("#unset_field")), "-")
    for at in marked or range(len(lines)):
        own = "".join(re.findall(r"^#fields([\x01-!#-~])", lines[at]))
        for separator in (separator for separator in dict.fromkeys(own + _SEPARATORS) if separator in lines[at]):
            is_packed = separator != " " and f"tunnel_parents{_IOT23_SEPARATOR}label" in lines[at].lower()
            names = cells_in(lines[at].replace(_IOT23_SEPARATOR, separator) if is_packed else lines[at], separator)
            is_zeeks_own = bool(names) and names[0].lower() == FIELDS_MARK
            yield at, Header(tuple(names[is_zeeks_own:]), separator, is_packed, unset, is_zeeks_own)


def read_rows(lines: pl.DataFrame, header: Header, places: Mapping[str, int], tally: Tally) -> pl.DataFrame:
    """The columns at `places`, as text. Rows whose cells cannot be told apart are counted and left out."""
    separator, width = header.separator, len(header.names)
    _require_same_columns(lines, header, tally)
    if header.has_packed_labels:
        lines = lines.with_columns(LINE.str.replace_all(_IOT23_SEPARATOR, separator, literal=True))
    if separator == " ":
        lines = lines.with_columns(LINE.str.strip_chars().str.replace_all(r"\s+", " "))
    lines = lines.filter(~LINE.str.contains(_NO_RECORD), ~LINE.str.starts_with(_SUMMARY).shift(fill_value=False))
    outline = LINE  # a row without what is quoted, so that each separator in it counts
    if lines["line"].str.contains('"', literal=True).any():
        lines, outline = _with_sound_quotes(lines, separator, width), LINE.str.replace_all('"[^"]*"', "_")
    rows = lines.hstack(_cells(lines["line"], header, places))
    key, key_place = next(iter(places.items()))
    rows = rows.filter(pl.col(key).str.strip_chars(" ").ne_missing(header.names[key_place]))  # a repeated header
    tally.records += len(rows)

    cells = outline.str.count_matches(separator, literal=True) + 1
    filled_cells = (
        outline.str.replace(rf"(\x{ord(separator):02x}|\s)*$", "").str.count_matches(separator, literal=True) + 1
    )
    fault = (
        pl.when(pl.col("is_unended") & (cells < width))
        .then(pl.lit("cut off at the end of the file"))
        .when(filled_cells > width)
        .then(pl.lit("more fields than the header has"))
        .when(cells < _least_cells(header, max(places.values())))
        .then(pl.lit("fewer fields than the header has"))
    )
    faulty = rows.with_row_index().filter(cells != width).with_columns(fault=fault).drop_nulls("fault")
    for (reason,), alike in faulty.group_by("fault", maintain_order=True):
        count_faulty(alike, str(reason), tally)
    return rows.select(FILE, PLACE, *places).filter(~pl.row_index().is_in(faulty["index"].implode()))


def _cells(lines: pl.Series, header: Header, places: Mapping[str, int]) -> pl.DataFrame:
    numbers = header.separator.join(f'"{place}"' for place in range(len(header.names)))
    text = pl.concat([pl.Series([numbers]), lines, pl.Series([""])]).str.join("\n").cast(pl.Binary).item()
    cells = pl.scan_csv(
        text, separator=header.separator, infer_schema=False, null_values=header.unset, truncate_ragged_lines=True
    ).select(**{role: str(place) for role, place in places.items()})
    return (
        cells.select(pl.all().str.replace_all(_STRAY_QUOTE, '"')) if _STRAY_QUOTE.encode() in text else cells
    ).collect()


def _least_cells(header: Header, last_place: int) -> int:
    """A row with fewer was cut short."""
    if header.is_zeeks_own:
        return min(len(header.names), last_place + 2)  # only the next cell shows that the last one in use is whole
    return 0 if header.separator == "\t" else last_place + 1  # an editor may trim empty cells from a row of tabs


def _require_same_columns(lines: pl.DataFrame, header: Header, tally: Tally) -> None:
    for file, number, line in lines.filter(LINE.str.starts_with(FIELDS_MARK)).select(FILE, PLACE, LINE).iter_rows():
        if not any(other.names == header.names for _, other in candidate_headers([line])):
            raise InputError(
                f"{tally.files[file]} joins logs with different columns at line {number}. Give them as separate files."
            )


def _with_sound_quotes(lines: pl.DataFrame, separator: str, width: int) -> pl.DataFrame:
    """One row to a line, whose quotes all close. Polars would refuse the whole block otherwise."""
    mark = rf"\x{ord(separator):02x}"
    # NFStream writes a quote inside a cell as \" and not as "".
    tidied = LINE.str.replace_all(rf'\\"([^{mark}])', '""$1').str.replace_all(rf'{mark} +"', f'{separator}"')
    lines = lines.with_columns(tidied.str.replace_all(rf'" +{mark}', f'"{separator}').str.strip_chars(" "))
    # An open quote takes in the lines up to the one that closes it, unless both are rows in their own right.
    odd = lines.with_row_index().filter(LINE.str.count_matches('"', literal=True) % 2 == 1)
    is_short = LINE.str.count_matches(separator, literal=True) < width - 1
    spans = odd.with_columns(last=pl.col("index").shift(-1)).filter(
        LINE.str.contains(rf'(^|{mark})"([^"]|"")*$') & LINE.shift(-1).str.contains(rf'^([^"]|"")*"({mark}|$)'),
        is_short | is_short.shift(-1),
        pl.col(FILE) == pl.col(FILE).shift(-1),
        pl.col("last") - pl.col("index") <= _MOST_CELL_LINES,
    )
    if len(spans):
        goes_on = spans.select(pl.int_ranges(pl.col("index") + 1, pl.col("last") + 1, dtype=pl.UInt32).explode())
        rows = lines.group_by(row=(~pl.row_index().is_in(goes_on.to_series().implode())).cum_sum(), maintain_order=True)
        lines = rows.agg(pl.first(FILE, PLACE), LINE.str.join(" "), pl.last("is_unended")).drop("row")
    cell = rf'(("[^"]*")+|[^"{mark}]*)'
    is_sound = LINE.str.contains(rf"^{cell}({mark}{cell})*$")
    return lines.with_columns(pl.when(is_sound).then(LINE).otherwise(LINE.str.replace_all('"', _STRAY_QUOTE)))
