"""Who held an address when. An address is the device's whose traffic last had it, and a lease is one such stretch."""

import bisect
import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, json_bytes
from nosgate.basics.clock import MINUTE_US
from nosgate.engine.identity.knowledge import LONG_AGO_US, NO_DEVICE
from nosgate.model.devices import Lease

# In one minute of the clock. Of two devices that fight over an address, the one that had it before thus keeps it.
_MOST_HANDOVERS = 2
_KEPT_PER_ADDRESS = 8  # its latest leases, into which a late flow record can still be fitted
_ADDRESSES_PER_DEVICE = 8  # on average; beyond that the least needed addresses are dropped from memory
FOR_EVER_US = -LONG_AGO_US


class _Entry(NamedTuple):
    device: str
    address: str
    from_us: int
    until_us: int
    last_us: int  # when its latest packet or record began
    device_id: int  # NO_DEVICE once the device is forgotten


class Uses(NamedTuple):
    """Packets or flow records in time order, each with its device and that device's address."""

    device_id: Array
    address: pa.DictionaryArray
    ts_us: Array
    end_us: Array


class Leases:
    STATE = ("kept", "untaken", "newest_us", "dropped_until_us")

    def __init__(
        self, name_of: Callable[[int], str | None], devices: int, kept_per_address: int = _KEPT_PER_ADDRESS
    ) -> None:
        self._name_of, self._most_addresses = name_of, _ADDRESSES_PER_DEVICE * devices
        self._kept_per_address = kept_per_address
        self._by_address: dict[str, list[_Entry]] = {}
        self._untaken: dict[tuple[str, int], _Entry] = {}
        self.newest_us = self.dropped_until_us = LONG_AGO_US

    def take(self) -> list[Lease]:
        """Those that are new or have changed since the last call. They wait in memory until then."""
        taken, self._untaken = self._untaken, {}
        return [Lease.of(entry._asdict()) for _, entry in sorted(taken.items())]

    def holder_of(self, address: str) -> int:
        """The device that had this address last, or NO_DEVICE."""
        return self._by_address[address][-1].device_id if address in self._by_address else NO_DEVICE

    def times_held(self, address: str, device_id: int) -> list[tuple[int, int]]:
        """From each of the device's leases of the address until the next lease of it, as far as they are in memory."""
        entries = self._by_address.get(address, [])
        edges_us = [*(entry.from_us for entry in entries), FOR_EVER_US]
        return [(edges_us[at], edges_us[at + 1]) for at, entry in enumerate(entries) if entry.device_id == device_id]

    def note(self, uses: Uses) -> None:
        if not len(uses.ts_us):
            return
        for address, device_id, first_us, last_us, end_us in _runs(uses, self.newest_us):
            if first_us // MINUTE_US > self.newest_us // MINUTE_US:
                self._make_room(first_us)
            self.newest_us = max(self.newest_us, last_us)
            until_us = min(end_us + 1, 0) if first_us < 0 else end_us + 1
            self._enter(_Entry(self._name_of(device_id) or "", address, first_us, until_us, last_us, device_id))

    def forget(self, device_ids: Array) -> None:
        """Their leases stay, but these ids will go to other devices."""
        gone = set(device_ids.tolist())
        for entries in self._by_address.values():
            if entries[-1].device_id in gone:
                entries[-1] = entries[-1]._replace(device_id=NO_DEVICE)

    def _enter(self, new: _Entry) -> None:
        entries = self._by_address.get(new.address, [])
        place = bisect.bisect(entries, new.from_us, key=lambda entry: entry.from_us)
        if place < len(entries):
            new = new._replace(until_us=min(new.until_us, entries[place].from_us))
        before = entries[place - 1] if place else None
        if before and before.device == new.device and (before.from_us < 0) == (new.from_us < 0):
            until_us, last_us = max(before.until_us, new.until_us), max(before.last_us, new.last_us)
            entries[place - 1] = _Entry(new.device, new.address, before.from_us, until_us, last_us, new.device_id)
            if until_us > before.until_us:
                self._report(entries[place - 1])
        elif self._may_begin(new, before, entries):
            if before and before.until_us > new.from_us:
                entries[place - 1] = self._report(before._replace(until_us=new.from_us))
            # One that began in the same microsecond has the same key, and is replaced.
            entries[place - bool(before and before.from_us == new.from_us) : place] = [self._report(new)]
            self._by_address[new.address] = entries[-self._kept_per_address :]

    def _may_begin(self, new: _Entry, before: _Entry | None, entries: list[_Entry]) -> bool:
        """A late record never splits a lease, nor goes where leases may lie that are no longer in memory."""
        if before is None:
            return len(entries) < self._kept_per_address and new.from_us >= self.dropped_until_us
        handovers = sum(entry.from_us // MINUTE_US == new.from_us // MINUTE_US for entry in entries[1:])
        return new.from_us >= before.last_us and handovers < _MOST_HANDOVERS

    def _report(self, entry: _Entry) -> _Entry:
        self._untaken[entry.address, entry.from_us] = entry
        return entry

    def _make_room(self, now_us: int) -> None:
        """Forgotten devices' addresses go first, and then IPv6 ones, which pile up."""
        if (excess := len(self._by_address) - self._most_addresses) <= 0:
            return
        latest = [entries[-1] for entries in self._by_address.values()]
        latest.sort(key=lambda entry: (entry.device_id != NO_DEVICE, "." in entry.address, entry.last_us))
        for entry in latest[:excess]:
            del self._by_address[entry.address]
            if entry.until_us > now_us:
                self._report(entry._replace(until_us=now_us))
            self.dropped_until_us = max(self.dropped_until_us, min(entry.until_us, now_us))

    @property
    def kept(self) -> Array:
        return json_bytes([entry for entries in self._by_address.values() for entry in entries])

    @kept.setter
    def kept(self, saved: Array) -> None:
        self._by_address = {}
        for entry in map(_Entry._make, json.loads(saved.tobytes())):
            self._by_address.setdefault(entry.address, []).append(entry)

    @property
    def untaken(self) -> Array:
        return json_bytes(list(self._untaken.values()))

    @untaken.setter
    def untaken(self, saved: Array) -> None:
        self._untaken = {(each.address, each.from_us): each for each in map(_Entry._make, json.loads(saved.tobytes()))}


def _runs(uses: Uses, newest_us: int) -> list[tuple[str, int, int, int, int]]:
    """Rows that can be entered as one: an address, its device, their first and last start, and their end.

    These are the rows of one minute in which no other device has the address. A late row stands alone.
    """
    addresses = uses.address
    codes = addresses.indices.to_numpy().astype(np.min_scalar_type(len(addresses.dictionary)))  # these sort fastest
    order = np.argsort(codes, kind="stable")
    device_id, ts_us = uses.device_id[order], uses.ts_us[order]
    is_first = np.append(True, ts_us[:-1] < newest_us)
    for values in (codes[order], device_id, ts_us // MINUTE_US):
        is_first[1:] |= values[1:] != values[:-1]
    firsts = np.flatnonzero(is_first)
    last_us, end_us = (np.maximum.reduceat(each, firsts) for each in (ts_us, uses.end_us[order]))
    in_turn = np.argsort(order[firsts])
    numbers = (each[in_turn].tolist() for each in (device_id[firsts], ts_us[firsts], last_us, end_us))
    return list(zip(addresses.dictionary.take(codes[order[firsts[in_turn]]]).to_pylist(), *numbers, strict=True))
