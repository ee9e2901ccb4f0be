"""A site's connections and names, in Parquet files that never change. The table `parts` says which of them count.

Rows of time that has not closed yet are provisional. They come from a preview, and the next traffic replaces them.
"""

import itertools
import os
import secrets
from collections.abc import Iterable
from pathlib import Path

import polars as pl
import pyarrow as pa

from nosgate.basics.clock import DAY_US, HOUR_US
from nosgate.basics.names import escaped_names
from nosgate.engine.connections.packets import with_addresses_as_text
from nosgate.engine.decisions import Decisions
from nosgate.sites import damage
from nosgate.store.files import Document, replacing
from nosgate.store.parquet import TableWriter, read_chunks
from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase
from nosgate.tables.sites import DETAIL, TIME_OF_DETAIL

# `watch` writes a part every minute. Short ones are joined once they make up an hour, or are this many.
_MOST_SHORT_PARTS = 60


class Rows:
    """Rows on their way into parts."""

    def __init__(self) -> None:
        self._frames: dict[str, list[pl.DataFrame]] = {table: [] for table in DETAIL}
        self.count = 0

    def add(self, decisions: Decisions) -> None:
        self._frames["progress"] += [progress.drop_nulls("device") for progress in filter(len, decisions.progress)]
        self._frames["names"] += filter(len, decisions.sightings)
        self.count += sum(map(len, (*decisions.progress, *decisions.sightings)))

    def tables(self) -> dict[str, pl.DataFrame]:
        """Those of `DETAIL` that have rows."""
        joined = {table: pl.concat(frames) for table, frames in self._frames.items() if frames}
        if (progress := joined.get("progress")) is not None:
            joined["progress"] = with_addresses_as_text(progress)
        if (names := joined.get("names")) is not None:
            joined["names"] = names.with_columns(escaped_names(names["name"]))
        return joined


def write_parts(site: Site, table: str, rows: pl.DataFrame, is_provisional: bool = False) -> list[Document]:
    """One for each day, so that a day can go as a whole. Returns their rows of `parts`."""
    times_us = pl.col(TIME_OF_DETAIL[table])
    return [
        {
            "name": _write(site, table, [day.to_arrow()]),
            "of_table": table,
            **day.select(first_us=times_us.min(), last_us=times_us.max(), row_count=pl.len()).row(0, named=True),
            "is_provisional": is_provisional,
        }
        for day in rows.with_columns(day=times_us // DAY_US).partition_by("day")
    ]


def join_short_parts(database: SiteDatabase) -> None:
    folder = database.site.detail_folder
    short = database.rows(
        "SELECT * FROM parts WHERE NOT is_provisional AND last_us - first_us < ? ORDER BY of_table, first_us",
        HOUR_US // 2,
    )
    for (table, _day), group in itertools.groupby(short, lambda part: (part["of_table"], part["first_us"] // DAY_US)):
        parts = list(group)
        if not _are_enough_to_join(parts):
            continue
        parts = _readable(database, parts)
        if not _are_enough_to_join(parts):
            continue
        span = {"first_us": parts[0]["first_us"], "last_us": max(part["last_us"] for part in parts)}
        chunks = (chunk for part in parts for chunk in read_chunks(folder / part["name"]))
        joined = {"name": _write(database.site, table, chunks), "row_count": sum(part["row_count"] for part in parts)}
        if not _is_whole(folder, joined):  # the short ones stay, and the next sweep takes this one
            continue
        with database.transaction():
            for part in parts:
                database.run("DELETE FROM parts WHERE name = ?", part["name"])
            database.put("parts", parts[0] | span | joined)


def _are_enough_to_join(parts: list[Document]) -> bool:
    if len(parts) < 2:
        return False
    return len(parts) >= _MOST_SHORT_PARTS or max(part["last_us"] for part in parts) - parts[0]["first_us"] >= HOUR_US


def _readable(database: SiteDatabase, parts: list[Document]) -> list[Document]:
    folder = database.site.detail_folder
    present = [part for part in parts if os.access(folder / part["name"], os.R_OK)]
    whole = [part for part in present if _is_whole(folder, part)]
    if damaged := [folder / part["name"] for part in present if part not in whole]:
        damage.note(database, damaged)
    return whole


def _is_whole(folder: Path, part: Document) -> bool:
    try:
        return bool(sum(map(len, read_chunks(folder / part["name"]))) == part["row_count"])
    except (OSError, ValueError, pa.ArrowException):
        return False


def _write(site: Site, table: str, chunks: Iterable[pa.Table]) -> str:
    site.detail_folder.mkdir(exist_ok=True)
    path = site.detail_folder / f"{table}-{secrets.token_hex(8)}.parquet"
    with replacing(path) as draft, TableWriter(draft, DETAIL[table]) as writer:
        for chunk in chunks:
            writer.write(chunk)
    return path.name
