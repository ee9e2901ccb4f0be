"""NFStream's CSV."""

import polars as pl

from nosgate.read.fields import Fields
from nosgate.read.layouts.base import FRAME_LENGTHS, Layout, read_flows
from nosgate.read.layouts.verdicts import FRAME_SIZES, Shown
from nosgate.read.numbers import whole_numbers
from nosgate.read.tcp_flags import ACK, FIN, PSH, RST, SYN

# These are written only with `statistical_analysis`.
_FLAG_COUNTS = {
    way: {
        f"{way}_{name}_packets": bit
        for name, bit in {"fin": FIN, "syn": SYN, "rst": RST, "psh": PSH, "ack": ACK}.items()
    }
    for way in ("src2dst", "dst2src")
}


def _decide(fields: Fields) -> Shown:
    def flags(way: str) -> pl.Expr:
        counts = _FLAG_COUNTS[way].items()
        return pl.sum_horizontal(whole_numbers(fields.raw(name)).clip(0, 1) * bit for name, bit in counts)

    return Shown(flags=flags("src2dst"), reply_flags=flags("dst2src"))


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
        **{name: name for counts in _FLAG_COUNTS.values() for name in counts},
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes", "reply_packets", "reply_bytes"),
    read=read_flows,
    decide=_decide,
    sizes=FRAME_SIZES,
    caveat=f"by default {FRAME_LENGTHS}",
    time_unit="ms",
)
