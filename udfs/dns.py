"""The name that a DNS query asks for, and the TTLs of a response's answers.

This is not left to dpkt, which rejects a whole message for one record type that it does not know (HTTPS, RRSIG),
for a name that is not UTF-8 (as in a tunnel), or for being cut short.
"""

import numpy as np

from nosgate.udfs.frames import u16, u32
from nosgate.udfs.jit import Array, inline, kernel

NEITHER, QUERY, RESPONSE = range(3)
MAX_NAME_BYTES = 255
_HEADER_BYTES = 12


@inline
def _is_header(data: Array, at: int, end: int) -> bool:
    """A standard query or its response, with the one question that every resolver sends."""
    return at + _HEADER_BYTES < end and data[at + 2] & 0x78 == 0 and u16(data, at + 4, True) == 1


@inline
def _skip_name(data: Array, at: int, end: int) -> int:
    while at < end and 0 < data[at] < 64:
        at += data[at] + 1
    if at >= end or 64 <= data[at] < 192:
        return end + 1
    return at + (1 if data[at] == 0 else 2)


@kernel
def read_messages(data: Array, offset: Array, length: Array, is_tcp: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Returns each message's kind, then the names and the TTLs, each as Arrow's offsets and values.

    A byte that is not printable ASCII, and a dot or backslash inside a label, is written as `\\DDD`.
    """
    kind = np.zeros(len(offset), np.uint8)
    name_edge, ttl_edge = np.zeros(len(offset) + 1, np.int32), np.zeros(len(offset) + 1, np.int32)
    names = np.empty(4 * np.minimum(length, MAX_NAME_BYTES).sum() + 1, np.uint8)
    ttls = np.empty(length.sum() // 11 + 1, np.int64)
    written = counted = 0
    for message in range(len(offset)):
        at, end = offset[message], offset[message] + length[message]
        # Over TCP a length comes first, unless it went in a segment of its own.
        if is_tcp[message] and _is_header(data, at + 2, end):
            at += 2
        name = at + _HEADER_BYTES
        name_end = _skip_name(data, name, end) if _is_header(data, at, end) else end + 1
        if name_end <= end and name_end - name <= MAX_NAME_BYTES:
            if data[at + 2] & 0x80:
                kind[message] = RESPONSE
                record = name_end + 4
                for _ in range(u16(data, at + 6, True)):
                    record = _skip_name(data, record, end)
                    if record + 10 > end:
                        break
                    ttl = u32(data, record + 4, True)
                    ttls[counted] = ttl if ttl < 2**31 else 0  # RFC 2181, section 8
                    counted += 1
                    record += 10 + u16(data, record + 8, True)
            else:
                kind[message] = QUERY
                while 0 < data[name] < 64:
                    for byte in data[name + 1 : name + 1 + data[name]]:
                        if 32 < byte < 127 and byte != 46 and byte != 92:
                            names[written] = byte
                            written += 1
                        else:
                            names[written], names[written + 1] = 92, 48 + byte // 100
                            names[written + 2], names[written + 3] = 48 + byte // 10 % 10, 48 + byte % 10
                            written += 4
                    names[written] = 46
                    written += 1
                    name += data[name] + 1
                if written > name_edge[message]:
                    written -= 1
                else:
                    names[written] = 46  # the root
                    written += 1
        name_edge[message + 1], ttl_edge[message + 1] = written, counted
    return kind, name_edge, names[:written], ttl_edge, ttls[:counted]
