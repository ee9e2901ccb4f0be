"""The name that a DNS query asks for, and the TTLs and addresses of a response's answers.

This is not left to dpkt, which rejects a whole message for one record type that it does not know (HTTPS, RRSIG),
for a name that is not UTF-8 (as in a tunnel), or for being cut short.
"""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.decode import IPV4_MAPPED
from nosgate.udfs.frames import u16, u32
from nosgate.udfs.jit import Array, inner, lean

NEITHER, QUERY, RESPONSE = range(3)
MAX_NAME_BYTES = 255
HEADER_BYTES = 12
MAX_ESCAPED_BYTES = 4 * MAX_NAME_BYTES
_DOT, _BACKSLASH = 46, 92
# Between a record's name and its data lie its type, class, TTL and length.
_RECORD_FIELD_BYTES = 10
_A, _AAAA, _INTERNET = 1, 28, 1


class Messages(NamedTuple):
    """Each message's kind, then its name, TTLs and addresses, each as Arrow's offsets and values."""

    kind: Array
    name_edge: Array
    names: Array
    ttl_edge: Array
    ttls: Array
    address_edge: Array
    addresses: Array  # rows of two halves


@inner
def _is_header(data: Array, at: int, end: int) -> bool:
    """A standard query or its response, with the one question that every resolver sends."""
    return at + HEADER_BYTES < end and data[at + 2] & 0x78 == 0 and u16(data, at + 4, True) == 1


@inner
def _skip_name(data: Array, at: int, end: int) -> int:
    while at < end and 0 < data[at] < 64:
        at += data[at] + 1
    if at >= end or 64 <= data[at] < 192:
        return end + 1
    return at + (1 if data[at] == 0 else 2)


@inner
def _write_label(data: Array, at: int, end: int, text: Array, written: int) -> int:
    """Add a label and a dot to `text`, and return its new length.

    A byte that is not printable ASCII, and a dot or backslash inside the label, is written as `\\DDD`.
    """
    for place in range(at, end):
        byte = data[place]
        if 32 < byte < 127 and byte != _DOT and byte != _BACKSLASH:
            text[written] = byte
            written += 1
        else:
            text[written], text[written + 1] = _BACKSLASH, 48 + byte // 100
            text[written + 2], text[written + 3] = 48 + byte // 10 % 10, 48 + byte % 10
            written += 4
    text[written] = _DOT
    return written + 1


@inner
def _record_address(data: Array, fields: int, end: int) -> tuple[bool, int, int]:
    """Whether the record whose fields start here is a whole A or AAAA record, and the halves of its address."""
    kind, length, at = u16(data, fields, True), u16(data, fields + 8, True), fields + _RECORD_FIELD_BYTES
    is_address, hi, lo = False, 0, 0
    if at + length <= end and u16(data, fields + 2, True) & 0x7FFF == _INTERNET:  # mDNS has a use for the top bit
        if kind == _A and length == 4:
            is_address, lo = True, IPV4_MAPPED | u32(data, at, True)
        elif kind == _AAAA and length == 16:
            is_address, hi = True, u32(data, at, True) << 32 | u32(data, at + 4, True)
            lo = u32(data, at + 8, True) << 32 | u32(data, at + 12, True)
    return is_address, hi, lo


def read_messages(data: Array, offset: Array, length: Array, is_tcp: Array) -> Messages:
    """A response's addresses are all those among its answers, whichever aliases lead to them."""
    most_records = length.sum() // (_RECORD_FIELD_BYTES + 1) + 1
    out = Messages(
        kind=np.zeros(len(offset), np.uint8),
        names=np.empty(4 * np.minimum(length, MAX_NAME_BYTES).sum() + 1, np.uint8),
        ttls=np.empty(most_records, np.int64),
        addresses=np.empty((most_records, 2), np.int64),
        **{name: np.zeros(len(offset) + 1, np.int32) for name in ("name_edge", "ttl_edge", "address_edge")},
    )
    written, counted, found = _read_into(out, data, offset, length, is_tcp)
    return out._replace(names=out.names[:written], ttls=out.ttls[:counted], addresses=out.addresses[:found])


@lean
def _read_into(out: Messages, data: Array, offset: Array, length: Array, is_tcp: Array) -> tuple[int, int, int]:
    kind, name_edge, names, ttl_edge, ttls, address_edge, addresses = out
    written = counted = found = 0
    for message in range(len(offset)):
        at, end = offset[message], offset[message] + length[message]
        # Over TCP a length comes first, unless it went in a segment of its own.
        if is_tcp[message] and _is_header(data, at + 2, end):
            at += 2
        name = at + HEADER_BYTES
        name_end = _skip_name(data, name, end) if _is_header(data, at, end) else end + 1
        if name_end <= end and name_end - name <= MAX_NAME_BYTES:
            kind[message] = RESPONSE if data[at + 2] & 0x80 else QUERY
            while 0 < data[name] < 64:
                written = _write_label(data, name + 1, name + 1 + data[name], names, written)
                name += data[name] + 1
            if written > name_edge[message]:
                written -= 1
            else:
                names[written] = _DOT  # the root
                written += 1
        if kind[message] == RESPONSE:
            record, has_failed = name_end + 4, data[at + 3] & 15 != 0
            for _ in range(u16(data, at + 6, True)):
                record = _skip_name(data, record, end)
                if record + _RECORD_FIELD_BYTES > end:
                    break
                ttl = u32(data, record + 4, True)
                ttls[counted] = ttl if ttl < 2**31 else 0  # RFC 2181, section 8
                counted += 1
                is_address, hi, lo = _record_address(data, record, end)
                if is_address and not has_failed:
                    addresses[found, 0], addresses[found, 1] = hi, lo
                    found += 1
                record += _RECORD_FIELD_BYTES + u16(data, record + 8, True)
        name_edge[message + 1], ttl_edge[message + 1], address_edge[message + 1] = written, counted, found
    return written, counted, found
