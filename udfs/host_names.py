"""The name that a device gives itself, in a DHCP request or an mDNS response."""

import numpy as np

from nosgate.udfs.decode import DHCP, Packets, Payloads
from nosgate.udfs.dns import (
    DOT,
    HEADER_BYTES,
    MAX_ESCAPED_BYTES,
    MAX_NAME_BYTES,
    RECORD_FIELD_BYTES,
    record_address,
    skip_name,
    write_label,
)
from nosgate.udfs.frames import u16, u32
from nosgate.udfs.jit import Array, inline, kernel

# The layout of a DHCP message: RFC 2131, section 2.
_REQUEST, _ETHERNET_ADDRESS, _MAGIC_COOKIE = 1, 0x0106, 0x63825363
_CLIENT_MAC_AT, _COOKIE_AT, _OPTIONS_AT = 28, 236, 240
_PAD, _HOST_NAME, _FULL_NAME, _END = 0, 12, 81, 255
_IS_IN_LABELS = 4  # the flag of option 81 for a name in the format of DNS: RFC 4702, section 2.1
_MOST_POINTERS = 16  # pointers can form a loop, and a real name has one or two
_LOCAL = tuple(b".local")


@kernel
def _write_dotted(data: Array, at: int, end: int, text: Array, written: int) -> int:
    """Add a name that is plain text, which some clients end with a zero byte."""
    label = at
    while at < end and data[at] != 0:
        if data[at] == DOT:
            written, label = write_label(data, label, at, text, written), at + 1
        at += 1
    return write_label(data, label, at, text, written) if label < at else written


@kernel
def _write_labels(data: Array, message: int, at: int, end: int, text: Array, written: int) -> int:
    """Add a name in the format of DNS, whose pointers count from `message`. A broken name adds nothing."""
    before, name_bytes, pointers = written, 0, 0
    while at < end and data[at] != 0:
        length = np.int64(data[at])
        if length >= 192 and at + 2 <= end and pointers < _MOST_POINTERS:
            at, pointers = message + (u16(data, at, True) & 0x3FFF), pointers + 1
        elif length < 64 and at + 1 + length <= end and name_bytes + 1 + length <= MAX_NAME_BYTES:
            written = write_label(data, at + 1, at + 1 + int(length), text, written)
            at, name_bytes = at + 1 + int(length), name_bytes + 1 + int(length)
        else:
            return before
    return written


@inline
def _is_dhcp_request(data: Array, at: int, end: int) -> bool:
    return at + _OPTIONS_AT <= end and data[at] == _REQUEST and u32(data, at + _COOKIE_AT, True) == _MAGIC_COOKIE


@kernel
def _write_dhcp_name(data: Array, message: int, end: int, text: Array, written: int) -> int:
    """Add the host name, or else the full name."""
    at, full_name, full_name_end = message + _OPTIONS_AT, 0, 0
    while at + 2 <= end and data[at] != _END:
        if data[at] == _PAD:
            at += 1
            continue
        code, value, at = data[at], at + 2, at + 2 + data[at + 1]
        if at > end:
            break
        if code == _HOST_NAME and value < at and data[value] != 0:
            return _write_dotted(data, value, at, text, written)
        if code == _FULL_NAME:
            full_name, full_name_end = value + 3, at
    if full_name >= full_name_end:
        return written
    if data[full_name - 3] & _IS_IN_LABELS:
        return _write_labels(data, full_name, full_name, full_name_end, text, written)
    return _write_dotted(data, full_name, full_name_end, text, written)


@kernel
def _own_record(data: Array, message: int, end: int, own_hi: int, own_lo: int) -> int:
    """Where the name of the record with the sender's own address starts in an mDNS response, or `end`.

    A reflector or a sleep proxy sends the records of others, whose addresses are not its own.
    """
    if message + HEADER_BYTES > end or data[message + 2] & 0xF8 != 0x80:
        return end
    at = message + HEADER_BYTES
    for _ in range(u16(data, message + 4, True)):
        at = skip_name(data, at, end) + 4
        if at > end:
            break
    for _ in range(u16(data, message + 6, True) + u16(data, message + 8, True) + u16(data, message + 10, True)):
        fields = skip_name(data, at, end)
        if fields + RECORD_FIELD_BYTES > end:
            break
        is_address, hi, lo = record_address(data, fields, end)
        if is_address and hi == own_hi and lo == own_lo and u32(data, fields + 4, True):  # TTL 0 gives the name up
            return at
        at = fields + RECORD_FIELD_BYTES + u16(data, fields + 8, True)
    return end


@inline
def _without_local(text: Array, start: int, end: int) -> int:
    """Where a name ends without `.local`."""
    suffix = end - len(_LOCAL)
    is_local = suffix > start
    for place in range(len(_LOCAL)):
        is_local = is_local and text[suffix + place] | 32 == _LOCAL[place]
    return suffix if is_local else end


@kernel
def read_host_names(data: Array, rows: Array, packets: Packets, payloads: Payloads) -> tuple[Array, Array, Array]:
    """For the DHCP and mDNS packets in `rows`: their names as Arrow's offsets and values, and the clients' MACs.

    A name is empty and a MAC is 0 where there is none.
    """
    name_edge, macs = np.zeros(len(rows) + 1, np.int32), np.zeros(len(rows), np.int64)
    # Pointers can make a name longer than its message. Memory that is never written to costs nothing.
    names = np.empty(len(rows) * (MAX_ESCAPED_BYTES + 1), np.uint8)
    written = 0
    for place, row in enumerate(rows):
        at, end = payloads.offset[row], payloads.offset[row] + payloads.captured[row]
        start = written
        if payloads.kind[row] != DHCP:
            record = _own_record(data, at, end, packets.src_hi[row], packets.src_lo[row])
            written = _write_labels(data, at, record, end, names, start)
        elif _is_dhcp_request(data, at, end):
            written = _write_dhcp_name(data, at, end, names, start)
            if u16(data, at + 1, True) == _ETHERNET_ADDRESS:
                macs[place] = u16(data, at + _CLIENT_MAC_AT, True) << 32 | u32(data, at + _CLIENT_MAC_AT + 2, True)
        written = _without_local(names, start, max(start, written - 1))  # less the last dot
        name_edge[place + 1] = written
    return name_edge, names[:written], macs
