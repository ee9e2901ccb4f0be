"""How a table is declared. Its Arrow schema, its checks, its SQL view and its docs all derive from this."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import pyarrow as pa

from nosgate.model.record import Record, Schema

Kind = Literal["worlds", "corpus"]
KINDS: tuple[Kind, ...] = ("worlds", "corpus")
_ARROW_TYPES = {
    "BOOLEAN": pa.bool_(),
    "INTEGER": pa.int32(),
    "BIGINT": pa.int64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
    "VARCHAR": pa.string(),
    "BIGINT[]": pa.list_(pa.field("element", pa.int64())),
    "VARCHAR[]": pa.list_(pa.field("element", pa.string())),
    "DOUBLE[]": pa.list_(pa.field("element", pa.float64())),
}
_SQL_TYPES = {bool: "BOOLEAN", int: "BIGINT", float: "DOUBLE", str: "VARCHAR"}


@dataclass(frozen=True)
class Column:
    name: str
    sql_type: str
    meaning: str
    unit: str = ""
    low: float | None = None
    high: float | None = None
    is_nullable: bool = False
    shown_in: tuple[Kind, ...] = KINDS  # empty for a column that only the stages use

    @property
    def arrow_type(self) -> pa.DataType:
        return _ARROW_TYPES[self.sql_type]

    def but(self, **changes: Any) -> "Column":
        return replace(self, **changes)


@dataclass(frozen=True)
class Table:
    name: str
    meaning: str
    columns: tuple[Column, ...]
    shown_in: tuple[Kind, ...] = KINDS
    shown_rows: str = "true"  # an SQL condition
    view_of: str = ""  # the stored table that `sql/view_<name>.sql` derives this one from
    # To change a stored table, add the SQL select list that turns rows of its last version into the new one. It
    # starts from `*`, such as `*, 0 AS added` or `* REPLACE (…)`, since the rows may also hold `world` and `seed`.
    # Only SQL applies it: `read_table` and `read_chunks` give a file as it is.
    migrations: tuple[str, ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    @property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.arrow_type) for column in self.columns])

    def shown_columns(self, kind: Kind) -> list[Column]:
        return [column for column in self.columns if kind in column.shown_in]


def columns_in(record: type[Record], schema: Schema) -> tuple[Column, ...]:
    """Those that the record declares for this schema."""
    return tuple(
        Column(
            name,
            about.sql_type or _SQL_TYPES[types[0]],
            about.meaning,
            about.unit,
            about.low,
            about.high,
            is_nullable=type(None) in types,
            shown_in=() if about.is_hidden else KINDS,
        )
        for name, types, about in record.COLUMNS
        if about.only_in in (None, schema)
    )
