"""NFStream's CSV."""

from nosgate.readers.layouts.base import FRAME_LENGTHS, Layout, read_flows

NFSTREAM = Layout(
    "nfstream",
    {
        "start": "bidirectional_first_seen_ms",
        "end": "bidirectional_last_seen_ms",
        **{name: name for name in ("src_ip", "dst_ip", "src_port", "dst_port", "src_mac", "dst_mac")},
        "proto": "protocol",
        "packets": "src2dst_packets",
        "bytes": "src2dst_bytes",
        "reply_packets": "dst2src_packets",
        "reply_bytes": "dst2src_bytes",
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes", "reply_packets", "reply_bytes"),
    read=read_flows,
    caveat=f"by default {FRAME_LENGTHS}",
    time_unit="ms",
)
