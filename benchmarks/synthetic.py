"""Large captures, by default cut to their headers: 40 devices whose TCP connections each last a few seconds."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

START_US = 1_700_000_000_000_000
HEADER = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 1)
_RECORD = np.dtype(
    [
        *((name, "<u4") for name in ("seconds", "micros", "captured", "original")),
        *(("dst_prefix", ">u4"), ("dst_mac", ">u2"), ("src_prefix", ">u4"), ("src_mac", ">u2"), ("kind", ">u2")),
        *(("version", ">u2"), ("size", ">u2"), ("fragment", ">u4"), ("ttl_proto", ">u2"), ("checksum", ">u2")),
        *(("src", ">u4"), ("dst", ">u4"), ("src_port", ">u2"), ("dst_port", ">u2"), ("seq_ack", ">u8")),
        *(("flags", ">u2"), ("rest", "V6")),
    ]
)


def records(packets: int, rate_pps: float = 2000, flow_packets: int = 200, start_us: int = START_US) -> Iterator[bytes]:
    """Connections have `flow_packets` each on average, in both directions, with 40 open at a time."""
    random = np.random.default_rng(0)
    for first in range(0, packets, 500_000):
        index = np.arange(first, min(first + 500_000, packets))
        device = random.integers(0, 40, len(index))
        connection = (
            index if flow_packets == 1 else (index + device * flow_packets) // (40 * flow_packets) * 40 + device
        )
        is_reply = (random.random(len(index)) < 0.6) & (flow_packets > 1)
        out = np.zeros(len(index), _RECORD)
        out["seconds"], out["micros"] = np.divmod(
            start_us + ((index + random.random(len(index))) * 1e6 / rate_pps).astype(np.int64), 10**6
        )
        out["size"] = np.where(is_reply, random.integers(60, 1500, len(index)), random.integers(52, 400, len(index)))
        out["captured"], out["original"] = 54, out["size"] + 14
        out["kind"], out["version"], out["ttl_proto"], out["flags"] = 0x0800, 0x4500, 0x4006, 0x5018
        out["src_prefix"] = out["dst_prefix"] = 0x02000000
        cloud = 0xC6120000 + (connection % 100_000 if flow_packets == 1 else device * 4 + connection // 40 % 4)
        for src, dst, own, other in (
            ("src_mac", "dst_mac", device + 2, 1),
            ("src", "dst", 0xC0A80102 + device, cloud),
            ("src_port", "dst_port", 1024 + connection // 40 % 60_000, 443),
        ):
            out[src], out[dst] = np.where(is_reply, other, own), np.where(is_reply, own, other)
        yield out.tobytes()


def with_payloads(headers: bytes) -> bytes:
    """The same records with whole frames."""
    own = np.frombuffer(headers, _RECORD).copy()
    own["captured"] = own["original"]
    ends = np.cumsum(16 + own["original"].astype(np.int64))
    whole = np.zeros(ends[-1], np.uint8)
    whole[(ends - 16 - own["original"])[:, None] + np.arange(_RECORD.itemsize)] = own.view(np.uint8).reshape(
        len(own), -1
    )
    return whole.tobytes()


def capture(
    folder: Path, packets: int, rate_pps: float = 2000, flow_packets: int = 200, is_whole: bool = False
) -> Path:
    path = folder / f"{packets}-{rate_pps:g}-{flow_packets}-{is_whole}.pcap"
    if not path.exists():
        with path.open("wb") as file:
            file.write(HEADER)
            file.writelines(map(with_payloads if is_whole else bytes, records(packets, rate_pps, flow_packets)))
    return path
