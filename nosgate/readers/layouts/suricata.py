"""Suricata's EVE log."""

from nosgate.readers.fields import Fields
from nosgate.readers.layouts.base import FRAME_LENGTHS, Layout, read_flows


def _prepare(fields: Fields) -> None:
    # Alerts carry a `flow` object too, and would count its packets twice.
    fields.skip((fields.text("event").str.to_lowercase() != "flow").fill_null(True), "not a flow event")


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
    },
    needs=("event", "start", "src_ip", "dst_ip", "packets", "bytes"),
    read=read_flows,
    prepare=_prepare,
    caveat=FRAME_LENGTHS,
)
