"""The building block of generated traffic: packets from one device, each with a reply if it gets one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.addresses import IPV4_MAPPED
from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US

TCP, UDP = 6, 17
SYN_BYTES, RESET_BYTES, ACK_BYTES = 60, 40, 52
_STRANGERS = IPV4_MAPPED | 0xC6120000  # 198.18.0.0/15, which is set aside for tests


@dataclass
class Talker:
    """An IPv4 device. Addresses are the low halves of their mapped form, and times are seconds from `origin_us`."""

    address: int
    cloud: int
    resolver: int
    random: np.random.Generator
    cloud_port: int = 443
    mac: int = 0
    gateway_mac: int = 0
    usual_bytes_per_s: float = 0
    origin_us: int = 0
    first_port: int = 49_152
    parts: list[pl.DataFrame] = field(default_factory=list)
    _ports_used: int = 0

    def ports(self, count: int) -> Array:
        self._ports_used += count
        return self.first_port + np.arange(self._ports_used - count, self._ports_used) % 16_000

    def strangers(self, count: int) -> Array:
        return _STRANGERS + self.random.integers(1, 1 << 17, count)

    def every(self, period_s: float, start_s: float, end_s: float, jitter: float = 0.1) -> Array:
        beats = np.arange(start_s, end_s, period_s)
        times = beats + self.random.uniform(0, jitter * period_s, len(beats))
        return np.asarray(times[times < end_s])

    def poisson(self, period_s: float, start_s: float, end_s: float) -> Array:
        span_s = max(0, end_s - start_s)
        return np.sort(start_s + self.random.uniform(0, span_s, self.random.poisson(span_s / period_s)))

    def send(
        self,
        times_s: Array,
        peer: Any,
        port: Any,
        own_port: Any,
        size: Any,
        reply: Any = 0,
        proto: int = TCP,
        names: list[str] | None = None,
    ) -> None:
        """Each argument is one value, or one for each packet. A `reply` of size 0 is none."""

        def each(values: Any, kind: type = np.int64) -> Array:
            return np.broadcast_to(values, len(times_s)).astype(kind)

        ts_us = self.origin_us + (times_s * SECOND_US).astype(np.int64)
        own, other = (
            (each(self.address), each(own_port, np.int32), each(self.mac)),
            (each(peer), each(port, np.int32), each(self.gateway_mac)),
        )
        for src, dst, times_us, sizes, asked in (
            (own, other, ts_us, size, names),
            (other, own, ts_us + self.random.integers(15_000, 40_000, len(ts_us)), reply, None),
        ):
            columns = {
                "ts_us": times_us,
                "proto": each(proto, np.int32),
                "size": each(sizes),
                "src_hi": each(0),
                "dst_hi": each(0),
            }
            columns |= dict(
                zip(("src_lo", "src_port", "src_mac", "dst_lo", "dst_port", "dst_mac"), (*src, *dst), strict=True)
            )
            query = pl.Series(asked, dtype=pl.String) if asked else pl.lit(None, pl.String)
            self.parts.append(pl.DataFrame(columns).with_columns(dns_query=query).filter(pl.col("size") > 0))

    def connect(
        self, times_s: Array, peer: Any, port: Any, exchanges: int, size: int, reply: int, gap_s: float = 0.05
    ) -> None:
        """A TCP connection at each time: its opening, and then so many exchanges."""
        count = len(times_s)
        peer, port, own_port = np.broadcast_to(peer, count), np.broadcast_to(port, count), self.ports(count)
        self.send(times_s, peer, port, own_port, SYN_BYTES, SYN_BYTES)
        later_s = (times_s[:, None] + 0.05 + gap_s * np.arange(exchanges)).ravel()
        peer, port, own_port = (np.repeat(values, exchanges) for values in (peer, port, own_port))
        self.send(later_s, peer, port, own_port, size, reply)

    def look_up(self, times_s: Array, names: list[str], reply: int = 120) -> None:
        self.send(
            times_s, self.resolver, 53, self.ports(len(times_s)), [46 + len(name) for name in names], reply, UDP, names
        )

    def packets(self) -> pl.DataFrame:
        return pl.concat(self.parts).sort("ts_us", maintain_order=True)
