"""Suricata's EVE log."""

import polars as pl

from nosgate.read.fields import Fields
from nosgate.read.layouts.base import FRAME_LENGTHS, Layout, read_flows
from nosgate.read.layouts.verdicts import FRAME_SIZES, IS_TCP, Shown
from nosgate.read.numbers import whole_numbers


def _prepare(fields: Fields) -> None:
    # Alerts carry a `flow` object too, and would count its packets twice.
    fields.skip((fields.text("event").str.to_lowercase() != "flow").fill_null(True), "not a flow event")


def _decide(fields: Fields) -> Shown:
    state = pl.lit(fields.text("state").str.to_lowercase())
    flags, reply_flags = (fields.text(role).str.to_integer(base=16, strict=False) for role in ("flags", "reply_flags"))
    return Shown(
        is_opening=True,
        # An ICMP error counts towards the flow that caused it, but leaves that flow new.
        reply_is_refusal=pl.when(state == "established").then(False).when(~IS_TCP & (state == "new")).then(True),
        flags=flags,
        reply_flags=reply_flags,
        icmp_type=whole_numbers(fields.raw("icmp_type")),
    )


SURICATA = Layout(
    "suricata",
    {
        "event": "event_type",
        "start": "flow.start",
        "end": "flow.end",
        "src_ip": "src_ip",
        "dst_ip": "dest_ip",
        "src_port": "src_port",
        "dst_port": "dest_port",
        "proto": "proto",
        "packets": "flow.pkts_toserver",
        "bytes": "flow.bytes_toserver",
        "reply_packets": "flow.pkts_toclient",
        "reply_bytes": "flow.bytes_toclient",
        "uid": "flow_id",
        "state": "flow.state",
        "flags": "tcp.tcp_flags_ts",
        "reply_flags": "tcp.tcp_flags_tc",
        "icmp_type": "icmp_type",
    },
    needs=("event", "start", "src_ip", "dst_ip", "packets", "bytes"),
    read=read_flows,
    prepare=_prepare,
    decide=_decide,
    sizes=FRAME_SIZES,
    caveat=FRAME_LENGTHS,
)
