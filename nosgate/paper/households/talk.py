"""The building block of generated traffic: packets from one device, each with a reply if it gets one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from nosgate.basics.addresses import IPV4_MAPPED, format_addresses
from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US

TCP, UDP = 6, 17
SYN_BYTES, RESET_BYTES, ACK_BYTES = 60, 40, 52
_STRANGERS = IPV4_MAPPED | 0xC6120000  # 198.18.0.0/15, which is set aside for tests
_HEADERS = (
    "ts_us",
    "proto",
    "size",
    *(f"{end}_{part}" for end in ("src", "dst") for part in ("hi", "lo", "port", "mac")),
)
_NO_DNS: dict[str, Any] = {
    "dns_query": pl.lit(None, pl.String),
    "dns_answered_name": pl.lit(None, pl.String),
    "dns_addresses": pl.lit(None, pl.List(pl.String)),
}


def _address_lists(answers: Any, count: int) -> pl.Series:
    rows = np.asarray(answers) if np.ndim(answers) == 2 else np.reshape(answers, (-1, 1))
    lo = np.broadcast_to(rows, (count, rows.shape[1])).ravel()
    return format_addresses(np.zeros_like(lo), lo).reshape((count, -1)).cast(pl.List(pl.String))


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
    neighbour: int = 0  # another device on its LAN
    busiest_hour: pl.DataFrame | None = None  # its own packets and their replies, timed from that hour's start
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
        answers: Any = None,
    ) -> None:
        """Each argument is one value, or one for each packet. A `reply` of size 0 is none.

        With `names` these are DNS queries, and `answers` has the address for each, or a row of them.
        """

        def each(values: Any, kind: type = np.int64) -> Array:
            return np.broadcast_to(values, len(times_s)).astype(kind)

        ts_us = self.origin_us + (times_s * SECOND_US).astype(np.int64)
        own, other = (
            (each(self.address), each(own_port, np.int32), each(self.mac)),
            (each(peer), each(port, np.int32), each(self.gateway_mac)),
        )
        asked, answered = {"dns_query": pl.Series(names, dtype=pl.String)} if names else {}, {}
        if names and answers is not None:
            addresses = _address_lists(answers, len(names))
            answered = {"dns_answered_name": asked["dns_query"], "dns_addresses": addresses}
        for src, dst, times_us, sizes, of_dns in (
            (own, other, ts_us, size, asked),
            (other, own, ts_us + self.random.integers(15_000, 40_000, len(ts_us)), reply, answered),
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
            self.parts.append(pl.DataFrame(columns).with_columns(**_NO_DNS | of_dns).filter(pl.col("size") > 0))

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

    def look_up(self, times_s: Array, names: list[str], reply: int = 120, answers: Any = None) -> None:
        sizes = [46 + len(name) for name in names]
        self.send(times_s, self.resolver, 53, self.ports(len(times_s)), sizes, reply, UDP, names, answers)

    def look_up_and_connect(self, times_s: Array, name: str, peers: Any, port: Any = 443) -> None:
        self.look_up(times_s, [name] * len(times_s), answers=peers)
        self.connect(times_s + 0.05, peers, port, 2, 250, 200)

    def repeat(self, packets: pl.DataFrame, offset_s: float) -> None:
        """Earlier packets again, from new ports."""
        own_ports = {end: (pl.col(f"{end}_lo") == self.address) & (pl.col(f"{end}_port") > 0) for end in ("src", "dst")}
        shift = int(self.ports(1)[0]) * 7919  # a prime, so that one repeat's ports are not the next one's
        ports = {
            f"{end}_port": pl.when(is_own)
            .then(self.first_port + (pl.col(f"{end}_port").cast(pl.Int64) + shift) % 16_000)
            .otherwise(f"{end}_port")
            .cast(pl.Int32)
            for end, is_own in own_ports.items()
        }
        moved = packets.with_columns(pl.col("ts_us") + self.origin_us + round(offset_s * SECOND_US), **ports)
        self.parts.append(moved.select(pl.selectors.by_name(*_HEADERS, *_NO_DNS)))

    def packets(self) -> pl.DataFrame:
        return pl.concat(self.parts, how="diagonal_relaxed").sort("ts_us", maintain_order=True)
