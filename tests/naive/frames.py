"""The whole frames in the body of a capture, as (µs, offset, captured bytes, original bytes, link type)."""

import struct


def pcap_frames(data, order, ticks_per_us, header_bytes, link_type):
    """Also returns where the first incomplete record starts."""
    found, at = [], 0
    while at + header_bytes <= len(data):
        seconds, ticks, captured, original = struct.unpack_from(f"{order}IIII", data, at)
        if at + header_bytes + captured > len(data):
            break
        found.append((seconds * 10**6 + ticks // ticks_per_us, at + header_bytes, captured, original, link_type))
        at += header_bytes + captured
    return found, at


def pcapng_frames(data, order, interfaces):
    """Also returns where the first incomplete block starts. A frame without a usable time has -1."""
    found, at = [], 0
    while at + 12 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        if at + length > len(data):
            break
        if kind == 3:  # a simple packet block
            found.append((-1, 0, 0, 0, 0))
        if kind in (2, 6):  # an obsolete packet block, or an enhanced one
            layout = "HxxIIII" if kind == 2 else "IIIII"
            interface, high, low, captured, original = struct.unpack_from(order + layout, data, at + 8)
            link_type, ticks_per_second, offset_s = interfaces[interface]
            ts_us = (high * 2**32 + low) * 10**6 // ticks_per_second + offset_s * 10**6
            is_before_year_10000 = 0 <= ts_us < 253_402_300_800 * 10**6
            found.append((ts_us if is_before_year_10000 else -1, at + 28, captured, original, link_type))
        at += length
    return found, at
