"""One JSON object to a line. DuckDB gives the values, since Polars refuses a whole block for one bad line."""

import contextlib
import functools
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from nosgate.read.lines import LINE, Block, count_faulty
from nosgate.read.origin import FILE, PLACE
from nosgate.read.tally import Tally

if TYPE_CHECKING:
    import duckdb

_PADDING = " \t,\x1e"  # around the members of an array, or of a JSON text sequence
_NO_RECORD = r"^([ \t\x00\[\]]*$|```|#|//)"
_DOCUMENT = "_source"  # under which Elasticsearch returns one
_SAMPLED_LINES = 2000


def values_in(block: Block) -> dict[str, Any]:
    """A value for each key, with inner ones as `outer.inner`. A writer leaves out what is unset, so no line has all."""
    lines = block.text.split("\n")
    values: dict[str, Any] = {}
    for line in (line for line in lines[:: len(lines) // _SAMPLED_LINES + 1] if "{" in line[:8]):
        with contextlib.suppress(ValueError, RecursionError, AttributeError):
            record = json.loads(line.strip(_PADDING))
            for key, value in record.get(_DOCUMENT, record).items():
                if type(value) is dict:
                    values.update((f"{key}.{inner}", each) for inner, each in value.items())
                else:
                    values[key] = value
    return values


def read_objects(lines: pl.DataFrame, keys: Mapping[str, Sequence[str]], tally: Tally) -> pl.DataFrame:
    """For each role, the value under the first of its keys that has one, as text."""
    lines = lines.filter(~LINE.str.contains(_NO_RECORD)).with_columns(LINE.str.strip_chars(_PADDING))
    tally.records += len(lines)
    roots = ["", f"/{_DOCUMENT}"][: 1 + lines["line"].str.contains(f'"{_DOCUMENT}"', literal=True).any()]
    pointers = {role: [root + each for root in roots for each in _pointers(names)] for role, names in keys.items()}
    wanted = [pointer for each in pointers.values() for pointer in each]
    with _connection().cursor() as cursor:
        cursor.register("lines", lines.select(LINE).to_arrow())
        query = "SELECT CASE WHEN line ^@ '{' THEN try(json_extract_string(line, $wanted)) END AS found FROM lines"
        rows = lines.hstack(pl.DataFrame(cursor.execute(query, {"wanted": wanted}).to_arrow_reader().read_all()))
    found = pl.col("found")
    count_faulty(rows.filter(found.is_null()), "not a JSON object", tally)
    values = {role: pl.coalesce(found.list.get(wanted.index(one)) for one in each) for role, each in pointers.items()}
    rows = rows.filter(found.is_not_null()).select(FILE, PLACE, **values)
    # A list of texts becomes one text, as Zeek's own form writes it.
    lists = [role for role in keys if rows[role].str.starts_with('["').any()]
    return rows.with_columns(pl.col(lists).str.replace_all(r'^\["|"\]$|^\[\]$', "").str.replace_all('","', ","))


def _pointers(keys: Sequence[str]) -> list[str]:
    """A dot may be part of a key, or lead into an inner object."""
    escaped = (key.replace("~", "~0").replace("/", "~1") for key in keys)
    return list(dict.fromkeys(f"/{each}" for key in escaped for each in (key, key.replace(".", "/", 1))))


@functools.cache
def _connection() -> "duckdb.DuckDBPyConnection":
    from nosgate.store import database  # here, to save `watch` its memory unless it reads JSON

    return database.connect()
