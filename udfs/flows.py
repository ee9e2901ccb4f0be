"""Cut each flow's packets into stretches, so that whose they are is asked once for a stretch and not for every packet."""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.expiring import LONG_AGO_S, claim, entry_type, is_live, place_of
from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, inner, kernel, lean

# The table's clock counts windows, so `expires_s` is the first window in which the flow is no longer live.
FLOW = entry_type(
    ("flow_id", np.int64),
    ("device_hi", np.int64),
    ("device_lo", np.int64),
    ("claim_mac", np.int64),
    ("second", np.int64),  # of its latest packet
    ("macs", np.int32),  # a hash of that packet's
    ("packets", np.int32),  # since it was last asked about
    ("stretch", np.int32),  # its latest one, while a piece is being cut
    ("clique_id", np.int8),
    ("is_forged", np.bool_),
    ("is_young", np.bool_),  # it has had one packet
)
STRETCH = np.dtype(
    [
        ("packet", np.int64),  # its first
        ("last_packet", np.int64),
        ("place", np.int64),  # of its flow in the table
        ("previous", np.int64),  # the same flow's stretch before it, or NO_STRETCH
        ("kind", np.int64),
        ("packets", np.int64),  # that its flow has had since it was last asked about, with this stretch's first
    ]
)
NO_STRETCH = -1
# The kinds of stretch. A flow is asked about again at its second packet, which may follow the first answer, at its
# first packet of each second, and when its MACs change. A log's record is asked about only once.
OPENS, HAS_OTHER_MACS, ASKS_AGAIN, GOES_ON = range(4)
_SECOND_US = 1_000_000


class Packets(NamedTuple):
    key: Array
    ts_us: Array
    expires_window: Array
    src_mac: Array
    dst_mac: Array


@lean
def cut_stretches(
    packets: Packets,
    window_us: int,
    is_log: bool,
    entries: Array,
    used: Array,
    stretches: Array,
    flows: Array,
    stretch_of: Array,
) -> tuple[int, int]:
    """Until `stretches` is full. Returns how many packets it took, and how many stretches they made.

    `flows` gets each stretch's flow as that stretch leaves it. The table's `entries` only get places for new flows, so
    the caller may stop after any second.
    """
    count = 0
    for at in range(len(packets.key)):
        if count == len(stretches):
            return at, count
        place = place_of(entries, packets.key[at])
        entry = entries[place]
        if entry.key == 0:
            claim(entry, used, packets.key[at], 0, LONG_AGO_S)
        previous = entry.stretch if entry.stretch < count and stretches[entry.stretch].place == place else NO_STRETCH
        flow = entry if previous == NO_STRETCH else flows[previous]
        second, macs = packets.ts_us[at] // _SECOND_US, np.int32(mix(mix(0, packets.src_mac[at]), packets.dst_mac[at]))
        if not is_live(flow, packets.ts_us[at] // window_us):
            kind = OPENS
        elif is_log:
            kind = GOES_ON
        elif flow.macs != macs:
            kind = HAS_OTHER_MACS
        else:
            kind = ASKS_AGAIN if flow.is_young or flow.second != second else GOES_ON
        if kind != GOES_ON or previous == NO_STRETCH or flow.second != second:
            stretch = stretches[count]
            stretch.packet, stretch.place, stretch.previous, stretch.kind = at, place, previous, kind
            stretch.packets = flow.packets
            flows[count] = flow
            flow, entry.stretch = flows[count], count
            count += 1
        flow.packets = flow.packets + 1 if kind == GOES_ON else 1
        flow.expires_s, flow.second, flow.macs, flow.is_young = packets.expires_window[at], second, macs, kind == OPENS
        stretch_of[at], stretches[entry.stretch].last_packet = entry.stretch, at
    return len(packets.key), count


@inner
def _key(src_hi: int, src_lo: int, dst_hi: int, dst_lo: int, rest: int) -> Any:
    return np.int64(mix(mix(mix(mix(mix(0, src_hi), src_lo), dst_hi), dst_lo), rest)) | 1


@kernel
def flow_keys(src_hi: Array, src_lo: Array, dst_hi: Array, dst_lo: Array, rest: Array) -> Array:
    """`rest` is the ports and the protocol, or the id of a log's record."""
    keys = np.empty(len(rest), np.int64)
    for at in range(len(rest)):
        keys[at] = _key(src_hi[at], src_lo[at], dst_hi[at], dst_lo[at], rest[at])
    return keys


@kernel
def hash_connections(
    rows: Array, src_hi: Array, src_lo: Array, dst_hi: Array, dst_lo: Array, src_port: Array, dst_port: Array
) -> Array:
    keys = np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        keys[at] = _key(src_hi[row], src_lo[row], dst_hi[row], dst_lo[row], src_port[row] << 16 | dst_port[row])
    return keys
