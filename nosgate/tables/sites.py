"""What a site keeps in Parquet, and the schema `site` as SQL shows it."""

from dataclasses import replace

from nosgate.tables import TABLES
from nosgate.tables.columns import DEVICE, DEVICE_IP, count, time
from nosgate.tables.schema import Column, Table

_PROGRESS = Table(
    "progress",
    "The table `progress` with its devices by name, since a watcher gives the id of a forgotten device to another.",
    (
        *(column for column in TABLES["progress"].columns if column.name not in ("trace", "device_id")),
        DEVICE,
        DEVICE_IP,
        Column("peer_ip", "VARCHAR", "The other end."),
        Column("is_spared", "BOOLEAN", "Whether `network.allow` covers it."),
    ),
)
DETAIL = {table.name: table for table in (_PROGRESS, TABLES["names"])}
TIME_OF_DETAIL = {"progress": "start_us", "names": "ts_us"}


def _like_corpus(name: str, meaning: str, *added: Column) -> Table:
    columns = [column for column in TABLES[name].shown_columns("corpus") if column.name != "trace"]
    return replace(TABLES[name], meaning=meaning, columns=(*columns, *added), migrations=())


_SHOWN = (
    _like_corpus(
        "alerts",
        "Every alert that the site has raised. They are never deleted.",
        Column("is_muted", "BOOLEAN", "Whether a mute covered it while it ran. If so, it was not gated or sent."),
        Column(
            "gate", "VARCHAR", "`enforced`, `refused` or `lifted`. Null without `watch --enforce`.", is_nullable=True
        ),
        count("import_id", "The import that raised it."),
        Column("mute_command", "VARCHAR", "The command that would mute this behaviour.", is_nullable=True),
    ),
    _like_corpus(
        "devices",
        "Every device that the site has seen. A name given with `nosgate name` takes the place of the device's own.",
        time("learns_until_us", "When its learning ended or will end.").but(is_nullable=True),
        Column("is_allowed", "BOOLEAN", "Whether `network.allow` spares it."),
    ),
    _like_corpus("leads", "The leads of the last three days, or of the latest import if that was longer."),
    _like_corpus("notices", "The notices of the time that `site.keep` covers."),
    _like_corpus("connections", "The connections of the time that `site.keep` covers."),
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
        "gaps",
        "The time that was not judged, because no traffic was given for it.",
        (time("start_us", "The first minute without traffic."), time("end_us", "The next minute with some.")),
    ),
    Table(
        "unjudged",
        "What the site was given and did not judge, with a row for each reason and hour. Older hours are joined after `site.keep`.",
        (
            Column("reason", "VARCHAR", "Why. [The manual](mishaps.md#what-was-not-judged) explains each reason."),
            count("records", "How many packets or flow records. A record of both directions counts as one."),
            time("first_us", "The time of the first, or of the traffic before it if that is not known."),
            time("last_us", "The time of the last, or of the traffic after it."),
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
