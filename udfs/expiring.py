"""A hash table of bounded size whose entries expire.

An entry that has expired is as good as absent, so results do not depend on when the table is swept.
"""

from typing import Any

import numpy as np

from nosgate.udfs.jit import Array, inline, lean

LONG_AGO_S = -(2**50)  # before any traffic, also a baseline's, which is dated before time 0
# Kernels are given at most this many rows at a time, so that room for all of them can be made beforehand.
PIECE_ROWS = 16_384
_FULL_SHARE = 0.7  # beyond this, probing gets slow


def entry_type(*fields: tuple[str, Any]) -> np.dtype[Any]:
    """A key of 0 marks a free place."""
    return np.dtype([("key", np.int64), ("expires_s", np.int64), *fields, ("device_id", np.int32)], align=True)


@inline
def place_of(entries: Array, key: int) -> int:
    """The place that holds the key, or the free one where it belongs."""
    place = (key >> 1) & (len(entries) - 1)
    while entries[place].key != 0 and entries[place].key != key:
        place = (place + 1) & (len(entries) - 1)
    return place


@inline
def is_live(entry: Any, now_s: int) -> bool:
    return bool(entry.key != 0 and entry.expires_s > now_s)


@inline
def is_full(entries: Array, used: Array) -> bool:
    """A kernel that stops at this needs no room made for all of its rows, most of which bring no new key."""
    return bool(used[0] + 1 > _FULL_SHARE * len(entries))


@inline
def claim(entry: Any, used: Array, key: int, device_id: int, expires_s: int) -> None:
    used[0] += entry.key == 0
    entry.key, entry.device_id, entry.expires_s = key, device_id, expires_s


@lean
def _find_places(keys: Array, taken: Array, places: Array) -> None:
    for index, key in enumerate(keys):
        place = (key >> 1) & (len(taken) - 1)
        while taken[place]:
            place = (place + 1) & (len(taken) - 1)
        taken[place], places[index] = True, place


class ExpiringTable:
    STATE = ("live", "evicted")

    def __init__(self, entry: np.dtype[Any], most_places: int) -> None:
        self._most_places, self.evicted = most_places, 0
        self.entries: Array = np.zeros(64, entry)
        self.used = np.zeros(1, np.int64)  # an array, so that kernels can raise it
        self._now_s = LONG_AGO_S

    @property
    def live(self) -> Array:
        """The entries that had not expired when room was last made. Only these are saved, or a state would keep growing."""
        return self.entries[self._live_places()]

    @live.setter
    def live(self, entries: Array) -> None:
        self._refill(entries, 0)

    def make_room(self, new_entries: int, now_s: int) -> None:
        self._now_s = now_s
        if self.used[0] + new_entries <= _FULL_SHARE * len(self.entries):
            return
        kept = self._live_places()
        if len(kept) + new_entries > self._most_places // 2:
            self.evicted += max(0, len(kept) - self._most_places // 4)
            device_ids, expires_s = self.entries["device_id"][kept], self.entries["expires_s"][kept]
            kept = kept[fairly_kept(device_ids, expires_s, self._most_places // 4)]
        self._refill(self.entries[kept], new_entries)

    def forget(self, device_ids: Array) -> None:
        live = self.live
        self.live = live[~np.isin(live["device_id"], device_ids)]

    def _live_places(self) -> Array:
        return np.flatnonzero((self.entries["key"] != 0) & (self.entries["expires_s"] > self._now_s))

    def _refill(self, kept: Array, new_entries: int) -> None:
        size = max(64, 1 << (2 * (len(kept) + new_entries) - 1).bit_length())
        places = np.empty(len(kept), np.int64)
        _find_places(kept["key"].copy(), np.zeros(size, bool), places)
        del self.entries  # first, so that the two are never in memory together
        self.entries, self.used[0] = np.zeros(size, kept.dtype), len(kept)
        self.entries[places] = kept


def fairly_kept(device_ids: Array, recency: Array, count: int) -> Array:
    """Which entries to keep. Each device keeps equally many of its latest, so that a scan pushes out only its own."""
    order = np.lexsort((-recency, device_ids))
    devices = device_ids[order]
    rank_in_device = np.arange(len(order)) - np.searchsorted(devices, devices)
    return order[np.argsort(rank_in_device, kind="stable")[:count]]
