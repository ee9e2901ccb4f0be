"""Find the packets that were recorded twice, and tell them from those that were sent twice.

A packet that is seen again further along its way is a copy. One that is seen again at the same place is a *twin*,
which a mirror port makes as well as a flood does. A twin is a copy only if the capture doubles the packets of
another sender too, or has doubled every packet so far.
"""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.decode import Packets, Passages
from nosgate.udfs.jit import Array, inline, lean

# Both tables have a slot for each hash, and stay in the processor's cache. A packet that loses its slot before its
# copy comes is counted twice, which is the safe side.
RECENT_BITS, PATH_BITS = 12, 10
FORWARDING_US = 250_000  # the longest wait in a router's queue
TWIN_US = 1000  # a switch mirrors within microseconds, and a retransmission takes longer than this
# A repeat is a twin only if the gap before the pair is over this many times the gap within it. So a steady stream of
# equal packets is not taken for twins.
TWIN_CONTRAST = 4
CLOCK_JITTER_US = 25  # gaps below this say nothing about a rhythm
PROMPT_TWIN_US = 100  # unless another sender's packets are doubled too, only a twin this close can be a copy
# Each time a packet is seen, up to this many repeats on other interfaces count as copies, as when a bridge passes on a
# broadcast. A routed copy on the same interface uses up all of them.
ALLOWED_COPIES = 8
# A path is a sender, a receiver and an interface. Its score rises if over two thirds of its packets have twins. After
# eight pairs in a row its sender is a *witness*: a sign that the capture doubles packets.
SINGLE_SCORE, TWIN_SCORE, LOWEST_SCORE, WITNESS_SCORE, HIGHEST_SCORE = -2, 3, -8, 8, 16
WITNESS_US = 600_000_000  # in a quiet network, minutes pass before another sender speaks
LONG_AGO_US = -(2**60)
# The columns of `recent`. `ALLOWANCE` is what the packet's sightings have left of `ALLOWED_COPIES` each.
DIGEST, SEEN_US, GAP_US, INTERFACE, SRC_MAC, HOPS_LEFT, ALLOWANCE = range(7)
_SENDER, _WITNESSED_US = range(2)


class Recent(NamedTuple):
    recent: Array
    path_scores: Array
    witnesses: Array  # the last two senders whose packets come in pairs, the later one first
    singles: Array  # one number: how many packets have had no twin


def empty_memory() -> Recent:
    recent = np.zeros((1 << RECENT_BITS, 8), np.int64)  # a row fills a cache line
    recent[:, SEEN_US] = LONG_AGO_US
    witnesses = np.array([[0, LONG_AGO_US]] * 2, np.int64)
    return Recent(recent, np.zeros(1 << PATH_BITS, np.int64), witnesses, np.zeros(1, np.int64))


@inline
def _slot(key: int, bits: int) -> int:
    return np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits)  # type: ignore[return-value]


@inline
def _add_witness(witnesses: Array, sender: int, now_us: int) -> None:
    if witnesses[0, _SENDER] != sender:
        witnesses[1, _SENDER], witnesses[1, _WITNESSED_US] = witnesses[0, _SENDER], witnesses[0, _WITNESSED_US]
    witnesses[0, _SENDER], witnesses[0, _WITNESSED_US] = sender, now_us


@inline
def _has_other_witness(witnesses: Array, sender: int, now_us: int) -> bool:
    other = 1 if witnesses[0, _SENDER] == sender else 0
    return bool(abs(now_us - witnesses[other, _WITNESSED_US]) <= WITNESS_US)


@lean
def mark_copies(packets: Packets, passages: Passages, memory: Recent, is_copy: Array) -> None:
    """Set `is_copy` for the copies. Packets for which it is set already are passed over."""
    recent, scores, witnesses, singles = memory
    for row in range(len(is_copy)):
        if is_copy[row]:
            continue
        now_us, src_mac, digest = packets.ts_us[row], packets.src_mac[row], passages.digest[row]
        interface, hops_left = passages.interface[row], passages.hops_left[row]
        slot = _slot(digest, RECENT_BITS)
        gap_us = abs(now_us - recent[slot, SEEN_US])
        is_repeat = False
        if recent[slot, DIGEST] == digest and gap_us <= FORWARDING_US:
            hops = recent[slot, HOPS_LEFT] - hops_left
            is_same_interface, is_same_mac = interface == recent[slot, INTERFACE], src_mac == recent[slot, SRC_MAC]
            has_moved_on = (not is_same_interface and hops >= 0) or (not is_same_mac and hops == 1)
            cost = ALLOWED_COPIES if is_same_interface else 1
            if has_moved_on and recent[slot, ALLOWANCE] >= cost:
                is_copy[row] = True
                recent[slot, ALLOWANCE] -= cost
                continue
            is_repeat = is_same_interface and is_same_mac and hops == 0

        sender = src_mac if src_mac else packets.src_hi[row] ^ packets.src_lo[row]
        path = _slot(sender + 3 * packets.dst_mac[row] + (interface << 48), PATH_BITS)
        if is_repeat and gap_us <= TWIN_US and TWIN_CONTRAST * max(gap_us, CLOCK_JITTER_US) < recent[slot, GAP_US]:
            singles[0] -= 1
            scores[path] = min(scores[path] + TWIN_SCORE, HIGHEST_SCORE)
            if scores[path] >= WITNESS_SCORE:
                _add_witness(witnesses, sender, now_us)
            is_all_doubled = singles[0] == 0 and gap_us <= PROMPT_TWIN_US
            is_copy[row] = is_all_doubled or _has_other_witness(witnesses, sender, now_us)
            recent[slot, GAP_US] = 0  # a twin has no twin
        else:
            singles[0] += 1
            scores[path] = max(scores[path] + SINGLE_SCORE, LOWEST_SCORE)
            recent[slot, GAP_US] = gap_us if is_repeat else FORWARDING_US
        recent[slot, ALLOWANCE] = ALLOWED_COPIES + (recent[slot, ALLOWANCE] if is_repeat else 0)
        recent[slot, DIGEST], recent[slot, SEEN_US] = digest, now_us
        recent[slot, INTERFACE], recent[slot, SRC_MAC], recent[slot, HOPS_LEFT] = interface, src_mac, hops_left
