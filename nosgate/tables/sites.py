"""What a site keeps in Parquet, and the schema `site` as SQL shows it."""

from dataclasses import replace

from nosgate.tables import TABLES
from nosgate.tables.columns import DEVICE, DEVICE_IP, count, time
from nosgate.tables.connections import CONNECTIONS
from nosgate.tables.found import FOUND_IN_A_SITE, PEERS
from nosgate.tables.schema import Column, Table

DETAIL = {name: TABLES[name] for name in ("progress", "names")}
TIME_OF_DETAIL = {"progress": "start_us", "names": "ts_us"}

_SHOWN = (
    *FOUND_IN_A_SITE.values(),
    replace(CONNECTIONS, columns=tuple(CONNECTIONS.shown_columns("corpus"))),
    PEERS,
    Table(
        "mutes",
        "What the owner has said is fine.",
        (
            count("mute_id", "What `nosgate mute --remove` takes."),
            DEVICE.but(meaning="As in `site.devices`, or the address of a device that had not been seen."),
            Column("kind", "VARCHAR", "The kind of alert. Null for every kind.", is_nullable=True),
            Column("peer", "VARCHAR", "An address, or a domain with all its names. Null for any.", is_nullable=True),
            time("until_us", "When it ends. Null if it lasts until it is removed.").but(is_nullable=True),
            DEVICE_IP,
        ),
    ),
    Table(
        "imports",
        "Each import that added traffic, and each run of `watch`. One that raised no alert goes after `site.keep`.",
        (
            count("import_id", "Rises with each."),
            Column("partition_key", "VARCHAR", "Its partition in Dagster. Null for `watch`.", is_nullable=True),
            time("added_us", "When it began, by the machine's clock."),
            time("first_us", "The first traffic that it added.").but(is_nullable=True),
            time("last_us", "The last.").but(is_nullable=True),
            count(
                "new_rows",
                "The packets or flow records that were new to the site. A record of both directions counts as two.",
            ),
        ),
    ),
)
SITE_TABLES = {table.name: table for table in _SHOWN}
