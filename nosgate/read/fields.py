"""One chunk of a table's columns, by role, and the typed values in them."""

import contextlib
import socket
from collections.abc import Mapping

import numpy as np
import polars as pl

from nosgate.basics.addresses import PROTOCOL_NAMES, parse_addresses, parse_macs
from nosgate.basics.clock import SECOND_US
from nosgate.read.numbers import by_distinct, cleaned, whole_numbers
from nosgate.read.origin import PLACE, Origin
from nosgate.read.times import TimeReader, unit_in

UNKNOWN_PROTOCOL = 255
_PROTOCOLS = {name: number for number, name in PROTOCOL_NAMES.items()}
_PROTOCOLS |= {
    "ip": 0,
    "hopopt": 0,
    "unknown_transport": 0,
    "ipip": 4,
    "ipv6": 41,
    "ipv6-frag": 44,
    "rsvp": 46,
    "ah": 51,
}
_PROTOCOLS |= {
    "ipv6-icmp": 58,
    "icmpv6": 58,
    "ipv6-no": 59,
    "eigrp": 88,
    "ospf": 89,
    "pim": 103,
    "vrrp": 112,
    "l2tp": 115,
}
_PROTOCOLS |= {"rtp": 17, "rtcp": 17, "udt": 17}  # Argus's names for some UDP
_NOT_IP = ["arp", "rarp", "man", "llc", "lldp", "stp", "loop", "eapol", "ipx/spx", "decnet", "unas"]
WITH_PORTS = [6, 17, 132]
MOST_COUNTED = 2**50
_TRUTHS = dict.fromkeys(("true", "t", "1"), True) | dict.fromkeys(("false", "f", "0"), False)


class Fields:
    """A value that cannot be read skips its row. The reason is counted, and its first case is named."""

    def __init__(self, origin: Origin, names: Mapping[str, str], times: TimeReader, place_word: str) -> None:
        self.origin, self.frame, self.times, self.tally = origin, origin.rows, times, origin.tally
        self._names, self._place_word = names, place_word
        self.is_kept = pl.Series(np.ones(len(self.frame), bool))

    def has(self, role: str) -> bool:
        return role in self.frame.columns

    def raw(self, role: str) -> pl.Series:
        return self.frame[role] if self.has(role) else pl.repeat(None, len(self.frame), dtype=pl.String, eager=True)

    def text(self, role: str) -> pl.Series:
        return cleaned(self.raw(role)) if self.has(role) else self.raw(role)

    def truth(self, role: str) -> pl.Series:
        """Null where a value is neither true nor false."""
        raw = self.raw(role)
        if raw.dtype == pl.Boolean or not self.has(role):
            return raw.cast(pl.Boolean)
        return self.text(role).str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)

    def put(self, **columns: pl.Series) -> None:
        self.frame = self.frame.with_columns(**columns)

    def skip(self, rows: pl.Series, reason: str, role: str | None = None) -> None:
        """With a `role`, its value is at fault, and the user is told."""
        rows = rows.fill_null(False) & self.is_kept
        if not rows.any():
            return
        if role:
            first = int(rows.arg_true()[0])
            value = self.raw(role)[first]
            self.origin.warn(
                f"{{file}}, {self._place_word} {self.frame[PLACE][first]}: {reason} "
                f"({'blank' if value is None else repr(str(value)[:60])} in the column {self._names.get(role, role)!r}). "
                "Such rows are skipped and counted.",
                rows,
            )
        self.tally.skip(reason, int(rows.sum()))
        self.is_kept = self.is_kept & ~rows

    def _unless_skipped(self, role: str) -> pl.Series:
        return self.raw(role) if self.is_kept.all() else self.raw(role).set(~self.is_kept, None)

    def count(self, role: str, may_be_blank: bool = True) -> pl.Series:
        raw = self._unless_skipped(role)
        numbers = whole_numbers(raw)
        is_bad = ~numbers.is_between(0, MOST_COUNTED).fill_null(False)
        if is_bad.any():
            self.skip(is_bad & cleaned(raw).is_not_null() if may_be_blank else is_bad, "unreadable count", role)
        return numbers.set(is_bad, 0)

    def time_or_null_us(self, role: str, unit: str | None = None) -> pl.Series:
        return self.times.read(self._unless_skipped(role), unit or unit_in(self._names.get(role, "")), self.origin)

    def time_us(self, role: str, unit: str | None = None) -> pl.Series:
        ts_us = self.time_or_null_us(role, unit)
        self.skip(ts_us.is_null(), "unreadable time", role)
        return ts_us.fill_null(0)

    def duration_us(self, role: str, unit: str) -> pl.Series:
        text = self.times.real_numbers(self._unless_skipped(role))
        scale = {"s": SECOND_US, "ms": 1e3, "us": 1, "ns": 1e-3}[unit_in(self._names.get(role, "")) or unit]
        length = text.cast(pl.Float64, strict=False)
        length_us = (length.set(length.is_infinite(), None) * scale).round().clip(-1, 1e16).cast(pl.Int64, strict=False)
        self.skip(length_us.is_null() & text.is_not_null(), "unreadable duration", role)
        return length_us.fill_null(0)

    def five_tuple(self) -> dict[str, pl.Series]:
        """With any MAC addresses. Ports are 0 for protocols that have none, whatever the file keeps there."""
        name = by_distinct(self.raw("proto"), lambda names: cleaned(names).str.to_lowercase())
        self.skip(name.is_in(_NOT_IP), "not IP")
        columns = {}
        for end in ("src", "dst"):
            text = self.text(f"{end}_ip")
            columns[f"{end}_hi"], columns[f"{end}_lo"] = parse_addresses(text).get_columns()
            is_unread = columns[f"{end}_lo"].is_null()
            if end == "src" and is_unread.any():
                is_blank = text.is_null() & self.text("dst_ip").is_null()
                self.skip(is_blank | (is_unread & text.str.contains(r"^(\w\w:){5}\w\w$|^\w+_\w\w:")), "not IP")
            self.skip(is_unread, "unreadable address", f"{end}_ip")
            columns[f"{end}_mac"] = by_distinct(self.text(f"{end}_mac"), parse_macs)

        proto = by_distinct(name, _protocol_numbers)
        is_unknown = ~proto.is_between(0, 255).fill_null(False)
        if (is_unknown & self.is_kept).any():
            found = name.filter(is_unknown & self.is_kept)[0]
            self.origin.warn(
                f"{{file}} has rows with no IP protocol that nosgate knows ({found or 'blank'!r:.40}). "
                f"They are kept as protocol {UNKNOWN_PROTOCOL}.",
                is_unknown & self.is_kept,
            )
        proto = proto.set(is_unknown, UNKNOWN_PROTOCOL)
        columns["proto"] = proto.set(
            (proto == 1) & (columns["src_hi"] != 0).fill_null(False), 58
        )  # Zeek says icmp for both
        for role in ("src_port", "dst_port"):
            columns[role] = self._port(role, proto.is_in([*WITH_PORTS, UNKNOWN_PROTOCOL]))
        return columns

    def _port(self, role: str, has_ports: pl.Series) -> pl.Series:
        if not self.has(role):
            self.origin.warn("{file} has no ports, so each pair of addresses is one flow.")
        raw = self._unless_skipped(role).set(~has_ports, None)
        port = whole_numbers(raw)
        if port.null_count() > raw.null_count():
            text = cleaned(raw).str.to_lowercase()
            named = {name: _named_port(name) for name in text.filter(port.is_null()).drop_nulls().unique().head(4096)}
            port = port.fill_null(text.replace_strict(named, default=None, return_dtype=pl.Int64))
            self.skip(port.is_null() & text.is_not_null(), "unreadable port", role)
        self.skip(~port.is_between(0, 65_535), "unreadable port", role)
        return port.fill_null(0).clip(0, 65_535)


def _protocol_numbers(names: pl.Series) -> pl.Series:
    named = names.str.strip_chars_end(".").replace_strict(_PROTOCOLS, default=None, return_dtype=pl.Int64)
    return named.fill_null(whole_numbers(names.set(named.is_not_null(), None)))


def _named_port(name: str) -> int | None:
    with contextlib.suppress(OSError, ValueError):
        return int(name[:10], 16) if name.startswith("0x") else socket.getservbyname(name)
    return None
