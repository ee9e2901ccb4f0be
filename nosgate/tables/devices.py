"""Who is on the network."""

from nosgate.tables.columns import CORPUS, DEVICE, DEVICE_ID, DEVICE_IP, time
from nosgate.tables.schema import Column, Table

DEVICE_NAME = Column("device_name", "VARCHAR", "Its latest DHCP host name, or else its mDNS one.", is_nullable=True)

DEVICES = Table(
    "devices",
    "One row for each local device, whatever addresses it has had.",
    (
        DEVICE.but(meaning="The MAC or else the IP address that it was first known by."),
        DEVICE_IP.but(meaning="Its latest address: IPv4 if it has one."),
        DEVICE_NAME,
        Column(
            "vendor", "VARCHAR", "Who registered its MAC. Null for a random MAC, or a shared one.", is_nullable=True
        ),
        time("first_us", "Its first packet."),
        time("last_us", "Its last packet."),
        Column(
            "judged_s",
            "DOUBLE",
            "How long it was judged against its own history, until it last sent anything. Gaps of the recording do not count.",
            "s",
            0,
        ),
        Column(
            "makes_calls",
            "BOOLEAN",
            "False for a host that only answers or is only called, as a router is. No rule sees it.",
        ),
        time("judged_from_us", "When it had learnt, or last been relearnt. Null if it was never judged.").but(
            is_nullable=True
        ),
        DEVICE_ID,
    ),
    shown_in=CORPUS,
)
