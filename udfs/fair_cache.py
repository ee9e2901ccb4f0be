"""A table of fixed size whose rows belong to devices. One device's flood cannot push out the rows of the others.

A key has `WAYS` places. When all are taken, the device that holds most of them loses its least recently used.
"""

import numpy as np

from nosgate.udfs.hashing import mix
from nosgate.udfs.jit import Array, inline, inner

WAYS = 8
# A row is a key of three numbers, its device and when it was last used. The rest is the caller's.
_KEY_A, _KEY_B, _KEY_C, DEVICE, USED_US, FIRST_FREE_COLUMN = range(6)
COLUMNS = 8
VACANT = -2  # in `DEVICE`
ABSENT = -1

Key = tuple[int, int, int]


def empty_cache(rows: int) -> Array:
    return np.full((rows, COLUMNS), VACANT, np.int64)


@inline
def _first_place(cache: Array, key: Key) -> int:
    hashed = mix(mix(key[0], key[1]), key[2]) >> np.uint64(32)
    return (np.int64(hashed) * (len(cache) // WAYS) >> 32) * WAYS  # type: ignore[return-value]


@inner
def find(cache: Array, key: Key) -> int:
    """The key's row, or `ABSENT`."""
    first = _first_place(cache, key)
    for row in range(first, first + WAYS):
        is_same = cache[row, _KEY_C] == key[2] and cache[row, _KEY_B] == key[1] and cache[row, _KEY_A] == key[0]
        if is_same and cache[row, DEVICE] != VACANT:
            return row
    return ABSENT


@inline
def _spare_place(cache: Array, first: int) -> int:
    spare, most_held = first, 0
    for row in range(first, first + WAYS):
        if cache[row, DEVICE] == VACANT:
            return row
        held = 0
        for other in range(first, first + WAYS):
            held += cache[other, DEVICE] == cache[row, DEVICE]
        if held > most_held or (held == most_held and cache[row, USED_US] < cache[spare, USED_US]):
            spare, most_held = row, held
    return spare


@inner
def put(cache: Array, key: Key, device: int, now_us: int) -> int:
    """The key's row, which is made if it is absent. The caller fills in its own columns."""
    row = find(cache, key)
    if row == ABSENT:
        row = _spare_place(cache, _first_place(cache, key))
        cache[row, _KEY_A], cache[row, _KEY_B], cache[row, _KEY_C] = key
    cache[row, DEVICE], cache[row, USED_US] = device, now_us
    return row
