"""What deserves a look, though it raises no alert and gates nothing."""

from nosgate.tables.columns import CORPUS, DEVICE, DEVICE_IP, PORTS, count, time
from nosgate.tables.connections import PEER_NAME
from nosgate.tables.devices import DEVICE_NAME
from nosgate.tables.schema import Column, Table

LEADS = Table(
    "leads",
    "The peers that each device keeps in touch with, ranked by how much they deserve a look. It needs no baseline.",
    (
        Column("rank", "BIGINT", "From 1, within a capture.", low=1),
        DEVICE,
        DEVICE_IP,
        Column("peer_ip", "VARCHAR", "The peer. Of several addresses, the one most involved."),
        PEER_NAME,
        PORTS[2],
        PORTS[1].but(name="port", meaning="The peer's port. Of several, the one most used."),
        Column("score", "DOUBLE", "Higher deserves a look sooner. It is no probability.", low=0),
        Column("reason", "VARCHAR", "What stands out, in a sentence."),
        time("began_us", "The first traffic with that peer."),
        time("last_us", "The last."),
        DEVICE_NAME,
    ),
    shown_in=CORPUS,
)

NOTICES = Table(
    "notices",
    "Changes in the network that an owner may want to know of.",
    (
        count("notice_id", "Rises with time."),
        Column("kind", "VARCHAR", "`new-device`, `reachable` (from the Internet), `silent` or `outage`."),
        time("start_us", "When it began."),
        time("end_us", "When a silence or an outage ended. Null if it had not, and for the other kinds.").but(
            is_nullable=True
        ),
        DEVICE.but(meaning="Null for an outage of several devices.", is_nullable=True),
        DEVICE_IP.but(is_nullable=True),
        DEVICE_NAME,
        Column("reason", "VARCHAR", "What changed, in a sentence."),
    ),
    shown_in=CORPUS,
)
