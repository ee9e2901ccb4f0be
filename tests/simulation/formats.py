"""Records as the bytes of a Zeek log or a capture. Each function also gives where each record ends."""

import struct

import numpy as np
import polars as pl

from simulation.traffic import HEADER_BYTES, SECOND_US

col = pl.col


def _dotted(name):
    return pl.concat_str([col(name) // 256**place % 256 for place in (3, 2, 1, 0)], separator=".")


def _seconds(name):
    return pl.format("{}.{}", col(name) // SECOND_US, (col(name) % SECOND_US).cast(pl.String).str.zfill(6))


def _by_answer(answered, unanswered):
    return pl.when(col("received_bytes") > 0).then(pl.lit(answered)).otherwise(pl.lit(unanswered))


_LOG_FIELDS = {
    "ts": _seconds("ts_us"),
    "uid": pl.format("C{}", "record"),
    "id.orig_h": _dotted("device"),
    "id.orig_p": col("own_port"),
    "id.resp_h": _dotted("peer"),
    "id.resp_p": col("port"),
    "proto": pl.lit("tcp"),
    "duration": _seconds("for_us"),
    "orig_bytes": col("sent_bytes") - HEADER_BYTES * col("sent_packets"),
    "resp_bytes": col("received_bytes") - HEADER_BYTES * col("received_packets"),
    "conn_state": _by_answer("SF", "S0"),
    "history": _by_answer("ShADadFf", "S"),
    "orig_pkts": col("sent_packets"),
    "orig_ip_bytes": col("sent_bytes"),
    "resp_pkts": col("received_packets"),
    "resp_ip_bytes": col("received_bytes"),
}
LOG_HEADER = "\n".join(["#separator \\x09", "#path\tconn", "\t".join(["#fields", *_LOG_FIELDS]), ""]).encode()

_FRAME = np.dtype(
    [
        *((name, "<u4") for name in ("second", "microsecond", "kept_bytes", "frame_bytes")),
        *(("dst_vendor", ">u2"), ("dst_mac", ">u4"), ("src_vendor", ">u2"), ("src_mac", ">u4"), ("ethertype", ">u2")),
        *(("version", ">u2"), ("size", ">u2"), ("fragment", ">u4"), ("ttl", "u1"), ("proto", "u1"), ("ip_sum", ">u2")),
        *(("src", ">u4"), ("dst", ">u4"), ("src_port", ">u2"), ("dst_port", ">u2"), ("seq", ">u4"), ("ack", ">u4")),
        *(("tcp_words", "u1"), ("flags", "u1"), ("window", ">u2"), ("tcp_sum", ">u4")),
    ]
)
_ETHERNET_BYTES, _ROUTER_MAC = 14, 1
_SYN, _SYN_ACK, _PUSH_ACK = 0x02, 0x12, 0x18
CAPTURE_HEADER = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, _ETHERNET_BYTES + HEADER_BYTES, 1)


def log_rows(records):
    text = records.select(**_LOG_FIELDS).write_csv(separator="\t", include_header=False).encode()
    return text, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1


def capture_frames(records):
    """Only the headers, as `tcpdump -s 54` keeps them. A device's MAC is made of its address."""
    is_sent, size = col("sent_bytes") > 0, col("sent_bytes") + col("received_bytes")

    def by_way(sent, received):
        return pl.when(is_sent).then(sent).otherwise(received)

    fields = records.select(
        second=col("ts_us") // SECOND_US,
        microsecond=col("ts_us") % SECOND_US,
        kept_bytes=_ETHERNET_BYTES + HEADER_BYTES,
        frame_bytes=_ETHERNET_BYTES + size,
        dst_vendor=0x0200,
        dst_mac=by_way(_ROUTER_MAC, "device"),
        src_vendor=0x0200,
        src_mac=by_way("device", _ROUTER_MAC),
        ethertype=0x0800,
        version=0x4500,
        size=size,
        ttl=64,
        proto=6,
        src=by_way("device", "peer"),
        dst=by_way("peer", "device"),
        src_port=by_way("own_port", "port"),
        dst_port=by_way("port", "own_port"),
        seq=(col("start_us") + (col("turn") > 0) + (col("turn") - 1) * (size - HEADER_BYTES)) % 2**32,
        tcp_words=0x50,
        flags=pl.when(col("turn") == 0).then(by_way(_SYN, _SYN_ACK)).otherwise(_PUSH_ACK),
        window=1000,
    )
    frames = np.zeros(len(records), _FRAME)
    for field in fields:
        frames[field.name] = field.to_numpy()
    return frames.tobytes(), (1 + np.arange(len(frames))) * _FRAME.itemsize
