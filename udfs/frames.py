"""Find the frames in a buffer of pcap records or pcapng blocks."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, inline, lean

MAX_RECORD_BYTES = 1 << 24
# Why a kernel stopped.
NEEDS_BYTES, IS_FULL, IS_CORRUPT, AT_HEADER_BLOCK = range(4)
SECTION_BLOCK, INTERFACE_BLOCK, OLD_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, PACKET_BLOCK = 0x0A0D0D0A, 1, 2, 3, 6
NO_TIME = -1
MAX_SECONDS = 253_402_300_799  # the end of the year 9999


class Frames(NamedTuple):
    """All int64."""

    ts_us: Array
    offset: Array
    captured: Array
    original: Array
    link_type: Array


@inline
def u16(data: Array, at: int, is_big_endian: bool) -> int:
    a, b = np.int64(data[np.uint64(at)]), np.int64(data[np.uint64(at + 1)])
    return (a << 8 | b) if is_big_endian else (b << 8 | a)  # type: ignore[return-value]


@inline
def u32(data: Array, at: int, is_big_endian: bool) -> int:
    a, b = np.int64(data[np.uint64(at)]), np.int64(data[np.uint64(at + 1)])
    c, d = np.int64(data[np.uint64(at + 2)]), np.int64(data[np.uint64(at + 3)])
    return (a << 24 | b << 16 | c << 8 | d) if is_big_endian else (d << 24 | c << 16 | b << 8 | a)  # type: ignore[return-value]


@lean
def pcap_frames(
    data: Array, at: int, is_big_endian: bool, ticks_per_us: int, header_bytes: int, link_type: int, out: Frames
) -> tuple[int, int, int]:
    """Returns how many frames were found, the offset after them, and why it stopped."""
    count = 0
    while at + header_bytes <= len(data):
        captured = u32(data, at + 8, is_big_endian)
        fraction = u32(data, at + 4, is_big_endian)
        if captured > MAX_RECORD_BYTES:
            return count, at, IS_CORRUPT
        if at + header_bytes + captured > len(data):
            break
        if count == len(out.ts_us):
            return count, at, IS_FULL
        fraction_us = fraction if ticks_per_us == 1 else fraction // 1000
        out.ts_us[count] = u32(data, at, is_big_endian) * 1_000_000 + fraction_us
        out.offset[count], out.captured[count] = at + header_bytes, captured
        out.original[count], out.link_type[count] = u32(data, at + 12, is_big_endian), link_type
        count += 1
        at += header_bytes + captured
    return count, at, NEEDS_BYTES


@lean
def pcapng_frames(data: Array, at: int, is_big_endian: bool, interfaces: Array, out: Frames) -> tuple[int, int, int]:
    """Like `pcap_frames`, but it also stops at a section or interface block, which the caller reads.

    `interfaces` has rows of link type, ticks per second and offset in seconds.
    """
    count = 0
    while at + 12 <= len(data):
        kind, length = u32(data, at, is_big_endian), u32(data, at + 4, is_big_endian)
        if kind == SECTION_BLOCK:
            return count, at, AT_HEADER_BLOCK
        if length < 12 or length % 4 or length > MAX_RECORD_BYTES:
            return count, at, IS_CORRUPT
        if at + length > len(data):
            break
        if u32(data, at + length - 4, is_big_endian) != length:
            return count, at, IS_CORRUPT
        if kind == INTERFACE_BLOCK:
            return count, at, AT_HEADER_BLOCK
        if count == len(out.ts_us):
            return count, at, IS_FULL
        if kind == SIMPLE_PACKET_BLOCK:
            out.ts_us[count] = NO_TIME
            out.offset[count] = out.captured[count] = out.original[count] = out.link_type[count] = 0
            count += 1
        elif kind in (PACKET_BLOCK, OLD_PACKET_BLOCK):
            if length < 32:
                return count, at, IS_CORRUPT
            index = u32(data, at + 8, is_big_endian) if kind == PACKET_BLOCK else u16(data, at + 8, is_big_endian)
            captured = u32(data, at + 20, is_big_endian)
            if index >= len(interfaces) or captured > length - 32:
                return count, at, IS_CORRUPT
            ticks = np.uint64(u32(data, at + 12, is_big_endian)) << np.uint64(32)
            ticks |= np.uint64(u32(data, at + 16, is_big_endian))
            per_second = np.uint64(interfaces[index, 1])
            seconds = np.int64(min(ticks // per_second, np.uint64(1 << 60))) + interfaces[index, 2]
            rest = ticks % per_second
            if per_second <= 1 << 43:
                fraction_us = np.int64(rest * np.uint64(1_000_000) // per_second)
            else:  # the product would overflow
                fraction_us = np.int64(rest / per_second * 1e6)
            out.ts_us[count] = seconds * 1_000_000 + fraction_us if 0 <= seconds <= MAX_SECONDS else NO_TIME
            out.offset[count], out.captured[count] = at + 28, captured
            out.original[count], out.link_type[count] = u32(data, at + 24, is_big_endian), interfaces[index, 0]
            count += 1
        at += length
    return count, at, NEEDS_BYTES
