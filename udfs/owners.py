"""Decide which device a new flow belongs to, and which link it uses, from what earlier flows have shown."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, kernel

UP, DOWN, LAN = range(3)
NO_DEVICE = 0
# A row of the table of facts is (kind, high word, low word, value). Kind 0 is an empty row.
ROUTER, HOST, LOCAL_PREFIX, DEVICE_BY_MAC, DEVICE_BY_ADDRESS = range(1, 6)
_IPV4_ANY = 0xFFFF << 32


class Ends(NamedTuple):
    """One end of each new flow."""

    hi: Array
    lo: Array
    mac: Array
    is_local: Array


@kernel
def find(facts: Array, kind: int, high: int, low: int) -> int:
    """The row that holds this fact, or the empty one where it belongs."""
    row = np.int64(mix(mix(kind, high), low)) & (len(facts) - 1)
    while facts[row, 0] != 0 and not (facts[row, 0] == kind and facts[row, 1] == high and facts[row, 2] == low):
        row = (row + 1) & (len(facts) - 1)
    return int(row)


@kernel
def reinsert(kept: Array, facts: Array) -> None:
    for fact in kept:
        row = find(facts, fact[0], fact[1], fact[2])
        for word in range(4):
            facts[row, word] = fact[word]


@kernel
def _knows(facts: Array, kind: int, word: int) -> bool:
    return bool(facts[find(facts, kind, word, 0), 0] != 0)


@kernel
def _learn(facts: Array, counts: Array, kind: int, word: int, value: int) -> None:
    row = find(facts, kind, word, 0)
    # Each kind has an eighth of the table, so that forged packets cannot fill it.
    if facts[row, 0] == 0 and counts[kind] < len(facts) // 8:
        facts[row, 0], facts[row, 1], facts[row, 3] = kind, word, value
        counts[kind] += 1


@kernel
def _is_group(hi: int, lo: int, mac: int) -> bool:
    is_ipv4_group = hi == 0 and lo >> 32 == 0xFFFF and ((lo >> 28) & 15 == 14 or lo & 0xFFFFFFFF == 0xFFFFFFFF)
    return is_ipv4_group or (hi >> 56) & 0xFF == 0xFF or (mac >> 40) & 1 == 1


@kernel
def assign_owners(
    src: Ends, dst: Ends, learns_ipv6: bool, facts: Array, counts: Array, devices: Array
) -> tuple[Array, Array, Array]:
    """Returns each flow's device and clique, and its device's address as two words.

    `devices` has a row of (kind, high word, low word) for each device, and kind 0 where an id is free. When none is
    free, a flow gets NO_DEVICE and `counts[0]` goes up.
    """
    device, clique = np.zeros(len(src.hi), np.int32), np.zeros(len(src.hi), np.int32)
    address = np.zeros((len(src.hi), 2), np.int64)
    free = 1
    for at in range(len(device)):
        src_hi, src_lo, src_mac, dst_hi, dst_mac = src.hi[at], src.lo[at], src.mac[at], dst.hi[at], dst.mac[at]
        is_from_local, is_to_local = src.is_local[at], dst.is_local[at]
        is_to_group = _is_group(dst_hi, dst.lo[at], dst_mac)
        is_from_router = _knows(facts, ROUTER, src_mac)
        if src_hi == 0 and src_lo >> 32 == 0xFFFF:
            if src_mac != 0 and is_from_local and not is_to_local and not is_to_group:
                _learn(facts, counts, HOST, src_mac, src_lo)
            elif src_mac != 0 and not is_from_local and src_lo != _IPV4_ANY and not is_from_router:
                if not is_to_local and not is_to_group and _knows(facts, HOST, src_mac):
                    # A known host forging its source. Calling it a router would let it shed its history.
                    is_from_local, src_lo = True, facts[find(facts, HOST, src_mac, 0), 3]
                else:
                    _learn(facts, counts, ROUTER, src_mac, 0)
        elif learns_ipv6:
            is_to_router = _knows(facts, ROUTER, dst_mac)
            if src_hi >> 61 == 1:  # global unicast
                stays_on_link = (dst_hi >> 48) & 0xFFFF in (0xFF02, 0xFE80)
                if stays_on_link or (not is_from_router and (is_to_router or _knows(facts, HOST, src_mac))):
                    _learn(facts, counts, LOCAL_PREFIX, src_hi, 0)
                is_from_local = is_from_local or _knows(facts, LOCAL_PREFIX, src_hi)
            if dst_hi >> 61 == 1:
                if is_from_router and not is_to_router and not is_from_local and not is_to_group:
                    _learn(facts, counts, LOCAL_PREFIX, dst_hi, 0)
                is_to_local = is_to_local or _knows(facts, LOCAL_PREFIX, dst_hi)

        if is_from_local:
            hi, lo, mac = src_hi, src_lo, src_mac
            clique[at] = LAN if is_to_local or is_to_group else UP
        elif is_to_local and not is_to_group:
            hi, lo, mac = dst_hi, dst.lo[at], dst_mac
            clique[at] = DOWN
        else:
            clique[at] = LAN if is_to_group else UP
            continue
        address[at, 0], address[at, 1] = hi, lo
        kind = DEVICE_BY_ADDRESS
        if mac != 0 and not _knows(facts, ROUTER, mac):
            kind, hi, lo = DEVICE_BY_MAC, 0, mac
        row = find(facts, kind, hi, lo)
        if facts[row, 0] == 0:
            while free < len(devices) and devices[free, 0] != 0:
                free += 1
            if free == len(devices):
                counts[0] += 1
                continue
            facts[row, 0], facts[row, 1], facts[row, 2], facts[row, 3] = kind, hi, lo, free
            devices[free, 0], devices[free, 1], devices[free, 2] = kind, hi, lo
        device[at] = facts[row, 3]
    return device, clique, address
