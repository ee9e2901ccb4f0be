"""What the readers give: the tables of the stage `input`, and those that `nosgate ingest` writes."""

from nosgate.tables.columns import (
    FIVE_TUPLE,
    HALVES,
    HANDSHAKES,
    MACS,
    MALICIOUS,
    PACKET_COUNT,
    PORTS,
    SIZE,
    SPAN,
    TCP_FLAGS,
    TS,
    count,
    hidden,
)
from nosgate.tables.schema import Table

INGESTED_PACKETS = Table("packets", "One row for each IP packet.", (TS, *FIVE_TUPLE, SIZE, *MACS, *HANDSHAKES))
INGESTED_FLOWS = Table(
    "flow records",
    "One row for a connection's originator, and one for its responder if that sent anything.",
    (*SPAN, *FIVE_TUPLE, count("packets", "Packets sent."), count("bytes", "Bytes sent."), *MACS, MALICIOUS),
)

INPUTS = (
    Table(
        "input",
        "The input's packets, or its flow records cut into slices, in time order.",
        (
            TS,
            *HALVES,
            *PORTS,
            SIZE,
            hidden("src_mac", "BIGINT", "0 where there is none."),
            hidden("dst_mac", "BIGINT", "Likewise."),
            *HANDSHAKES,
            TCP_FLAGS,
            PACKET_COUNT,
            hidden("record_id", "BIGINT", "The slice's flow record, from 1.", is_nullable=True),
            hidden("end_us", "BIGINT", "That record's end.", is_nullable=True),
            MALICIOUS,
        ),
        shown_in=(),
        migrations=("*, NULL::INTEGER AS tcp_flags",),
    ),
)
