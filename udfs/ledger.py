"""What the device units of `nos-plus` remember: counts over recent time, history and habits, all of a fixed size."""

from typing import NamedTuple

import numpy as np

from nosgate.udfs.jit import Array, inline, lean

# Seconds are shifted by this many, so that a baseline's negative times are positive and 0 means "never".
EPOCH_S = 86_400 << 22
HOUR_S, DAY_S = 3600, 86_400
# Each count is kept at four levels, in the last DEPTH buckets of each.
BUCKET_S = (1, 10, 60, 1200)
SECONDS, TENS, MINUTES, SLOTS = range(4)
DEPTH = 16

(
    SENT,  # bytes, as a client, without DNS
    RECEIVED,
    BACKGROUND,  # bytes uploaded outside minutes of heavy use
    STRANGE_BYTES,  # sent to services that the device does not know
    MUTE,  # packets on connections that get no answer
    MUTE_STREAM,  # the same, where they may be a stream of video
    FAILED,  # new targets (host and port) that have not answered
    REACHED,  # new targets that have
    WEB_HOSTS,  # those on ports 80 and 443
    CONNECTIONS,  # that were answered, without DNS
    LOGINS,  # connections to the ports of remote shells and desktops
    QUERIES,
    LONG_QUERIES,
    NAMES,  # asked for the first time in half an hour
    SAME_DOMAIN,  # those that crowd under one domain
    HABIT,  # no count: its samples hold the contact that a habit alert is about
) = range(16)
COUNTERS, SAMPLES = 16, 8
OWN_HI, OWN_LO, PEER_HI, PEER_LO, SERVICE = range(5)  # a sample; a service is protocol << 16 | port

(
    FIRST_SEEN,
    LAST_SEEN,
    DIRTY,  # a bit for each level that has counts in its open bucket
    LEARNT_S,  # how long it learnt for; 0 while it still does
    IS_RELEARNING,
    COMMITTED,
    HELD_UNTIL,
    LOUD_UNTIL,
    IS_TWO_WAY,
    ROAMS_UNTIL,  # while it browses like a computer
    PEAK_MINUTE,
    ADDRESS_HI,
    ADDRESS_LO,
) = range(13)
DEVICE_FIELDS = 13
RECORD, ANCHOR, PENDING, RIPE, TYPICAL, SEEN, PEAKS = range(7)  # history, for each rule; three peaks
HISTORY_FIELDS = PEAKS + 3
CONTACTS, CONTACT_FIELDS = 96, 13
NOW, START, BURN_IN_END, ENTRIES, HITS, DIRTY_COUNTS = range(6)  # the clock; a dirty count for each level


class Ledger(NamedTuple):
    """The first axis is the device, up to `dirty`."""

    devices: Array  # int64
    counts: Array  # int64: level, bucket, counter
    samples: Array  # int64: counter, sample, word
    samples_taken: Array  # int64: counter
    history: Array  # float64: rule, field
    contact_keys: Array  # int64
    contacts: Array  # int64: contact, field
    domains: Array  # uint8: the text of the domain last crowded
    dirty: Array  # int64: place, level -> device
    clock: Array  # int64
    pooled: Array  # float64: the network's record for each rule, and then the tail's exponent


def empty_ledger(devices: int, rules: int) -> Ledger:
    return Ledger(
        np.zeros((devices, DEVICE_FIELDS), np.int64),
        np.zeros((devices, len(BUCKET_S), DEPTH, COUNTERS), np.int64),
        np.zeros((devices, COUNTERS, SAMPLES, 5), np.int64),
        np.zeros((devices, COUNTERS), np.int64),
        np.zeros((devices, rules, HISTORY_FIELDS)),
        np.zeros((devices, CONTACTS), np.int64),
        np.zeros((devices, CONTACTS, CONTACT_FIELDS), np.int64),
        np.zeros((devices, 64), np.uint8),
        np.zeros((devices, len(BUCKET_S)), np.int64),
        np.zeros(DIRTY_COUNTS + len(BUCKET_S), np.int64),
        np.zeros(rules + 1),
    )


@lean
def open_second(devices: Array, counts: Array, dirty: Array, clock: Array, device: int, now: int) -> None:
    """Empty the buckets that have come round since the device was last seen, and queue it to be judged."""
    last = devices[device, LAST_SEEN]
    if devices[device, FIRST_SEEN] == 0:
        devices[device, FIRST_SEEN] = now
    if 0 < devices[device, HELD_UNTIL] <= now:
        # The incident is over. Its counts must neither raise another nor be learnt.
        counts[device], devices[device, HELD_UNTIL] = 0, 0
    for level in range(len(BUCKET_S)):
        bucket = now // BUCKET_S[level]
        for stale in range(max(last // BUCKET_S[level] + 1, bucket - DEPTH + 1), bucket + 1):
            for counter in range(COUNTERS):
                counts[device, level, stale % DEPTH, counter] = 0
        if not devices[device, DIRTY] >> level & 1:
            devices[device, DIRTY] |= 1 << level
            dirty[clock[DIRTY_COUNTS + level], level] = device
            clock[DIRTY_COUNTS + level] += 1
    devices[device, LAST_SEEN] = now


@inline
def add(counts: Array, device: int, counter: int, now: int, amount: int) -> None:
    """Counts go in by the second, and `pass_up` hands each whole second to the levels above."""
    counts[device, SECONDS, now & (DEPTH - 1), counter] += amount


@lean
def pass_up(counts: Array, device: int, second: int) -> None:
    for level in range(1, len(BUCKET_S)):
        bucket = second // BUCKET_S[level] % DEPTH
        for counter in range(COUNTERS):
            counts[device, level, bucket, counter] += counts[device, SECONDS, second % DEPTH, counter]


@lean
def take_back(counts: Array, device: int, counter: int, then: int, now: int) -> None:
    for level in range(1 if then == now else len(BUCKET_S)):
        bucket = then // BUCKET_S[level]
        if now // BUCKET_S[level] - bucket < DEPTH and counts[device, level, bucket % DEPTH, counter] > 0:
            counts[device, level, bucket % DEPTH, counter] -= 1
