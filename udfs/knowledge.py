"""What traffic has shown of a site so far: facts about MACs and prefixes, the devices, and their claims to addresses.

Every table has a fixed size, so forged traffic cannot grow it.
"""

from typing import Any, NamedTuple

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, inner, lean

# Row 0 of `devices` and of `claims` stays empty, so it can be read in place of one that is missing.
NO_DEVICE = NO_CLAIM = 0
LONG_AGO_US = -(2**62)
# An address that has sent nothing for this long is out of use. Most devices speak every few minutes.
LAPSE_US = 30 * 60 * 1_000_000

# The kinds of fact. 0 is an empty row.
ROUTER = 1  # by MAC
LOCAL_PREFIX = 2  # by the first half of a global IPv6 address
ON_LINK = 3  # by a /24 or /64 in which a host was seen with no router in between
PREFIX_BEHIND = 4  # by a MAC and a small number: an outside /64 that was sent to through this MAC
DEVICE_BY_MAC = 5
DEVICE_BY_ADDRESS = 6
FACT_KINDS = 7
FACT_ROWS_PER_DEVICE = 16
CLAIMS_PER_BUCKET = 8

FACT = np.dtype([("kind", "i8"), ("hi", "i8"), ("lo", "i8"), ("value", "i8")])
COUNTERS = np.dtype([("lowest_free_id", "i8"), ("flows_without_room", "i8")])
DEVICE = np.dtype(
    [
        # What it was first known by, which stays its name: DEVICE_BY_MAC, DEVICE_BY_ADDRESS, or 0 where the id is free.
        ("kind", "i8"),
        ("name_hi", "i8"),
        ("name_lo", "i8"),
        ("mac", "i8"),  # its own, or the one that a repeater lends it; 0 behind a router
        ("ipv4", "i8"),  # like the next two, the low half of an address, or 0
        ("former_ipv4", "i8"),  # where it returns if its last move turns out to be a forgery
        ("home_ipv4", "i8"),  # the address that its history belongs to, should its MAC turn out to be shared
        ("other_hi", "i8"),  # its latest IPv6 address, or else a link-local one
        ("other_lo", "i8"),
        ("moved_us", "i8"),  # when `ipv4` last changed
        ("retracted_us", "i8"),  # when a move last turned out to be a forgery
        ("doubted_us", "i8"),  # when it last sent from an address that is taken to be forged
        ("new_prefix_us", "i8"),  # when it last sent from an IPv6 prefix that was not known as local
        ("shared_us", "i8"),  # when its MAC was last seen to carry another device
        ("mixed_us", "i8"),  # when it was found to have been credited with a busier neighbour's traffic
        ("counting_since_us", "i8"),
        ("new_addresses", "i8"),  # that its MAC has shown since then
        ("lodgers_since_us", "i8"),
        ("new_lodgers", "i8"),  # the devices that were found behind its MAC since then
        ("unproven_lodger", "i8"),  # the one of them that stands for every source that nobody has answered
        ("unproven_lodger_us", "i8"),
        ("is_host", "?"),  # it has called the outside from a local address
        ("is_answered", "?"),  # a frame has been delivered to its MAC
        ("is_routed", "?"),  # it has been seen only through a router
    ],
    align=True,
)
# One MAC's use of one address. MAC 0 is an empty row.
CLAIM = np.dtype(
    [
        ("mac", "i8"),
        ("hi", "i8"),
        ("lo", "i8"),
        ("first_sent_us", "i8"),  # since it was last out of use
        ("last_sent_us", "i8"),
        ("sent_packets", "i8"),  # between those two times
        ("device", "i8"),
        ("is_answered", "?"),  # a frame for this address was delivered to this MAC
        ("is_proven", "?"),  # and it has sent from the address since
        ("is_held", "?"),  # the address is the device's now. At most one claim holds an address.
    ],
    align=True,
)


class Knowledge(NamedTuple):
    facts: Array
    fact_counts: Array  # by kind
    devices: Array  # by id
    claims: Array
    counters: Array  # one row


class End(NamedTuple):
    """The sender or the receiver of a packet. Its MAC is 0 where the input has none."""

    hi: int
    lo: int
    mac: int
    port: int


def no_knowledge(devices: int) -> Knowledge:
    rows = FACT_ROWS_PER_DEVICE << (devices - 1).bit_length()
    return Knowledge(
        np.zeros(rows, FACT),
        np.zeros(FACT_KINDS, np.int64),
        np.zeros(devices + 1, DEVICE),
        np.zeros(1 + rows, CLAIM),
        np.zeros(1, COUNTERS),
    )


@inner
def is_within(span_us: int, then_us: int, now_us: int) -> bool:
    """In either direction, since a clock that leapt ahead may be set back."""
    return abs(now_us - then_us) < span_us


@inner
def _fact_row(facts: Array, kind: int, hi: int, lo: int) -> int:
    """The row that holds this fact, or the empty one where it belongs."""
    row = np.int64(mix(mix(kind, hi), lo)) & (len(facts) - 1)
    while facts[row].kind != 0 and not (facts[row].kind == kind and facts[row].hi == hi and facts[row].lo == lo):
        row = (row + 1) & (len(facts) - 1)
    return int(row)


@lean
def recall(known: Knowledge, kind: int, hi: int, lo: int) -> int:
    """The fact's value, or 0."""
    return int(known.facts[_fact_row(known.facts, kind, hi, lo)].value)


@lean
def learn(known: Knowledge, kind: int, hi: int, lo: int, value: int) -> None:
    """A fact that is known keeps its value. Each kind has a share of the table, which the others cannot take."""
    fact = known.facts[_fact_row(known.facts, kind, hi, lo)]
    if fact.kind == 0 and known.fact_counts[kind] < len(known.facts) // FACT_ROWS_PER_DEVICE:
        fact.kind, fact.hi, fact.lo, fact.value = kind, hi, lo, value
        known.fact_counts[kind] += 1


@lean
def learn_all(known: Knowledge, facts: Array) -> None:
    for row in range(len(facts)):
        learn(known, facts[row].kind, facts[row].hi, facts[row].lo, facts[row].value)


@lean
def is_router(known: Knowledge, mac: int) -> bool:
    return recall(known, ROUTER, 0, mac) != 0


@inner
def device_with_mac(known: Knowledge, mac: int) -> Any:
    return known.devices[recall(known, DEVICE_BY_MAC, 0, mac)]


@lean
def new_device(known: Knowledge, kind: int, hi: int, lo: int) -> int:
    """The lowest free id, or NO_DEVICE."""
    counters = known.counters[0]
    device_id = max(1, counters.lowest_free_id)
    while device_id < len(known.devices) and known.devices[device_id].kind != 0:
        device_id += 1
    counters.lowest_free_id = device_id
    if device_id == len(known.devices):
        counters.flows_without_room += 1
        return NO_DEVICE
    device = known.devices[device_id]
    device.kind, device.name_hi, device.name_lo = kind, hi, lo
    device.moved_us = device.retracted_us = device.doubted_us = device.new_prefix_us = LONG_AGO_US
    device.shared_us = device.mixed_us = device.unproven_lodger_us = LONG_AGO_US
    device.counting_since_us = device.lodgers_since_us = LONG_AGO_US
    learn(known, kind, hi, lo, device_id)
    return int(device_id)


@inner
def _bucket(claims: Array, hi: int, lo: int) -> int:
    """The first of the rows in which all claims to this address lie."""
    buckets = len(claims) // CLAIMS_PER_BUCKET
    return int(1 + (np.int64(mix(mix(0, hi), lo)) & (buckets - 1)) * CLAIMS_PER_BUCKET)


@inner
def find_claim(claims: Array, mac: int, hi: int, lo: int) -> int:
    first = _bucket(claims, hi, lo)
    for row in range(first, first + CLAIMS_PER_BUCKET):
        if claims[row].lo == lo and claims[row].hi == hi and claims[row].mac == mac != 0:
            return row
    return NO_CLAIM


@lean
def holding_claim(claims: Array, hi: int, lo: int) -> int:
    first = _bucket(claims, hi, lo)
    for row in range(first, first + CLAIMS_PER_BUCKET):
        if claims[row].is_held and claims[row].lo == lo and claims[row].hi == hi:
            return row
    return NO_CLAIM


@inner
def _worth(claim: Any) -> tuple[int, int]:
    return int(claim.mac != 0) + int(claim.is_held) + int(claim.is_answered), claim.last_sent_us


@lean
def new_claim(claims: Array, device_id: int, mac: int, hi: int, lo: int) -> int:
    """It replaces the claim of least worth in its bucket, so forged addresses push out each other."""
    first = least = _bucket(claims, hi, lo)
    for row in range(first + 1, first + CLAIMS_PER_BUCKET):
        if _worth(claims[row]) < _worth(claims[least]):
            least = row
    claim = claims[least]
    claim.device, claim.mac, claim.hi, claim.lo = device_id, mac, hi, lo
    claim.first_sent_us, claim.last_sent_us, claim.sent_packets = LONG_AGO_US, LONG_AGO_US, 0
    claim.is_answered = claim.is_proven = claim.is_held = False
    return least


@lean
def hold(claims: Array, holder: int) -> None:
    """Give this claim its address. Any other MAC has to prove its claim afresh."""
    hi, lo = claims[holder].hi, claims[holder].lo
    first = _bucket(claims, hi, lo)
    for row in range(first, first + CLAIMS_PER_BUCKET):
        if row != holder and claims[row].lo == lo and claims[row].hi == hi:
            claims[row].is_answered = claims[row].is_proven = claims[row].is_held = False
    claims[holder].is_held = True


@lean
def note_sent(claim: Any, ts_us: int) -> None:
    if not is_within(LAPSE_US, claim.last_sent_us, ts_us):
        claim.first_sent_us, claim.sent_packets = ts_us, 0
    claim.last_sent_us = ts_us
    claim.sent_packets += 1
    claim.is_proven = claim.is_answered
