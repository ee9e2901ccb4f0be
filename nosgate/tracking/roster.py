"""The devices that a watcher knows: their addresses, and which of them may be forgotten to make room."""

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text, halves
from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import DAY_US, SECOND_US

MAX_DEVICES = 1024
_ADDRESSES = 8  # for each device; the first place is kept for its IPv4 address
_PASSING_PACKETS, _PASSING_US = 20, 60 * SECOND_US


class Roster:
    STATE = ("first_us", "last_us", "packets", "addresses", "evicted")

    def __init__(self) -> None:
        self.first_us, self.last_us, self.packets = (np.zeros(MAX_DEVICES + 1, np.int64) for _ in range(3))
        self.addresses = np.zeros((MAX_DEVICES + 1, _ADDRESSES, 2), np.int64)
        self.evicted = 0

    def add(self, packets: pa.Table, opened: pa.Table) -> None:
        device_id, ts_us = column(packets, "device_id"), column(packets, "ts_us")
        counts = np.bincount(device_id, minlength=MAX_DEVICES + 1)
        self.first_us[(self.packets == 0) & (counts > 0)] = ts_us[0]
        self.packets += counts
        self.last_us[device_id] = ts_us
        device, hi, lo = (column(opened, name) for name in ("device_id", "device_hi", "device_lo"))
        is_ipv4 = hi == 0
        self.addresses[device[is_ipv4], 0, 1] = lo[is_ipv4]
        for own, *address in dict.fromkeys(map(tuple, np.transpose([device, hi, lo])[~is_ipv4][-1024:].tolist())):
            if address not in self.addresses[own].tolist():
                self.addresses[own, 1:] = [address, *self.addresses[own, 1:-1].tolist()]

    @property
    def known(self) -> Array:
        return np.flatnonzero(self.packets[1:]) + 1

    @property
    def settled(self) -> int:
        """How many devices are more than a few packets, which forged addresses would be."""
        return int(np.count_nonzero(self.packets[1:] > _PASSING_PACKETS))

    def addresses_of(self, device_id: int) -> list[str]:
        """Those that no older device has, so that forging a neighbour's address cannot get the neighbour gated."""
        return [
            address_text(hi, lo)
            for hi, lo in self.addresses[device_id].tolist()
            if (hi or lo) and self.first_us[self.owners_of(address_text(hi, lo))].min() == self.first_us[device_id]
        ]

    def owners_of(self, address: str) -> Array:
        return np.flatnonzero((self.addresses == halves(address)).all(axis=2).any(axis=1))

    def evict(self, now_us: int) -> Array:
        """Forget the devices of which nothing was learnt, and those long gone. One with a history stays."""
        stayed_us, idle_us = self.last_us - self.first_us, now_us - self.last_us
        is_passing = (self.packets <= _PASSING_PACKETS) & (stayed_us < _PASSING_US)
        is_gone = (idle_us > 30 * DAY_US) | ((idle_us > DAY_US) & (stayed_us < _PASSING_US))
        evicted = np.intersect1d(self.known, np.flatnonzero(is_passing | (is_gone & (self.last_us >= 0))))
        for values in (self.first_us, self.last_us, self.packets, self.addresses):
            values[evicted] = 0
        self.evicted += len(evicted)
        return evicted
