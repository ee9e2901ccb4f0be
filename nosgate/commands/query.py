"""SQL over everything in a data folder."""

from pathlib import Path

import duckdb
import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.sites.views import FROM_PROGRESS, add_sites, naming_damage
from nosgate.store.database import connect_published
from nosgate.store.partition import stored_partitions
from nosgate.store.site import stored_sites


def query_all(data: Path, statement: str) -> pa.Table:
    sites = stored_sites(data)

    def list_parts() -> list[Path]:
        needed = sites if any(name in statement.lower() for name in FROM_PROGRESS) else ()
        return [path for site in needed for path in sorted(site.detail_folder.glob("progress-*"))]

    try:
        with naming_damage(list_parts), connect_published(stored_partitions(data), statement) as connection:
            add_sites(connection, sites, statement)
            result = connection.sql(statement)
            return pa.table({}) if result is None else result.to_arrow_table()
    except duckdb.Error as error:
        raise InputError(f"The query failed. {error}") from None
