"""One JSON object to a line."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from nosgate.readers.fields import PLACE
from nosgate.readers.lines import Block
from nosgate.readers.tally import Tally

# Numbers stay text, since a float would round a time.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def parse_object(line: str) -> dict[str, Any] | None:
    """With the members of inner objects as `outer.inner`. None if the line is no JSON object."""
    try:
        record = _DECODER.decode(line.strip(" \t,\ufeff\x1e"))
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict):
        return None
    if type(record.get("_source")) is dict:  # a document as Elasticsearch returns it
        record = record["_source"]
    for key in [key for key, value in record.items() if type(value) is dict]:
        record.update((f"{key}.{inner}", value) for inner, value in record.pop(key).items())
    return record  # type: ignore[no-any-return]


def keys_in(block: Block) -> list[str]:
    """A writer leaves out what is unset, so no single line shows them all."""
    lines = block.lines[:: len(block.lines) // 2000 + 1]
    return list(dict.fromkeys(key for line in lines if "{" in line[:8] for key in parse_object(line) or ()))


def read_objects(
    name: str, blocks: Iterable[Block], keys: Mapping[str, Sequence[str]], tally: Tally
) -> Iterator[pl.DataFrame]:
    """For each role, the value under the first of its keys that has one."""
    for block in blocks:
        numbers, records = [], []
        for number, line in enumerate(block.lines, block.first_line):
            if not line.strip(" \t\0[]") or line.startswith(("```", "#", "//")):
                continue
            tally.records += 1
            if (record := parse_object(line)) is not None:
                numbers.append(number)
                records.append(record)
                continue
            if "not a JSON object" not in tally.skipped:
                tally.warn(f"{name}, line {number} is cut off, or no JSON object. Such lines are skipped and counted.")
            tally.skip("not a JSON object", 1)
        columns = {
            role: pl.coalesce(
                pl.Series([_text(record.get(key)) for record in records], dtype=pl.String) for key in names
            )
            for role, names in keys.items()
        }
        if records:
            yield pl.DataFrame({PLACE: numbers}).with_columns(**columns)


def _text(value: Any) -> str | None:
    if value is None or (type(value) is str and value.isascii()):
        return value
    if type(value) is list:  # as Zeek's own form writes one
        value = ",".join(member for member in value if type(member) is str)
    return str(value).encode(errors="replace").decode()  # JSON may hold half a surrogate pair
