"""Find the frames in a buffer of pcap records or pcapng blocks."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, inner, lean

MAX_RECORD_BYTES = 1 << 24
# Why a kernel stopped.
NEEDS_BYTES, IS_FULL, IS_CORRUPT, AT_HEADER_BLOCK = range(4)
SECTION_BLOCK, INTERFACE_BLOCK, OLD_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, PACKET_BLOCK = 0x0A0D0D0A, 1, 2, 3, 6
NO_TIME = -1
MAX_SECONDS = 253_402_300_799  # the end of the year 9999
# Offsets in a pcap record, which starts with its seconds.
_RECORD_FRACTION, _RECORD_CAPTURED, _RECORD_ORIGINAL = 4, 8, 12
# A pcapng block is its kind, its length, a body, and its length again, in words of four bytes.
_WORD_BYTES, _BLOCK_LENGTH, _EMPTY_BLOCK_BYTES = 4, 4, 12
# Offsets in a packet block.
_INTERFACE, _TICKS_HIGH, _TICKS_LOW, _CAPTURED, _ORIGINAL, _FRAME = 8, 12, 16, 20, 24, 28
_EMPTY_PACKET_BLOCK_BYTES = _FRAME + _WORD_BYTES
# The columns of `interfaces`.
_LINK_TYPE, _TICKS_PER_SECOND, _OFFSET_S = range(3)
_MOST_EXACT_TICKS_PER_SECOND = 1 << 43  # a million times more would overflow
_SECONDS_CEILING = 1 << 60  # far beyond MAX_SECONDS, and safe to add an offset to


class Frames(NamedTuple):
    """All int64."""

    ts_us: Array
    offset: Array  # of the frame's first byte in the buffer
    captured: Array  # bytes in the buffer
    original: Array  # bytes on the wire
    link_type: Array


@inner
def u16(data: Array, at: int, is_big_endian: bool) -> int:
    """The unsigned 16-bit number at `at`. Unsigned indices spare the test for negative ones."""
    a, b = np.int64(data[np.uint64(at)]), np.int64(data[np.uint64(at + 1)])
    return (a << 8 | b) if is_big_endian else (b << 8 | a)  # type: ignore[return-value]


@inner
def u32(data: Array, at: int, is_big_endian: bool) -> int:
    """The unsigned 32-bit number at `at`."""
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
        captured = u32(data, at + _RECORD_CAPTURED, is_big_endian)
        fraction = u32(data, at + _RECORD_FRACTION, is_big_endian)
        if captured > MAX_RECORD_BYTES:
            return count, at, IS_CORRUPT
        if at + header_bytes + captured > len(data):
            break
        if count == len(out.ts_us):
            return count, at, IS_FULL
        fraction_us = fraction if ticks_per_us == 1 else fraction // 1000
        out.ts_us[count] = u32(data, at, is_big_endian) * 1_000_000 + fraction_us
        out.offset[count], out.captured[count] = at + header_bytes, captured
        out.original[count], out.link_type[count] = u32(data, at + _RECORD_ORIGINAL, is_big_endian), link_type
        count += 1
        at += header_bytes + captured
    return count, at, NEEDS_BYTES


@lean
def pcapng_frames(data: Array, at: int, is_big_endian: bool, interfaces: Array, out: Frames) -> tuple[int, int, int]:
    """Like `pcap_frames`, but it also stops at a section or interface block, which the caller reads.

    `interfaces` has rows of link type, ticks per second and offset in seconds.
    """
    count = 0
    while at + _EMPTY_BLOCK_BYTES <= len(data):
        kind, length = u32(data, at, is_big_endian), u32(data, at + _BLOCK_LENGTH, is_big_endian)
        if kind == SECTION_BLOCK:
            return count, at, AT_HEADER_BLOCK
        if length < _EMPTY_BLOCK_BYTES or length % _WORD_BYTES or length > MAX_RECORD_BYTES:
            return count, at, IS_CORRUPT
        if at + length > len(data):
            break
        if u32(data, at + length - _WORD_BYTES, is_big_endian) != length:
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
            if length < _EMPTY_PACKET_BLOCK_BYTES:
                return count, at, IS_CORRUPT
            field = at + _INTERFACE
            interface = u32(data, field, is_big_endian) if kind == PACKET_BLOCK else u16(data, field, is_big_endian)
            captured = u32(data, at + _CAPTURED, is_big_endian)
            if interface >= len(interfaces) or captured > length - _EMPTY_PACKET_BLOCK_BYTES:
                return count, at, IS_CORRUPT
            ticks = np.uint64(u32(data, at + _TICKS_HIGH, is_big_endian)) << np.uint64(32)
            ticks |= np.uint64(u32(data, at + _TICKS_LOW, is_big_endian))
            per_second = np.uint64(interfaces[interface, _TICKS_PER_SECOND])
            seconds = np.int64(min(ticks // per_second, np.uint64(_SECONDS_CEILING))) + interfaces[interface, _OFFSET_S]
            spare_ticks = ticks % per_second
            if per_second <= _MOST_EXACT_TICKS_PER_SECOND:
                fraction_us = np.int64(spare_ticks * np.uint64(1_000_000) // per_second)
            else:
                fraction_us = np.int64(spare_ticks / per_second * 1e6)
            out.ts_us[count] = seconds * 1_000_000 + fraction_us if 0 <= seconds <= MAX_SECONDS else NO_TIME
            out.offset[count], out.captured[count] = at + _FRAME, captured
            out.original[count] = u32(data, at + _ORIGINAL, is_big_endian)
            out.link_type[count] = interfaces[interface, _LINK_TYPE]
            count += 1
        at += length
    return count, at, NEEDS_BYTES
