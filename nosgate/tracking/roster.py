"""The devices that a watcher knows: how much it has seen of each, and which may be forgotten to make room."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import DAY_US, SECOND_US
from nosgate.tracking.tracker import Tracker
from nosgate.udfs.knowledge import NO_DEVICE

MAX_WATCHED_DEVICES = 1024
_PASSING_PACKETS, PASSING_US = 20, 60 * SECOND_US


class Roster:
    STATE = ("first_us", "last_us", "packets", "evicted")

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self.first_us, self.last_us, self.packets = (np.zeros(MAX_WATCHED_DEVICES + 1, np.int64) for _ in range(3))
        self.evicted = 0

    def add(self, packets: pa.Table) -> None:
        device_id, ts_us = column(packets, "device_id"), column(packets, "ts_us")
        counts = np.bincount(device_id, minlength=MAX_WATCHED_DEVICES + 1)
        if len(new := np.flatnonzero((self.packets == 0) & (counts > 0))):
            present, firsts = np.unique(device_id, return_index=True)
            self.first_us[new] = ts_us[firsts[np.searchsorted(present, new)]]
        self.packets += counts
        before_us = np.where(self.packets > counts, self.last_us, self.first_us)
        self.last_us[device_id] = ts_us
        self.last_us = np.maximum(self.last_us, before_us)  # a flow log lists a long connection late

    @property
    def known(self) -> Array:
        return np.flatnonzero(self.packets[1:]) + 1

    @property
    def settled(self) -> int:
        """How many devices have more than a few packets. This leaves out forged addresses, which have only a few."""
        return int(np.count_nonzero(self.packets[1:] > _PASSING_PACKETS))

    def owners_of(self, address: str) -> Array:
        """The device that has this address now, if any."""
        return np.setdiff1d([self._tracker.identities.holder_of(address)], [NO_DEVICE])

    def evict(self, now_us: int) -> Array:
        """Forget the devices of which nothing was learnt, and those long gone. One with a history stays."""
        stayed_us, idle_us = self.last_us - self.first_us, now_us - self.last_us
        is_passing = (self.packets <= _PASSING_PACKETS) & (stayed_us < PASSING_US)
        is_gone = (idle_us > 30 * DAY_US) | ((idle_us > DAY_US) & (stayed_us < PASSING_US))
        evicted = np.intersect1d(self.known, np.flatnonzero(is_passing | (is_gone & (self.last_us >= 0))))
        evicted = np.setdiff1d(evicted, self._tracker.identities.lenders)  # others are found through these
        for values in (self.first_us, self.last_us, self.packets):
            values[evicted] = 0
        self.evicted += len(evicted)
        return evicted
