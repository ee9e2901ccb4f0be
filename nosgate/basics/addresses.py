"""IP addresses as two int64 halves with IPv4 mapped into IPv6, MAC addresses as one, and both as text."""

import ipaddress
import socket
import struct
from collections.abc import Iterable

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from nosgate.basics.arrays import Array

IPV4_MAPPED = 0xFFFF << 32
IPV4_HOST_BITS = 8  # the rules take a network to be a /24, or a /64 in IPv6
LINK_LOCAL = ("169.254.0.0/16", "fe80::/10")
PRIVATE = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")
_HALVES = struct.Struct(">qq")
_IPV4_PREFIX = bytes(10) + b"\xff\xff"
PROTOCOL_NAMES = {1: "icmp", 2: "igmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "icmp6", 132: "sctp"}
PROTOCOLS_BY_NUMBER = [PROTOCOL_NAMES.get(number, f"protocol {number}") for number in range(256)]  # for SQL


def halves(text: str) -> tuple[int, int] | None:
    """None if `text` is no IP address."""
    try:
        if ":" in text:
            packed = socket.inet_pton(socket.AF_INET6, text.strip("[]").partition("%")[0])
        else:
            packed = _IPV4_PREFIX + socket.inet_pton(socket.AF_INET, text)
    except (OSError, ValueError):
        return None
    return _HALVES.unpack(packed)


def address_text(hi: int, lo: int) -> str:
    packed = _HALVES.pack(hi, lo)
    if packed.startswith(_IPV4_PREFIX):
        return socket.inet_ntop(socket.AF_INET, packed[12:])
    return socket.inet_ntop(socket.AF_INET6, packed)


def is_ipv4(hi: Array, lo: Array) -> Array:
    return np.asarray((hi == 0) & (lo >> 32 == 0xFFFF))


def has_ipv4(end: str) -> pl.Expr:
    """The same of the columns of a row's `src` or `dst`."""
    return (pl.col(f"{end}_hi") == 0) & (pl.col(f"{end}_lo") // 2**32 == IPV4_MAPPED >> 32)


def format_addresses(hi: Array, lo: Array) -> pl.Series:
    return pl.Series("text", address_dictionary(hi, lo).dictionary_decode())


def address_dictionary(hi: Array, lo: Array) -> pa.DictionaryArray:
    """The addresses as text, with each distinct one spelt only once."""
    codes = pc.dictionary_encode(lo).indices
    if hi.any():
        codes = pc.dictionary_encode(pc.dictionary_encode(hi).indices.to_numpy().astype(np.int64) << 32 | codes).indices
    rows = np.zeros(codes.to_numpy().max(initial=-1) + 1, np.int64)
    rows[codes.to_numpy()] = np.arange(len(codes))
    hi, lo = hi[rows], lo[rows]
    octets = [pl.col("lo") // 2**shift % 256 for shift in (24, 16, 8, 0)]
    text = pl.DataFrame({"lo": lo}).select(pl.concat_str(octets, separator=".")).to_series()
    if len(others := np.flatnonzero(~is_ipv4(hi, lo))):
        text = text.scatter(others, list(map(address_text, hi[others].tolist(), lo[others].tolist())))
    return pa.DictionaryArray.from_arrays(codes, text.to_arrow().cast(pa.string()))


def parse_addresses(text: pl.Series) -> pl.DataFrame:
    """Columns `hi` and `lo`, null where the text is no address."""
    distinct = text.drop_nulls().unique()
    parsed = [halves(value.strip()) or (None, None) for value in distinct.to_list()]
    known = pl.DataFrame(parsed, schema={"hi": pl.Int64, "lo": pl.Int64}, orient="row").with_columns(text=distinct)
    return text.to_frame("text").join(known, on="text", how="left", maintain_order="left").drop("text")


def mac_text(mac: int) -> str:
    return mac.to_bytes(6).hex(":")


def mac_dictionary(macs: Array) -> pa.DictionaryArray:
    """As text, and null where there is no address."""
    coded = pc.dictionary_encode(macs if macs.all() else pa.array(macs, mask=macs == 0))
    return pa.DictionaryArray.from_arrays(
        coded.indices, pa.array(map(mac_text, coded.dictionary.to_pylist()), pa.string())
    )


def parse_macs(text: pl.Series) -> pl.Series:
    digits = text.str.replace_all(r"[:.\-\s]", "")
    return digits.set(digits.str.len_bytes() != 12, None).str.to_integer(base=16, strict=False).abs().fill_null(0)


def inside(networks: Iterable[str], hi: Array, lo: Array) -> Array:
    """Whether each address lies in one of the CIDR `networks`."""
    found = np.zeros(len(hi), bool)
    for text in networks:
        network = ipaddress.ip_network(text)
        prefix, bits = (_IPV4_PREFIX, network.prefixlen + 96) if network.version == 4 else (b"", network.prefixlen)
        base_hi, base_lo = _HALVES.unpack(prefix + network.network_address.packed)
        mask_hi, mask_lo = _HALVES.unpack((2**128 - 2 ** (128 - bits)).to_bytes(16))
        matches = (hi & mask_hi == base_hi) & (lo & mask_lo == base_lo)
        found |= matches if network.version == 4 else matches & ~is_ipv4(hi, lo)
    return found


def service_text(proto: int, port: int) -> str:
    name = PROTOCOL_NAMES.get(proto, f"protocol {proto}")
    return f"{name}/{port}" if port else name
