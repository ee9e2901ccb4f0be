"""Between Arrow tables and NumPy arrays."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array = NDArray[Any]
# Of packets or of a log, before any has come. `pa.table` would import pandas.
NO_ROWS = pa.Table.from_batches([], pa.schema({"ts_us": pa.int64()}))


class NamedArrays(dict[str, Array]):
    """A part of a saved state whose names are not known beforehand."""


def column(table: pa.Table, name: str, default: float = 0) -> Array:
    """A numeric column, with `default` for nulls or for a column that is absent.

    It is always read-only, since Numba would compile a kernel again for each mix of writable arguments.
    """
    if name not in table.schema.names or (len(table) and table[name].null_count == len(table)):
        values = np.full(len(table), default) if default else np.zeros(len(table), type(default))
    else:
        values = (table[name].fill_null(default) if table[name].null_count else table[name]).to_numpy()
    values.flags.writeable = False
    return values


def is_from_log(rows: pa.Table) -> bool:
    """Whether these rows are flow records, or slices of them. Only those say how many packets they stand for."""
    return "packet_count" in rows.schema.names and rows["packet_count"].null_count < len(rows)


def present(table: pa.Table, name: str) -> Array:
    """The rows in which a sparse column has a value."""
    if name not in table.schema.names or table[name].null_count == len(table):
        return np.empty(0, np.int64)
    return np.flatnonzero(table[name].is_valid().to_numpy())


def scattered(values: pa.Array, rows: Array, length: int) -> pa.Array:
    """A column of `length` rows that holds `values` at `rows`, and null elsewhere."""
    if not len(rows):
        return pa.nulls(length, values.type)
    source = np.full(length, -1, np.int32)
    source[rows] = np.arange(len(rows))
    return values.take(pa.array(source, mask=source < 0))


def with_columns(table: pa.Table, **columns: Any) -> pa.Table:
    return pa.table({name: table[name] for name in table.schema.names} | columns)


def copied(rows: pa.Table) -> pa.Table:
    """A slice that no longer keeps the large arrays alive that it was cut from."""
    return rows.take(np.arange(len(rows)))


def in_time_order(chunk: pa.Table) -> pa.Table:
    ts_us = column(chunk, "ts_us")
    return chunk if np.all(ts_us[1:] >= ts_us[:-1]) else chunk.take(np.argsort(ts_us, kind="stable"))


def json_bytes(plain: Any) -> Array:
    """For a part of a saved state that is no array."""
    return np.frombuffer(json.dumps(plain).encode(), np.uint8)


def compacted(ids: Array) -> tuple[Array, int]:
    """Small indices in the same order as `ids`, and a bound on them."""
    lowest, highest = int(ids.min()), int(ids.max())
    if highest - lowest <= 4 * len(ids) + 1024:
        return ids - lowest, highest - lowest + 1
    distinct, indices = np.unique(ids, return_inverse=True)
    return indices, len(distinct)


def table_bytes(table: pa.Table) -> Array:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def table_in(saved: Array) -> pa.Table:
    """The reverse of `table_bytes`."""
    return pa.ipc.open_stream(saved.tobytes()).read_all()
