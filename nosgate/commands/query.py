"""SQL over everything in a data folder."""

from pathlib import Path

import duckdb
import pyarrow as pa

from nosgate.basics.errors import InputError
from nosgate.sites.views import add_sites
from nosgate.store.database import connect_published
from nosgate.store.partition import stored_partitions
from nosgate.store.site import stored_sites


def query_all(data: Path, statement: str) -> pa.Table:
    try:
        with connect_published(stored_partitions(data), statement) as connection:
            add_sites(connection, stored_sites(data), statement)
            result = connection.sql(statement)
            return pa.table({}) if result is None else result.to_arrow_table()
    except duckdb.Error as error:
        raise InputError(f"The query failed. {error}") from None
