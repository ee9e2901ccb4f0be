"""Note what a stage reads as it works. That is the lineage of its tables, so nobody has to declare it."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from nosgate.store import database
from nosgate.tables import TABLES

Columns = dict[str, list[str]]  # by table


class Query(NamedTuple):
    text: str
    stored: tuple[str, ...]  # the tables that it could see
    given: Mapping[str, pa.Schema]  # made from what was read before, so they are no sources themselves
    parameters: Mapping[str, Any]


class Reads(Mapping[str, Path]):
    """The files of a stage's tables, and what it has read of them.

    Whoever takes a path can read the whole table, so that counts as reading it. Lineage may thus name too much, but it
    cannot miss a column.
    """

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self.unnoted_paths = paths
        self._entries: list[Columns | Query] = []
        self._entries_when_written: dict[str, int] = {}
        self._scans: dict[tuple[object, ...], Columns] = {}

    def __getitem__(self, table: str) -> Path:
        self._entries_when_written.pop(table, None)  # it may be written again
        return self.path_to_read(table, None)

    def __contains__(self, table: object) -> bool:
        return table in self.unnoted_paths

    def __iter__(self) -> Iterator[str]:
        return iter(self.unnoted_paths)

    def __len__(self) -> int:
        return len(self.unnoted_paths)

    def path_to_read(self, table: str, columns: Iterable[str] | None) -> Path:
        """Note these columns, or all of them."""
        path = self.unnoted_paths[table]
        self._entries.append(every_column([table]) if columns is None else {table: list(columns)})
        return path

    def note_query(self, query: Query) -> None:
        self._entries.append(query)

    def note_written(self, table: str) -> None:
        """The table is complete, so it owes nothing to what is read from now on."""
        self._entries_when_written[table] = len(self._entries)

    def behind(self, table: str, inputs: Iterable[str]) -> Columns:
        """The columns of `inputs` that were read before the table was complete, in their declared order."""
        read: dict[str, set[str]] = defaultdict(set)
        for entry in self._entries[: self._entries_when_written.get(table)]:
            for source, columns in (self._scanned(entry) if isinstance(entry, Query) else entry).items():
                read[source].update(columns)
        declared = every_column(source for source in inputs if read[source])
        return {source: [name for name in names if name in read[source]] for source, names in declared.items()}

    def _scanned(self, query: Query) -> Columns:
        key = (query.text, query.stored)  # a study runs one query many times
        if key not in self._scans:
            self._scans[key] = columns_scanned(query)
        return self._scans[key]


def every_column(tables: Iterable[str]) -> Columns:
    return {table: [column.name for column in TABLES[table].columns] for table in tables}


def columns_scanned(query: Query) -> Columns:
    """By DuckDB's plan for the query over empty tables.

    The only optimiser left on is the one that drops unused columns. The others also drop what the data at hand, or a
    parameter's value, happens to make needless.
    """
    with database.connect() as connection:
        for table in query.stored:
            columns = ", ".join(f'"{column.name}" {column.sql_type}' for column in TABLES[table].columns)
            connection.execute(f"CREATE TABLE {table} ({columns})")
        for table, schema in query.given.items():
            connection.register(table, schema.empty_table())
        connection.execute(database.query_text("create_macros"))
        others = connection.sql("SELECT name FROM duckdb_optimizers() WHERE name <> 'unused_columns'").fetchall()
        connection.execute(f"SET disabled_optimizers = {database.literal(','.join(name for (name,) in others))}")
        try:
            [(_, plan)] = connection.execute(f"EXPLAIN (FORMAT json) {query.text}", query.parameters).fetchall()
        except duckdb.Error:  # as when it reads a scratch file that is gone
            return every_column(query.stored)
    scanned: Columns = defaultdict(list)
    for table, names in _scans_in(json.loads(plan)):
        if table in query.stored:
            # A scan that only counts rows names no column, yet depends on the table.
            declared = every_column([table])[table]
            scanned[table] += [name for name in names if name in declared] or declared[:1]
    return dict(scanned)


def _scans_in(operators: list[dict[str, Any]]) -> Iterator[tuple[str, list[str]]]:
    for operator in operators:
        details = operator["extra_info"]
        if "Table" in details:
            names = details.get("Projections", [])
            listed = [names] if isinstance(names, str) else names
            yield details["Table"].rpartition(".")[2].strip('"'), [name.strip('"') for name in listed]
        yield from _scans_in(operator["children"])
