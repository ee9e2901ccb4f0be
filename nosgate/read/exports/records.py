"""Turn exported records into the rows of a flow log: their times, their ends before NAT, and their counts before sampling."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.addresses import IPV4_MAPPED, PRIVATE, inside
from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US
from nosgate.read.exports.exporters import ANY_SAMPLER
from nosgate.read.exports.templates import Fields, Template
from nosgate.read.fields import MOST_COUNTED, WITH_PORTS
from nosgate.read.layouts.base import both_directions
from nosgate.read.layouts.verdicts import IP_SIZES, Shown, with_verdicts
from nosgate.read.tally import Tally
from nosgate.read.times import LATEST_US

_NTP_EPOCH_S = 2_208_988_800  # from 1900 to 1970
_FULL_PACKET_BYTES = 1500
_PACKET_COUNTS, _BYTE_COUNTS = ("packets", "total_packets", "out_packets"), ("bytes", "total_bytes", "out_bytes")


class ExportBatch(NamedTuple):
    """Records of one template."""

    template: Template
    sampling: dict[int, float]
    records: list[bytes]
    sets: list[tuple[int, int, int, int]]  # for each of those: how many, the first one's place, export_ms and boot_ms


def log_rows_of(batches: list[ExportBatch], tally: Tally) -> pa.Table | None:
    parts = [_columns(batch) for batch in batches]
    rows = pl.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}).sort("place")
    tally.records += len(rows)
    for reason, is_kept in {
        "not IP": pl.col("has_addresses"),
        "unreadable time": pl.col("ts_us").is_between(0, LATEST_US) & (pl.col("end_us") <= LATEST_US),
    }.items():
        tally.skip(reason, len(rows) - len(rows := rows.filter(is_kept)))
    if rows.is_empty():
        return None
    if rows["is_sampled"].any():
        tally.warn(
            "The exporter samples its packets. Counts were scaled up, but most short connections are missing, so scans and "
            "command channels can be missed. Turn sampling off if the router can bear it."
        )
    shown = Shown(flags=rows["flags"], reply_flags=rows["reply_flags"], icmp_type=rows["icmp_type"].replace(-1, None))
    rows = rows.drop("place", "has_addresses", "is_sampled", "flags", "reply_flags", "icmp_type").with_columns(
        src_mac=0,
        dst_mac=0,
        is_reply=False,
        uid=None,
        **dict.fromkeys(("malicious", "is_copy"), pl.lit(None, pl.Boolean)),
    )
    return both_directions(with_verdicts(rows, shown, IP_SIZES))


def _columns(batch: ExportBatch) -> dict[str, Array]:
    fields = batch.template.fields_of(b"".join(batch.records))
    counts, first_places, export_ms, boot_ms = np.array(batch.sets, np.int64).T
    record = _Record(fields, int(counts.sum()))
    one_in = _one_in(record, batch.sampling)
    packets, size = _totals(record, _PACKET_COUNTS, _BYTE_COUNTS, one_in)
    reply_packets, reply_bytes = _totals(record, ("reply_packets",), ("reply_bytes",), one_in)
    start_us, end_us = _times_us(record, np.repeat(export_ms, counts), np.repeat(boot_ms, counts))
    return {
        "place": np.arange(record.rows) + np.repeat(first_places - (np.cumsum(counts) - counts), counts),
        "ts_us": start_us,
        "end_us": np.maximum(start_us, end_us),
        **_ends(record),
        "packet_count": packets,
        "size": size,
        "reply_packets": reply_packets,
        "reply_bytes": reply_bytes,
        "is_sampled": one_in > 1,
        "flags": record.first("flags") & 0xFF,
        "reply_flags": record.first("reply_flags") & 0xFF,
    }


class _Record(NamedTuple):
    fields: Fields
    rows: int

    def has(self, name: str) -> bool:
        return name in self.fields

    def first(self, *names: str) -> Array:
        """The first of these fields that is not 0. One that the template lacks is 0."""
        found = np.zeros(self.rows, np.int64)
        for name in filter(self.has, names):
            found = np.where(found == 0, np.minimum(self.fields[name], MOST_COUNTED).astype(np.int64), found)
        return found


def _one_in(record: _Record, sampling: dict[int, float]) -> Array:
    """How many packets each counted one stands for."""
    usual = sampling.get(ANY_SAMPLER) or (next(iter(sampling.values())) if len(sampling) == 1 else 1)
    one_in = np.full(record.rows, float(usual))
    for sampler, own in sampling.items() if record.has("sampler") else ():
        one_in[record.first("sampler") == sampler] = own
    return np.where(record.first("sampling") > 0, record.first("sampling"), one_in)


def _totals(record: _Record, packets: tuple[str, ...], sizes: tuple[str, ...], one_in: Array) -> list[Array]:
    size = record.first(*sizes)
    # Some firewalls count only bytes.
    count = record.first(*packets) if any(map(record.has, packets)) else -(-size // _FULL_PACKET_BYTES)
    return [np.minimum(each * one_in, MOST_COUNTED).astype(np.int64) for each in (count, size)]


def _times_us(record: _Record, export_ms: Array, boot_ms: Array) -> tuple[Array, Array]:
    """Where a record has only one of the two, its duration gives the other. With neither, it ended as it was exported."""
    boot_ms = np.where(record.first("boot_ms") > 0, record.first("boot_ms"), boot_ms)
    start_us, end_us = (_moment_us(record, edge, export_ms, boot_ms) for edge in ("start", "end"))
    length_us = record.first("duration_us") + record.first("duration_ms") * 1000 * (not record.has("duration_us"))
    if end_us is None and start_us is not None and (record.has("duration_us") or record.has("duration_ms")):
        end_us = start_us + length_us
    if end_us is None:
        end_us = np.where(record.first("event_ms") > 0, record.first("event_ms"), export_ms) * 1000
    return end_us - length_us if start_us is None else start_us, end_us


def _moment_us(record: _Record, edge: str, export_ms: Array, boot_ms: Array) -> Array | None:
    if record.has(f"{edge}_ntp"):
        seconds, fraction = (part.astype(np.int64) for part in np.divmod(record.fields[f"{edge}_ntp"], 2**32))
        return np.asarray((seconds - _NTP_EPOCH_S) % 2**32 * SECOND_US + (fraction * SECOND_US + 2**31 >> 32))
    if record.has(f"{edge}_ms"):
        return record.first(f"{edge}_ms") * 1000
    if record.has(f"{edge}_uptime_ms"):
        # Uptime starts again from 0 every 49.7 days, so this takes the reading that is nearest to the export.
        ago_ms = (export_ms - boot_ms - record.first(f"{edge}_uptime_ms") + 2**31) % 2**32 - 2**31
        return np.asarray((export_ms - ago_ms) * 1000)
    if record.has(f"{edge}_ago_us"):
        return np.asarray(export_ms * 1000 - record.first(f"{edge}_ago_us"))
    return record.first(f"{edge}_s") % 2**32 * SECOND_US if record.has(f"{edge}_s") else None


def _ends(record: _Record) -> dict[str, Array]:
    """The five-tuple as the local network knows it."""
    zeros, proto = np.zeros(record.rows, np.uint64), record.first("proto") & 0xFF
    ipv6 = {
        f"{end}_{half}": record.fields.get(f"{end}_ipv6_{half}", zeros).view(np.int64)
        for end in ("src", "dst")
        for half in ("hi", "lo")
    }
    is_ipv6 = np.any(list(ipv6.values()), axis=0)  # some templates have room for both kinds
    ends = {}
    for end in ("src", "dst"):
        ends[f"{end}_hi"] = ipv6[f"{end}_hi"]
        ends[f"{end}_lo"] = np.where(is_ipv6, ipv6[f"{end}_lo"], IPV4_MAPPED | record.first(f"{end}_ipv4") % 2**32)
        ends[f"{end}_port"] = record.first(f"{end}_port") & 0xFFFF
    # NetFlow has always put ICMP's type and code in the place of the port. All 0 may mean that the exporter keeps neither.
    packed = record.first("icmp", "dst_port") >> 8 & 0xFF
    icmp_type = record.first("icmp_type") if record.has("icmp_type") else np.where(packed > 0, packed, -1)
    if record.has("nat_dst_ipv4"):  # what comes in through NAT is addressed to the router, and goes to a device
        inner_lo = IPV4_MAPPED | record.first("nat_dst_ipv4") % 2**32
        comes_in = (
            ~is_ipv6 & inside(PRIVATE, ends["dst_hi"], inner_lo) & ~inside(PRIVATE, ends["src_hi"], ends["src_lo"])
        )
        ends["dst_lo"] = np.where(comes_in, inner_lo, ends["dst_lo"])
        ends["dst_port"] = np.where(comes_in, record.first("nat_dst_port", "dst_port") & 0xFFFF, ends["dst_port"])
    for port in ("src_port", "dst_port"):
        ends[port] = ends[port] * np.isin(proto, WITH_PORTS)
    has_addresses = is_ipv6 | (record.has("src_ipv4") and record.has("dst_ipv4"))
    return ends | {"proto": proto, "icmp_type": icmp_type, "has_addresses": has_addresses}
