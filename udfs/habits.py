"""Whom a device keeps calling. A new address means little; one more standing contact than ever before means a lot."""

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, lean
from nosgate.udfs.ledger import CONTACTS, DAY_S

# A contact is a host and a service. A service alone has an entry too, with the host 0.
HOST_HI, HOST_LO, SERVICE, LAST_CALL, FLAGS, BYTES, MINUTES, CAPACITY = range(8)
BITS = CAPACITY + 3  # there is a capacity and a word of bits for each scale
IS_KNOWN, IS_ANSWERED = 1, 2
# A contact stands if it was called in all but one of the last so many slots, at any of these scales.
SLOT_S, SLOTS = (60, 300, 1800), (12, 8, 8)
_COARSEST = len(SLOT_S) - 1
_SLOTS_ON_KNOWN_SERVICE = 20  # at the first scale, since a short session there is ordinary use
# More than this is a stream or a download, and the rules on volume judge it.
_MOST_BYTES_A_MINUTE = 50_000


@lean
def _ones(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@lean
def find_contact(keys: Array, hi: int, lo: int, service: int) -> int:
    key = np.int64(mix(mix(service, hi), lo)) | 1
    for place in range(CONTACTS):
        if keys[place] == key:
            return place
    return -1


@lean
def is_known(keys: Array, contacts: Array, hi: int, lo: int, service: int) -> bool:
    place = find_contact(keys, hi, lo, service)
    return place >= 0 and contacts[place, FLAGS] & IS_KNOWN != 0


@lean
def note_call(keys: Array, contacts: Array, hi: int, lo: int, service: int, now: int, flags: int, size: int) -> None:
    place = find_contact(keys, hi, lo, service)
    if place < 0:
        # Push out the contact that was called least and longest ago, so that a scan displaces only its own.
        lowest = np.inf
        for other in range(CONTACTS):
            worth = 8.0 * (contacts[other, FLAGS] & IS_KNOWN) + min(contacts[other, MINUTES], 8)
            worth -= (now - contacts[other, LAST_CALL]) / (DAY_S if contacts[other, FLAGS] & IS_KNOWN else 1800)
            if worth < lowest:
                place, lowest = other, worth
        keys[place], contacts[place] = np.int64(mix(mix(service, hi), lo)) | 1, 0
        contacts[place, HOST_HI], contacts[place, HOST_LO], contacts[place, SERVICE] = hi, lo, service
    last = contacts[place, LAST_CALL]
    for scale in range(len(SLOT_S)):
        passed = min(now // SLOT_S[scale] - last // SLOT_S[scale], 32)
        contacts[place, BITS + scale] = (contacts[place, BITS + scale] << passed | 1) & 0x3FFFFFFF
    contacts[place, MINUTES] += now // 60 != last // 60
    contacts[place, LAST_CALL] = now
    contacts[place, FLAGS] |= flags
    contacts[place, BYTES] += size


@lean
def _recent(contacts: Array, place: int, scale: int, now: int) -> int:
    """A bit for each of the latest slots in which the contact was called; none if it is a stream or a download."""
    passed = min(now // SLOT_S[scale] - contacts[place, LAST_CALL] // SLOT_S[scale], 32)
    is_light = contacts[place, BYTES] < _MOST_BYTES_A_MINUTE * contacts[place, MINUTES]
    return int(contacts[place, BITS + scale] << passed) if is_light else 0


@lean
def _stands(bits: int, slots: int) -> bool:
    return _ones(bits & (1 << slots) - 1) >= slots - 1


@lean
def _others_standing(contacts: Array, place: int, service: int, since: int, now: int) -> int:
    """How many other contacts of its service stand. A pool of addresses that is called in turn counts as one."""
    standing = pool = 0
    for other in range(CONTACTS):
        if other in (place, service) or contacts[other, SERVICE] != contacts[place, SERVICE]:
            continue
        stands = False
        for scale in range(len(SLOT_S)):
            stands = stands or _stands(_recent(contacts, other, scale, now), SLOTS[scale])
        standing += stands and contacts[other, LAST_CALL] > since
        pool |= _recent(contacts, other, _COARSEST, now)
    return max(standing, int(now - since > SLOT_S[_COARSEST] and _stands(pool, SLOTS[_COARSEST])))


@lean
def new_habit(keys: Array, contacts: Array, now: int, learnt_s: int) -> tuple[int, int, int, int]:
    """Of the contacts called in the minute up to `now`, one that is a standing contact too many for its service.

    Returns its place or -1, its scale, its slots, and the most such contacts that the service had while learning.
    One that only replaces another, as when a cloud's address rotates, becomes known.
    """
    for place in range(CONTACTS):
        if now - contacts[place, LAST_CALL] >= 60 or (learnt_s and contacts[place, FLAGS] & IS_KNOWN):
            continue
        service = find_contact(keys, 0, 0, contacts[place, SERVICE])
        is_usual = service >= 0 and contacts[service, FLAGS] & IS_KNOWN != 0
        if place == service and learnt_s:
            continue
        # A service in steady use may come to rest on one address, also if it never did before.
        for scale in range(len(SLOT_S)):
            slots = _SLOTS_ON_KNOWN_SERVICE if scale == 0 and is_usual and learnt_s else SLOTS[scale]
            if not _stands(_recent(contacts, place, scale, now), 2 * slots if place == service else slots):
                continue
            span_s = slots * SLOT_S[scale]
            together = 1 if place == service else 1 + _others_standing(contacts, place, service, now - span_s // 2, now)
            capacity = contacts[service, CAPACITY + scale] if service >= 0 else 0
            if learnt_s == 0:
                for finer in range(scale if place == service else 0, scale + 1 if service >= 0 else 0):
                    contacts[service, CAPACITY + finer] = max(contacts[service, CAPACITY + finer], together)
            elif together <= max(capacity, 2 * capacity - 1):
                contacts[place, FLAGS] |= IS_KNOWN if scale == _COARSEST else 0
            # Unanswered calls on a known service are retries against a cloud that is down.
            elif learnt_s >= max(3 * span_s, 4 * 3600) and (not is_usual or contacts[place, FLAGS] & IS_ANSWERED):
                return place, scale, slots, capacity
    return -1, 0, 0, 0
