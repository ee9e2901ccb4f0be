"""Flows in the Elastic Common Schema, as Beats write them and Kibana exports them."""

from nosgate.read.fields import Fields
from nosgate.read.layouts.base import Layout, read_flows
from nosgate.read.layouts.verdicts import FRAME_SIZES, Shown
from nosgate.read.numbers import whole_numbers


def _prepare(fields: Fields) -> None:
    def either(role: str, other: str) -> None:
        if fields.has(other):
            fields.put(
                **{role: fields.text(role).fill_null(fields.text(other)) if fields.has(role) else fields.raw(other)}
            )

    either("start", "timestamp")
    either("proto", "iana_number")
    either("packets", "total_packets")
    either("bytes", "total_bytes")
    is_uncounted = fields.text("packets").is_null()
    fields.skip(
        is_uncounted & fields.text("reply_packets").is_not_null(), "no count of the source's packets", "packets"
    )
    fields.skip(is_uncounted, "not a flow event")
    # Packetbeat reports an open flow every few seconds, each time with its totals so far.
    fields.skip(~fields.truth("is_final"), "an interim report of a flow")


def _decide(fields: Fields) -> Shown:
    return Shown(icmp_type=whole_numbers(fields.raw("icmp_type")))


ECS = Layout(
    "ecs",
    {
        "start": "event.start",
        "timestamp": "@timestamp",
        "end": "event.end",
        "duration": "event.duration",
        "src_ip": "source.ip",
        "dst_ip": "destination.ip",
        "src_port": "source.port",
        "dst_port": "destination.port",
        "src_mac": "source.mac",
        "dst_mac": "destination.mac",
        "proto": "network.transport",
        "iana_number": "network.iana_number",
        "packets": "source.packets",
        "bytes": "source.bytes",
        "reply_packets": "destination.packets",
        "reply_bytes": "destination.bytes",
        "total_packets": "network.packets",
        "total_bytes": "network.bytes",
        "is_final": "flow.final",
        "icmp_type": "icmp.type",
    },
    needs=("start|timestamp", "src_ip", "dst_ip", "packets|total_packets", "bytes|total_bytes"),
    read=read_flows,
    prepare=_prepare,
    decide=_decide,
    # ECS does not say which headers are counted. With the largest sizes, a reset is recognised either way.
    sizes=FRAME_SIZES,
    duration_unit="ns",
)
