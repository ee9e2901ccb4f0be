"""Large captures and Zeek logs of 40 devices, whose TCP connections each last a few seconds."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.arrays import Array

START_US = 1_700_000_000_000_000
HEADER = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 1)
_PUBLIC_ADDRESSES = (11 << 24, 100 << 24)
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
    """Headers only. Connections have `flow_packets` each on average, in both directions, with 40 open at a time.

    With one packet to a connection, each goes to a random address.
    """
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
        cloud = 0xC6120000 + device * 4 + connection // 40 % 4
        if flow_packets == 1:
            cloud = random.integers(*_PUBLIC_ADDRESSES, len(index))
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


def flooded_capture(folder: Path) -> Path:
    """Three hours of ordinary traffic, and in one minute of the last a million one-packet flows to random addresses."""
    path, before_s, rate_pps = folder / "flooded.pcap", 9000, 20
    with path.open("wb") as file:
        file.write(HEADER)
        file.writelines(records(before_s * rate_pps, rate_pps))
        file.writelines(records(1_000_000, 1e6 / 60, 1, START_US + before_s * 10**6))
        file.writelines(records(1740 * rate_pps, rate_pps, start_us=START_US + (before_s + 60) * 10**6))
    return path


def zeek_log(folder: Path, rows: int, rows_per_s: float = 20) -> Path:
    """A conn log. Each device calls its four servers, and a quarter of the rows are DNS queries to the router."""
    path, random = folder / f"conn-{rows}.log", np.random.default_rng(0)
    if path.exists():
        return path
    with path.open("wb") as file:
        for first in range(0, rows, 500_000):
            frame = _zeek_rows(np.arange(first, min(first + 500_000, rows)), rows_per_s, random)
            if not first:
                file.write("\t".join(["#separator \\x09\n#fields", *frame.columns]).encode() + b"\n")
            frame.write_csv(file, include_header=False, separator="\t", float_precision=6)
    return path


def _zeek_rows(index: Array, rows_per_s: float, random: np.random.Generator) -> pl.DataFrame:
    count = len(index)
    device, is_dns = random.integers(0, 40, count), random.random(count) < 0.25
    sent, received = np.where(is_dns, 1, random.integers(4, 16, (2, count)))
    sent_bytes, received_bytes = sent * random.integers(30, 90, count), received * random.integers(40, 900, count)

    def by_kind(dns: str, web: str | pl.Expr) -> pl.Expr:
        return pl.when(pl.Series(is_dns)).then(pl.lit(dns)).otherwise(pl.lit(web) if isinstance(web, str) else web)

    columns: dict[str, Any] = {
        "ts": START_US / 1e6 + (index + random.random(count)) / rows_per_s,
        "uid": "C" + pl.Series(index).hash().cast(pl.String),
        "id.orig_h": "192.168.1." + pl.Series(device + 2).cast(pl.String),
        "id.orig_p": random.integers(32_768, 61_000, count),
        "id.resp_h": by_kind("192.168.1.1", "198.18.0." + pl.lit(device * 4 + index % 4).cast(pl.String)),
        "id.resp_p": np.where(is_dns, 53, 443),
        "proto": by_kind("udp", "tcp"),
        "service": by_kind("dns", "ssl"),
        "duration": random.exponential(np.where(is_dns, 0.02, 2)),
        "orig_bytes": sent_bytes,
        "resp_bytes": received_bytes,
        "conn_state": pl.lit("SF"),
        "missed_bytes": 0,
        "history": by_kind("Dd", "ShADadFf"),
        "orig_pkts": sent,
        "orig_ip_bytes": sent_bytes + 40 * sent,
        "resp_pkts": received,
        "resp_ip_bytes": received_bytes + 40 * received,
    }
    return pl.DataFrame({"ts": columns.pop("ts")}).with_columns(**columns)
