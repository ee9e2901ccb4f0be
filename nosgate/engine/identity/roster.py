"""The devices that an engine knows: how much it has seen of each, and which may be forgotten to make room."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import MINUTE_US, SECOND_US
from nosgate.engine.identity.knowledge import NO_DEVICE
from nosgate.engine.identity.tracker import Tracker

MAX_WATCHED_DEVICES = 1024
_PASSING_PACKETS, PASSING_US = 20, 60 * SECOND_US
# Room is made before it runs out: from devices that are gone while fewer than `_SPARE_IDS` are free, and from any that
# is not talking while fewer than `_LAST_IDS` are. Forgetting takes a pass over all tables, so many go at once.
_SPARE_IDS, _LAST_IDS, _FORGOTTEN_AT_ONCE = 128, 32, 256
_SILENT_US = 10 * MINUTE_US


class Roster:
    STATE = ("first_us", "last_us", "packets", "evicted")

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self.first_us, self.last_us, self.packets = (np.zeros(tracker.most_devices + 1, np.int64) for _ in range(3))
        self.evicted = 0

    def add(self, packets: pa.Table) -> None:
        device_id, ts_us = column(packets, "device_id"), column(packets, "ts_us")
        counts = np.bincount(device_id, minlength=len(self.packets))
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
        """The device that had this address last, if any."""
        return np.setdiff1d([self._tracker.leases.holder_of(address)], [NO_DEVICE])

    @property
    def free_ids(self) -> int:
        return self._tracker.most_devices - len(self._tracker.identities.known.devices)

    @property
    def newcomers_with_room(self) -> int:
        """How many devices may come before `to_forget` must be asked again."""
        free = self.free_ids
        return max(1, free - (_SPARE_IDS if free > _SPARE_IDS else _LAST_IDS))

    @property
    def is_crowded(self) -> bool:
        return self.free_ids <= _SPARE_IDS

    def to_forget(self, now_us: int, needed: Array) -> Array:
        """Those whose ids can best be freed, apart from the `needed`. The longer one has stayed, the longer it is missed."""
        lenders = self._tracker.identities.lenders  # others are found through these
        ids = np.setdiff1d(self.known, [*needed, *lenders])
        stayed_us = self.last_us[ids] - self.first_us[ids]
        is_of_baseline = self.last_us[ids] < 0
        idle_us = np.where(is_of_baseline, _SILENT_US, now_us - self.last_us[ids])
        absence = idle_us / stayed_us.clip(PASSING_US)
        order = np.argsort(-absence, kind="stable")
        is_gone = (absence >= 1) & ~is_of_baseline
        if self.free_ids + is_gone.sum() > _LAST_IDS:
            return np.asarray(ids[order][is_gone[order]][:_FORGOTTEN_AT_ONCE])
        # Forged addresses pay for the table that they have filled. A few passing devices are more likely real.
        is_passing = (self.packets[ids] <= _PASSING_PACKETS) & (stayed_us < PASSING_US)
        if is_passing.sum() > _LAST_IDS:
            return np.asarray(ids[order][(is_gone | is_passing)[order]][:_FORGOTTEN_AT_ONCE])
        return np.asarray(ids[order][(is_gone | (idle_us >= _SILENT_US))[order]][:_LAST_IDS])

    def forget(self, device_ids: Array) -> None:
        for values in (self.first_us, self.last_us, self.packets):
            values[device_ids] = 0
        self.evicted += len(device_ids)
