"""The schema `site` in DuckDB. Small tables are copied from SQLite for the query, and the detail is read in place."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import duckdb
import pyarrow as pa

from nosgate.sites import account, records
from nosgate.store import database as sql
from nosgate.store.files import Document
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase
from nosgate.tables.schema import Table
from nosgate.tables.sites import DETAIL, SITE_TABLES

_READERS: dict[str, Callable[[SiteDatabase], list[Document]]] = {
    "alerts": records.read_alerts,
    "devices": records.read_devices,
    "leads": records.read_leads,
    "notices": records.read_notices,
    "mutes": records.read_listed_mutes,
    "gaps": lambda database: database.rows("SELECT * FROM gaps"),
    "unjudged": account.read_unjudged,
    "imports": lambda database: database.rows("SELECT * FROM imports"),
}


def add_sites(connection: duckdb.DuckDBPyConnection, sites: Sequence[Site], statement: str) -> None:
    """It opens only the tables that the statement may need."""
    named = {name for name in SITE_TABLES if name in statement.lower()}
    needed = named or SITE_TABLES.keys() if "site" in statement.lower() else set()
    rows: dict[str, list[Document]] = {name: [] for name in _READERS}
    parts: list[Path] = []
    for site in sites if needed else ():
        with SiteDatabase(site, survives_full_disk=True) as database, database.snapshot():
            for name in _READERS.keys() & needed:
                rows[name] += [row | {"site": site.name} for row in _READERS[name](database)]
            parts += parts_of(database, "progress") if "connections" in needed else []
    connection.execute("CREATE SCHEMA site")
    for name, own in rows.items():
        if not own:  # without Arrow, which would take a fifth of a second to load pandas
            connection.execute(f"CREATE TABLE site.{name} AS {_no_rows(SITE_TABLES[name])}")
            continue
        schema = SITE_TABLES[name].arrow_schema.insert(0, pa.field("site", pa.string()))
        connection.register("copied", pa.Table.from_pylist(own, schema))
        connection.execute(f"CREATE TABLE site.{name} AS FROM copied")
        connection.unregister("copied")
    connection.execute(
        f"CREATE VIEW site.connections AS WITH progress AS ({detail_query('progress', parts)}) "
        + sql.query_text("view_site_connections")
    )


def parts_of(database: SiteDatabase, table: str, since_us: int = 0) -> list[Path]:
    names = database.values("SELECT name FROM parts WHERE of_table = ? AND last_us >= ?", table, since_us)
    return [database.site.detail_folder / name for name in names]


def detail_query(table: str, parts: Iterable[Path]) -> str:
    """The rows of these parts, each with its `site`."""
    if paths := list(parts):
        return sql.rows_of(DETAIL[table], paths, "hive_partitioning = true, hive_types = {'site': 'VARCHAR'}")
    return _no_rows(DETAIL[table])


def _no_rows(table: Table) -> str:
    return sql.no_rows({"site": "VARCHAR"} | {column.name: column.sql_type for column in table.columns})
