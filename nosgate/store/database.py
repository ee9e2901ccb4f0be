"""DuckDB connections, and the queries in `sql/`."""

import functools
import glob
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from importlib.resources import files
from pathlib import Path
from typing import ParamSpec, TypeVar

import duckdb
import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.settings.load import changed_settings, setting_text
from nosgate.store.parquet import stored_version
from nosgate.store.partition import Partition
from nosgate.store.spill import private_spill_path
from nosgate.store.versions import require_known_version
from nosgate.tables import TABLES
from nosgate.tables.schema import KINDS, Kind, Table

_KEYS: dict[Kind, dict[str, str]] = {"worlds": {"world": "VARCHAR", "seed": "BIGINT"}, "corpus": {"capture": "VARCHAR"}}
# Each of DuckDB's threads needs memory that it cannot move to disk, so a bound on memory needs one on threads.
_MOST_THREADS = 4
# Most queries fit the first bound. A scan of millions of hosts does not. None leaves DuckDB its default, most of the memory.
_THREAD_MEMORY_MB = (150, 500, 2000, None)
_thread_memory_mb: ContextVar[int | None] = ContextVar("thread_memory_mb", default=_THREAD_MEMORY_MB[0])
_OUT_OF_MEMORY = "Out of Memory Error"  # looked for in the text, since Arrow wraps DuckDB's error in one of its own
_DERIVED = ("connections", "holders", "sides", "peers", "totals", "both_ends")  # each may use those before it
OF_A_CAPTURE = ("progress", "leases", "connections", "peers")  # it stores these, so they need not be derived
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def query_text(name: str) -> str:
    return files("nosgate.sql").joinpath(f"{name}.sql").read_text(encoding="utf-8")


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def pattern(path: Path) -> str:
    """DuckDB reads every path as a glob."""
    return glob.escape(str(path))


def _files(paths: Iterable[Path]) -> str:
    return "[" + ", ".join(literal(pattern(path)) for path in paths) + "]"


def rows_of(table: Table, paths: list[Path], options: str) -> str:
    """A query for these files of one table, each brought to the table's newest version."""
    migrations = table.migrations
    by_version: dict[int, list[Path]] = defaultdict(list)
    for path in paths:
        version = stored_version(path) if migrations else 1  # a run's own version guards the others
        require_known_version(version, table.version, path)
        by_version[version].append(path)
    parts = []
    for version, own in by_version.items():
        rows = f"FROM read_parquet({_files(own)}, {options})"
        for select_list in migrations[version - 1 :]:
            rows = f"SELECT {select_list} FROM ({rows})"
        parts.append(f"({rows})")
    return " UNION ALL BY NAME ".join(parts)


def no_rows(types: Mapping[str, str]) -> str:
    """A query for an empty table with these columns."""
    return f"""SELECT {", ".join(f'NULL::{type_} AS "{name}"' for name, type_ in types.items())} WHERE false"""


def connect(spill_folder: Path | None = None) -> duckdb.DuckDBPyConnection:
    """A connection that downloads nothing. With a folder to spill to, its memory is bounded."""
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
    if spill_folder:
        [(cores,)] = connection.sql("SELECT current_setting('threads')").fetchall()
        threads = min(cores, _MOST_THREADS)
        connection.execute(f"SET threads = {threads}; SET temp_directory = {literal(spill_folder / 'spill')}")
        if memory_mb := _thread_memory_mb.get():
            connection.execute(f"SET memory_limit = '{max(2, threads) * memory_mb}MB'")
    else:
        connection.execute(f"SET temp_directory = {literal(private_spill_path())}")
    return connection


def retried_with_more_memory(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Call `function` again, with a higher bound on its connections, each time that DuckDB runs out of memory."""

    @functools.wraps(function)
    def retrying(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for memory_mb in _THREAD_MEMORY_MB:
            token = _thread_memory_mb.set(memory_mb)
            try:
                return function(*arguments, **keywords)
            except (duckdb.Error, pa.ArrowException, OSError) as error:
                if _OUT_OF_MEMORY not in str(error):
                    raise
            finally:
                _thread_memory_mb.reset(token)
        raise InputError("This machine has too little memory for so much traffic at once. Give it a shorter period.")

    return retrying


def stored(tables: Mapping[str, Path]) -> dict[str, str]:
    """A query for each of one partition's files, as it is stored."""
    return {name: rows_of(TABLES[name], [path], "hive_partitioning = false") for name, path in tables.items()}


def add_stored(connection: duckdb.DuckDBPyConnection, tables: Mapping[str, Path]) -> None:
    for name, query in stored(tables).items():
        connection.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")


def with_derived(queries: Mapping[str, str]) -> dict[str, str]:
    """Given `progress` and `leases` of one capture or site, a query for each view that follows from them."""
    return dict(queries) | {name: query_text(f"view_{name}") for name in _DERIVED if name not in queries}


def add_views(connection: duckdb.DuckDBPyConnection, queries: Mapping[str, str]) -> None:
    """All that a review or a page asks of one capture or site."""
    views = (f"CREATE VIEW {name} AS {query};" for name, query in with_derived(queries).items())
    connection.execute("\n".join([query_text("create_macros"), *views]))


def _view(kind: Kind, table: Table, paths: list[Path]) -> str:
    keys = _KEYS[kind]
    columns = table.shown_columns(kind)
    if not paths:
        return no_rows(keys | {column.name: column.sql_type for column in columns})
    hive_types = ", ".join(f"{literal(name)}: {literal(type_)}" for name, type_ in keys.items())
    options = f"hive_partitioning = true, hive_types = {{{hive_types}}}"
    source = f"({rows_of(TABLES[table.view_of or table.name], paths, options)})"
    if table.view_of:
        source = f"(WITH {table.view_of} AS (FROM {source}) {query_text(f'view_{table.name}')})"
    names = ", ".join(f'"{name}"' for name in [*keys, *(column.name for column in columns)])
    return f"SELECT {names} FROM {source} WHERE {table.shown_rows}"


def _settings_view(kind: Kind, partitions: Iterable[Partition]) -> str:
    """A run's settings are in its `current.json`, and in no table of their own."""
    rows = []
    for partition in (partition for partition in partitions if partition.kind == kind):
        values = (partition.published() or {}).get("settings", {})
        run = literal(partition.name) + (f", {partition.seed}::BIGINT" if kind == "worlds" else "")
        changed = changed_settings(values)
        for key, value in values.items():
            text = "NULL" if value is None else literal(setting_text(value))
            rows.append(f"({run}, {literal(key)}, {text}, {key in changed})")
    return _view(kind, TABLES["settings"], []) + (f" UNION ALL VALUES {', '.join(rows)}" if rows else "")


def connect_published(partitions: Sequence[Partition], mentioned_in: str | None = None) -> duckdb.DuckDBPyConnection:
    """The schemas `worlds` and `corpus`. Given a query, it opens only the tables that the query may need."""
    connection = connect()
    stored = [(partition.kind, partition.published_tables()) for partition in partitions]
    needed = [name for name in TABLES if mentioned_in is None or name in mentioned_in.lower()] or list(TABLES)
    for kind in KINDS:
        connection.execute(f"CREATE SCHEMA {kind}")
        settings = _settings_view(kind, partitions if "settings" in needed else ())
        connection.execute(f"CREATE VIEW {kind}.settings AS {settings}")
        for table in (table for table in TABLES.values() if kind in table.shown_in and table.name != "settings"):
            name = table.view_of or table.name
            paths = [tables[name] for of, tables in stored if of == kind and name in tables and table.name in needed]
            try:
                connection.execute(f"CREATE VIEW {kind}.{table.name} AS {_view(kind, table, paths)}")
            except (duckdb.Error, pa.ArrowException, OSError) as error:
                raise InputError(f"Cannot open {kind}.{table.name}: {error} Run again to rebuild it.") from None
    connection.execute("SET search_path = 'memory.main,memory.worlds,memory.corpus'")
    return connection
