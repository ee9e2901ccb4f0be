"""What the engine finds. Captures and sites have the same tables, whose columns come from `nosgate.model`."""

from dataclasses import replace

from nosgate.model.alerts import Alert
from nosgate.model.devices import Device, Lease
from nosgate.model.leads import Lead
from nosgate.model.notices import Notice
from nosgate.model.record import Record
from nosgate.model.unjudged import Gap, Unjudged
from nosgate.tables.columns import DEVICE, DEVICE_IP, count, time
from nosgate.tables.connections import PEER_NAME
from nosgate.tables.migrations import MIGRATIONS
from nosgate.tables.schema import Column, Table, columns_in

_MEANINGS: dict[str, tuple[type[Record], str]] = {
    "alerts": (Alert, "What an analyst reads. A site never deletes one."),
    "devices": (Device, "One row for each local device, whatever addresses it has had."),
    "leases": (Lease, "Who held an address when. The leases of one address never overlap."),
    "leads": (
        Lead,
        "The peers that each device keeps in touch with, ranked by how much they deserve a look. A site has those of its "
        "last three days, or of its latest import if that was longer.",
    ),
    "notices": (Notice, "Changes in the network that an owner may want to know of."),
    "unjudged": (
        Unjudged,
        "What was given and not judged. A site has a row for each reason and hour, and joins the hours before `site.keep`.",
    ),
    "gaps": (Gap, "The time that was not judged, because no traffic was given for it."),
}
PEERS = Table(
    "peers",
    "What each device exchanged with each peer, whoever called. A call inside the LAN counts for both of its ends.",
    (
        DEVICE,
        DEVICE_IP,
        Column("peer_ip", "VARCHAR", "The other end."),
        PEER_NAME,
        time("first_us", "The start of their first connection."),
        time("last_us", "The last packet between them."),
        count("connections", "How many they had."),
        count("sent_bytes", "What the device sent.", "bytes"),
        count("received_bytes", "What it received.", "bytes"),
        Column("owner", "VARCHAR", "Who runs the peer's network, by `peers.databases`.", is_nullable=True),
        Column("country", "VARCHAR", "The two letters of its country, likewise.", is_nullable=True),
    ),
    migrations=MIGRATIONS["peers"],
    shown_in=("corpus",),
)
FOUND = {
    name: Table(name, meaning, columns_in(record, "corpus"), shown_in=("corpus",), migrations=MIGRATIONS.get(name, ()))
    for name, (record, meaning) in _MEANINGS.items()
}
FOUND["leases"] = replace(FOUND["leases"], shown_rows="from_us >= 0")
FOUND_IN_A_SITE = {
    name: Table(name, meaning, columns_in(record, "site")) for name, (record, meaning) in _MEANINGS.items()
}
