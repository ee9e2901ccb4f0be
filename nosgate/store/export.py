"""Write a result as CSV or Parquet."""

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nosgate.basics.errors import InputError
from nosgate.store import database
from nosgate.store.files import replacing

_FORMULA_START = r"^([=+\-@\t\r])"


def require_exportable(path: Path) -> None:
    if path.suffix.lower() not in (".parquet", ".csv") or not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}: name a .parquet or .csv file in a folder that exists.")


def export(table: pa.Table, path: Path) -> None:
    require_exportable(path)
    with replacing(path) as draft:
        if path.suffix.lower() == ".parquet":
            pq.write_table(table, draft, compression="zstd")
            return
        with database.connect() as connection:
            connection.from_arrow(pa.table([_inert(values) for values in table.columns], table.column_names)).to_csv(
                str(draft)
            )


def _inert(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return pc.replace_substring_regex(values, _FORMULA_START, r"'\1")
    return values


def inert_text(text: str) -> str:
    return re.sub(_FORMULA_START, r"'\1", text)
