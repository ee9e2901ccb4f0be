"""Give each packet the id of its flow, in an open-addressing table of the flows that are live."""

from typing import Any

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, kernel

# A table row is one cache line: five words of key, then these. FLOW holds the id + 1, so that 0 is an empty row.
FLOW, UNTIL, OWNER = 5, 6, 7
ROW_WORDS = 8


@kernel
def _hash(a: int, b: int, c: int, d: int, e: int) -> Any:
    return np.int64(mix(mix(mix(a, b), c), d) + mix(1, e))


@kernel
def assign_flows(
    ts_us: Array,
    src_hi: Array,
    src_lo: Array,
    dst_hi: Array,
    dst_lo: Array,
    rest: Array,
    live_until: Array,
    window_us: int,
    table: Array,
    next_flow: int,
) -> tuple[Array, Array, Array]:
    """Returns each packet's flow id, its row of `table`, and the packets that opened a flow.

    All key words are int64; `rest` packs ports and protocol. `table` needs an empty row for every packet, and more.
    """
    flow_id, place = np.empty(len(ts_us), np.int64), np.empty(len(ts_us), np.int64)
    openers = np.empty(len(ts_us), np.int64)
    opened, mask = 0, len(table) - 1
    for at in range(len(ts_us)):
        a, b, c, d, e = src_hi[at], src_lo[at], dst_hi[at], dst_lo[at], rest[at]
        row = np.uint64(_hash(a, b, c, d, e) & mask)
        while table[row, FLOW] != 0 and not (
            table[row, 4] == e
            and table[row, 1] == b
            and table[row, 3] == d
            and table[row, 0] == a
            and table[row, 2] == c
        ):
            row = (row + np.uint64(1)) & np.uint64(mask)
        if table[row, FLOW] == 0 or (table[row, UNTIL] + 1) * window_us <= ts_us[at]:
            table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4] = a, b, c, d, e
            openers[opened] = at
            opened += 1
            table[row, FLOW] = next_flow + opened
        table[row, UNTIL] = live_until[at]
        flow_id[at], place[at] = table[row, FLOW] - 1, row
    return flow_id, place, openers[:opened]


@kernel
def rehash(live_rows: Array, table: Array) -> None:
    """Put `live_rows` into the empty `table`, whose length is a power of two."""
    mask = len(table) - 1
    for at in range(len(live_rows)):
        row = _hash(live_rows[at, 0], live_rows[at, 1], live_rows[at, 2], live_rows[at, 3], live_rows[at, 4]) & mask
        while table[row, FLOW] != 0:
            row = (row + 1) & mask
        for word in range(ROW_WORDS):
            table[row, word] = live_rows[at, word]


@kernel
def spread_owners(
    flow_id: Array, place: Array, first_new: int, new_device: Array, new_clique: Array, table: Array
) -> tuple[Array, Array]:
    """Each packet's device and clique. Those of the flows from `first_new` on are given, and go into `table`."""
    device, clique = np.empty(len(flow_id), np.int32), np.empty(len(flow_id), np.int32)
    for at in range(len(flow_id)):
        new = flow_id[at] - first_new
        if new >= 0:
            table[place[at], OWNER] = np.int64(new_device[new]) << 2 | new_clique[new]
        device[at], clique[at] = table[place[at], OWNER] >> 2, table[place[at], OWNER] & 3
    return device, clique


@kernel
def hash_connections(
    rows: Array, src_hi: Array, src_lo: Array, dst_hi: Array, dst_lo: Array, src_port: Array, dst_port: Array
) -> Array:
    keys = np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        keys[at] = _hash(src_hi[row], src_lo[row], dst_hi[row], dst_lo[row], src_port[row] << 16 | dst_port[row])
    return keys
