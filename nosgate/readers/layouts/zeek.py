"""Zeek's conn log, as TSV, JSON or re-saved, with or without IoT-23's labels."""

from nosgate.readers.fields import Fields
from nosgate.readers.layouts.base import Layout, read_flows


def _prepare(fields: Fields) -> None:
    number = fields.text("ip_proto")
    fields.put(proto=number.set((number == "65535").fill_null(False), None).fill_null(fields.text("proto")))


ZEEK = Layout(
    "zeek",
    {
        "start": "ts",
        "duration": "duration",
        "src_ip": "id.orig_h",
        "dst_ip": "id.resp_h",
        "src_port": "id.orig_p",
        "dst_port": "id.resp_p",
        "proto": "proto",
        "ip_proto": "ip_proto",
        "packets": "orig_pkts",
        "bytes": "orig_ip_bytes",
        "reply_packets": "resp_pkts",
        "reply_bytes": "resp_ip_bytes",
        "src_mac": "orig_l2_addr",
        "dst_mac": "resp_l2_addr",
        "label": "label",
    },
    needs=("start", "src_ip", "dst_ip", "packets", "bytes", "reply_packets", "reply_bytes"),
    read=read_flows,
    prepare=_prepare,
)
