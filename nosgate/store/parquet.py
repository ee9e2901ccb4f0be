"""Write a declared table a chunk at a time, and read the same chunks back."""

import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self, TypeVar, get_origin

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nosgate.model.record import Record
from nosgate.tables.schema import Table

VERSION_KEY = "nosgate.format_version"
# A chunk has one value of each of these, so a reader can skip it by its statistics.
_LABELS = ("trace", "detector", "gating")
_RISING = ("ts_us", "packet_id", "window_id", "live_until")
_LABEL_TYPE = pa.dictionary(pa.int8(), pa.string())
_CODED_TYPE = pa.dictionary(pa.int32(), pa.string())
Kept = TypeVar("Kept", bound=Record)


class TableWriter:
    """Each `write` is one row group. It is encoded on another thread while the caller makes the next."""

    def __init__(self, path: Path, table: Table, coded: Sequence[str] = ()) -> None:
        """The text columns in `coded` come as dictionaries, which is much faster. They are read back as plain text."""
        self._table = table
        types = dict.fromkeys(_LABELS, _LABEL_TYPE) | dict.fromkeys(coded, _CODED_TYPE)
        self._schema = pa.schema([field.with_type(types.get(field.name, field.type)) for field in table.arrow_schema])
        texts = [column.name for column in table.columns if column.sql_type == "VARCHAR"]
        whole_numbers = [column.name for column in table.columns if column.sql_type in ("INTEGER", "BIGINT")]
        self._writer = pq.ParquetWriter(
            path,
            self._schema,
            compression="zstd",
            compression_level=1,
            use_dictionary=texts,
            column_encoding=dict.fromkeys(whole_numbers, "DELTA_BINARY_PACKED"),
            write_statistics=[name for name in self._schema.names if name in (*_LABELS, *_RISING)],
            store_schema=False,
        )
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None
        self.metadata = {VERSION_KEY: str(table.version)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        try:
            self._wait()
            self._writer.add_key_value_metadata(self.metadata)
        finally:
            self._thread.shutdown()
            self._writer.close()

    def write(self, data: pa.Table | Mapping[str, Any], **constants: Any) -> None:
        """Columns that the table does not declare are dropped. Nullable ones may be left out."""
        data = data if isinstance(data, pa.Table) else pa.table(dict(data))
        if not len(data):
            return
        columns = []
        for field, declared in zip(self._schema, self._table.columns, strict=True):
            if field.name in constants and field.type == _LABEL_TYPE:
                columns.append(pa.DictionaryArray.from_arrays(np.zeros(len(data), np.int8), [constants[field.name]]))
            elif field.name in constants:
                columns.append(pa.repeat(pa.scalar(constants[field.name], field.type), len(data)))
            elif field.type == _CODED_TYPE:
                columns.append(data[field.name].cast(field.type))
            elif field.name in data.schema.names or not declared.is_nullable:
                columns.append(data[field.name].cast(declared.arrow_type).cast(field.type))
            else:
                columns.append(pa.nulls(len(data), field.type))
        self._wait()
        chunk = pa.table(columns, schema=self._schema)
        self._pending = self._thread.submit(self._writer.write_table, chunk, row_group_size=len(chunk))

    def _wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()


def read_chunks(path: Path, columns: Sequence[str] | None = None, **labels: str) -> Iterator[pa.Table]:
    """The chunks as they were written, or only those with the given trace, detector or gating."""
    with pq.ParquetFile(path, pre_buffer=False) as file:
        places = {file.schema.column(place).path: place for place in range(len(file.schema))}
        for index in range(file.num_row_groups):
            group = file.metadata.row_group(index)
            if all(group.column(places[name]).statistics.min == value for name, value in labels.items()):
                yield file.read_row_group(index, columns=columns)


def read_table(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read(columns=columns)


def stored_version(path: Path) -> int:
    return int((pq.read_metadata(path).metadata or {}).get(VERSION_KEY.encode(), 1))


def table_of(records: Sequence[Record], table: Table) -> pa.Table:
    """A field that holds a dict is stored as JSON."""
    columns = {column.name: [getattr(record, column.name) for record in records] for column in table.columns}
    plain = {
        name: [json.dumps(each) if isinstance(each, dict) else each for each in own] for name, own in columns.items()
    }
    return pa.table(plain, table.arrow_schema)


def read_records(path: Path, record: type[Kept]) -> list[Kept]:
    """The reverse of `table_of`."""
    rows = read_table(path).to_pylist()
    for name in (each.name for each in record.COLUMNS if get_origin(each.types[0]) is dict):
        rows = [row | {name: json.loads(row[name] or "null")} for row in rows]
    return list(map(record.of, rows))
