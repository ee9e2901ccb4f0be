"""Give each packet its flow and that flow's owner, in an open-addressing table of the flows that are live."""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.hosts import OVERLAP_US
from nosgate.udfs.jit import Array, inline, inner, kernel, lean
from nosgate.udfs.knowledge import (
    NO_CLAIM,
    End,
    Knowledge,
    device_with_mac,
    find_claim,
    is_router,
    is_within,
    note_sent,
)
from nosgate.udfs.owners import DOWN, Owner, owner_of
from nosgate.udfs.sides import Site

FLOW = np.dtype(
    [
        ("src_hi", "i8"),
        ("src_lo", "i8"),
        ("dst_hi", "i8"),
        ("dst_lo", "i8"),
        ("rest", "i8"),
        ("number", "i8"),  # its id + 1, so that 0 is an empty row
        ("live_until", "i8"),
        ("device_hi", "i8"),
        ("device_lo", "i8"),
        ("claim", "i4"),
        ("device", "u2"),
        ("clique", "u1"),
        ("is_forged", "?"),  # its sender is not at the address that it shows
    ],
    align=True,
)
_SECOND_US, _NEVER_US = 1_000_000, 2**62
OPENED = np.dtype([("packet", "i8"), ("device_hi", "i8"), ("device_lo", "i8"), ("device_mac", "i8")])


class Packets(NamedTuple):
    ts_us: Array
    src_hi: Array
    src_lo: Array
    dst_hi: Array
    dst_lo: Array
    src_mac: Array
    dst_mac: Array
    src_port: Array
    dst_port: Array
    rest: Array  # of its flow's key: the ports and the protocol, or a log's record
    live_until: Array  # the last window in which it keeps its flow live


class Tracked(NamedTuple):
    """A row for each packet."""

    flow_id: Array
    device_id: Array
    clique_id: Array
    device_hi: Array
    device_lo: Array


@inner
def _hash(src_hi: int, src_lo: int, dst_hi: int, dst_lo: int, rest: int) -> Any:
    return np.int64(mix(mix(mix(src_hi, src_lo), dst_hi), dst_lo) + mix(1, rest))


@inline
def _find_flow(table: Array, src_hi: int, src_lo: int, dst_hi: int, dst_lo: int, rest: int) -> Any:
    """The flow with this key, or the empty row where it belongs."""
    mask = len(table) - 1
    row = _hash(src_hi, src_lo, dst_hi, dst_lo, rest) & mask
    flow = table[np.uint64(row)]
    while flow.number != 0 and not (
        flow.rest == rest
        and flow.src_lo == src_lo
        and flow.dst_lo == dst_lo
        and flow.src_hi == src_hi
        and flow.dst_hi == dst_hi
    ):
        row = (row + 1) & mask
        flow = table[np.uint64(row)]
    return flow


@lean
def assign_flows(
    packets: Packets,
    window_us: int,
    is_log: bool,
    site: Site,
    known: Knowledge,
    table: Array,
    next_flow: int,
    tracked: Tracked,
    opened: Array,
    newcomers: int,
) -> tuple[int, int]:
    """Returns how many rows of `tracked` and of `opened` it filled. `table` needs an empty row for every packet.

    A flow has one owner. When its packets turn out to be another's, it ends and a new one opens. A log's record is
    never cut in this way. Once so many `newcomers` have asked for a device id, it stops at the end of that second.
    """
    count, counters, stop_us = 0, known.counters[0], _NEVER_US
    for at in range(len(packets.ts_us)):
        ts_us, rest = packets.ts_us[at], packets.rest[at]
        if ts_us >= stop_us:
            return at, count
        src = End(packets.src_hi[at], packets.src_lo[at], packets.src_mac[at], np.int64(packets.src_port[at]))  # type: ignore[arg-type]
        dst = End(packets.dst_hi[at], packets.dst_lo[at], packets.dst_mac[at], np.int64(packets.dst_port[at]))  # type: ignore[arg-type]
        flow = _find_flow(table, src.hi, src.lo, dst.hi, dst.lo, rest)
        is_live = flow.number != 0 and (flow.live_until + 1) * window_us > ts_us
        if not is_live or not (is_log or _keeps_its_owner(known, flow, dst if flow.clique == DOWN else src, ts_us)):
            asked = counters.lowest_free_id + counters.flows_without_room  # each request for an id raises one of them
            owner, clique = owner_of(known, site, src, dst, ts_us)
            newcomers -= counters.lowest_free_id + counters.flows_without_room > asked
            if newcomers <= 0:
                stop_us = (ts_us // _SECOND_US + 1) * _SECOND_US
            is_forged = clique != DOWN and (owner.hi != src.hi or owner.lo != src.lo)
            if not is_live or _is_news(known, flow, owner, is_forged, ts_us):
                flow.src_hi, flow.src_lo, flow.dst_hi, flow.dst_lo, flow.rest = src.hi, src.lo, dst.hi, dst.lo, rest
                flow.device, flow.clique, flow.is_forged = owner.device, clique, is_forged
                new = opened[count]
                new.packet, new.device_hi, new.device_lo = at, owner.hi, owner.lo
                new.device_mac = known.devices[owner.device].mac
                count += 1
                flow.number = next_flow + count
            flow.claim, flow.device_hi, flow.device_lo = owner.claim, owner.hi, owner.lo
        flow.live_until = packets.live_until[at]
        tracked.flow_id[at], tracked.device_id[at], tracked.clique_id[at] = flow.number - 1, flow.device, flow.clique
        tracked.device_hi[at], tracked.device_lo[at] = flow.device_hi, flow.device_lo
    return len(packets.ts_us), count


@inline
def _keeps_its_owner(known: Knowledge, flow: Any, own: End, ts_us: int) -> bool:
    """Whether this packet of a live flow needs no new decision, as nearly all do not. If so, it is noted here."""
    if flow.claim == NO_CLAIM:
        return True
    claim, is_sent = known.claims[flow.claim], flow.clique != DOWN
    if claim.mac != own.mac:
        return not _is_taken_over(known, claim, own, is_sent, ts_us)
    if not claim.is_held or claim.device != flow.device or claim.lo != own.lo or flow.is_forged:
        return False
    if is_sent:
        note_sent(claim, ts_us)
    return bool(is_sent or claim.is_answered)


@inner
def _is_taken_over(known: Knowledge, claim: Any, own: End, is_sent: bool, ts_us: int) -> bool:
    """Whether another device has taken over the flow's address.

    Usually not: another MAC mostly means the same packet, seen again beyond a router.
    """
    if is_router(known, own.mac):
        return False
    if is_sent:
        return bool(device_with_mac(known, own.mac).is_host) and not is_within(OVERLAP_US, claim.last_sent_us, ts_us)
    return bool(known.claims[find_claim(known.claims, own.mac, own.hi, own.lo)].sent_packets > 0)


@inner
def _is_news(known: Knowledge, flow: Any, owner: Owner, is_forged: bool, ts_us: int) -> bool:
    """Whether a live flow must be opened anew.

    It must if its owner changed, if it became or ceased to be forged, or if a move was undone.
    Later steps learn of such changes only from new flows.
    """
    is_retraction = owner.device != 0 and known.devices[owner.device].retracted_us == ts_us
    return bool(owner.device != flow.device or is_forged != flow.is_forged or is_retraction)


@lean
def rehash(live: Array, table: Array) -> None:
    """Put the flows of `live` into the empty `table`, whose length is a power of two."""
    mask = len(table) - 1
    for at in range(len(live)):
        flow = live[at]
        row = _hash(flow.src_hi, flow.src_lo, flow.dst_hi, flow.dst_lo, flow.rest) & mask
        while table[row].number != 0:
            row = (row + 1) & mask
        table[row] = flow


@kernel
def hash_connections(
    rows: Array, src_hi: Array, src_lo: Array, dst_hi: Array, dst_lo: Array, src_port: Array, dst_port: Array
) -> Array:
    keys = np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        keys[at] = _hash(src_hi[row], src_lo[row], dst_hi[row], dst_lo[row], src_port[row] << 16 | dst_port[row])
    return keys
