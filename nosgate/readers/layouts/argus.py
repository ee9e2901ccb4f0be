"""Argus's `ra` output, known as binetflow."""

import polars as pl

from nosgate.readers.fields import Fields
from nosgate.readers.layouts.base import FRAME_LENGTHS, Layout, read_flows


def _prepare(fields: Fields) -> None:
    packets, total, sent = fields.count("total_packets"), fields.count("total_bytes"), fields.count("bytes")
    fields.skip(sent > total, "unreadable count", "bytes")
    if fields.has("packets"):
        forward = fields.count("packets")
    else:
        fields.tally.warn(f"{fields.times.file_name} has no SrcPkts, so packets are split between directions by bytes.")
        share = (packets * (sent / total.clip(1))).round().cast(pl.Int64)
        forward = share.clip((sent > 0).cast(pl.Int64)).clip(None, (packets - (total > sent).cast(pl.Int64)).clip(0))
        forward = packets.zip_with(total == sent, forward)
    fields.put(packets=forward, bytes=sent, reply_packets=packets - forward, reply_bytes=total - sent)


ARGUS = Layout(
    "argus",
    {
        "start": "StartTime",
        "end": "LastTime",
        "duration": "Dur",
        "src_ip": "SrcAddr",
        "dst_ip": "DstAddr",
        "src_port": "Sport",
        "dst_port": "Dport",
        "proto": "Proto",
        "total_packets": "TotPkts",
        "total_bytes": "TotBytes",
        "packets": "SrcPkts",
        "bytes": "SrcBytes",
        "label": "Label",
    },
    needs=("start", "src_ip", "dst_ip", "total_packets", "total_bytes", "bytes"),
    read=read_flows,
    prepare=_prepare,
    caveat=FRAME_LENGTHS,
    malicious="botnet|malware|malicious",
)
