"""Which devices `network.allow` spares, and when. It follows each device's addresses through the flows that open."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import inside, is_ipv4
from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import SECOND_US
from nosgate.settings.values import macs_and_networks
from nosgate.tracking.identity import Identities
from nosgate.udfs.knowledge import LAPSE_US, LONG_AGO_US

# What `note` and `spares_flows` read of the table `flows`.
ALLOWANCE_COLUMNS = (
    "first_us",
    "device_id",
    "device_mac",
    "device_hi",
    "device_lo",
    "src_hi",
    "src_lo",
    "dst_hi",
    "dst_lo",
)
_FOR_EVER_US = -LONG_AGO_US
_STEP_US = 60 * SECOND_US  # expiry times are rounded up to this step, so most flows change nothing and are skipped
_MOST_ADDRESSES = 64  # for each device. Privacy addresses in an allowed prefix would pile up without end.
_ASKED_BACK_US = 3600 * SECOND_US  # a stream asks only about the chunk at hand

Address = tuple[int, int]


@dataclass
class _Span:
    device_id: int
    start_us: int
    end_us: int = _FOR_EVER_US


class Allowance:
    """A device is spared while it has an allowed MAC, or an allowed address that no other device has had since.

    An address that may be forged does not count for long. It ends when the device goes back to the address that it had
    before, and one that nobody answers lapses after its last flow, unless the device was first seen with it.
    """

    def __init__(self, allow: tuple[str, ...]) -> None:
        self._macs, self._networks = macs_and_networks(allow)
        self._by_mac: dict[int, _Span] = {}
        self._by_address: dict[Address, _Span] = {}
        self._ended: list[_Span] = []
        self._latest_ipv4: dict[int, tuple[int, int]] = {}  # by device: the one before, and the present one
        self._seen: set[int] = set()
        self._is_stream = False

    @property
    def is_empty(self) -> bool:
        return not (self._macs or self._networks)

    def follow_stream(self, identities: Identities) -> None:
        """Start from what a tracker knows, fresh or restored, and keep the memory bounded. Later calls do nothing."""
        if self._is_stream or self.is_empty:
            return
        self._is_stream = True
        for use in identities.addresses_in_use().to_pylist():
            address = use["device_hi"], use["device_lo"]
            self._note_use(use["device_id"], use["device_mac"], address, use["is_answered"], use["last_us"])

    def note(self, flows: pa.Table) -> None:
        """Flows in the order in which they opened, in any chunks."""
        if self.is_empty or not len(flows):
            return
        ts_us, device_id, mac = (column(flows, name) for name in ("first_us", "device_id", "device_mac"))
        hi, lo = _device_addresses(flows)
        is_answered = _is_to(flows, hi, lo)
        if self._is_stream:
            self._ended = [span for span in self._ended if span.end_us > ts_us[0] - _ASKED_BACK_US]
        # Only a flow that differs from the one before it, of its device or of its allowed address, can change anything.
        is_news = _differs_from_last(2 * device_id.astype(np.int64) + is_ipv4(hi, lo), mac, lo * is_ipv4(hi, lo))
        rows = np.flatnonzero(inside(self._networks, hi, lo))
        address_id = np.unique(np.transpose([hi[rows], lo[rows]]), axis=0, return_inverse=True)[1].ravel()
        is_news[rows] |= _differs_from_last(address_id, device_id[rows], is_answered[rows], ts_us[rows] // _STEP_US)
        for row in np.flatnonzero(is_news & ((hi != 0) | (lo != 0))).tolist():
            address = int(hi[row]), int(lo[row])
            self._note_use(int(device_id[row]), int(mac[row]), address, is_answered[row], int(ts_us[row]))

    def spares(self, device_id: Array, ts_us: Array, peer_hi: Array, peer_lo: Array) -> Array:
        """Whether each device is allowed at its time, or its peer's address is."""
        is_spared = inside(self._networks, peer_hi, peer_lo)
        spans = [*self._by_mac.values(), *self._by_address.values(), *self._ended]
        if not spans:
            return is_spared
        owner, start_us, end_us = np.array([(span.device_id, span.start_us, span.end_us) for span in spans]).T
        moments_us = np.unique([start_us, end_us])

        def place(devices: Array, times_us: Array) -> Array:
            """One number that sorts by device and then by time."""
            return devices.astype(np.int64) * (len(moments_us) + 1) + np.searchsorted(moments_us, times_us, "right")

        rows = np.flatnonzero(np.isin(device_id, owner))
        asked = place(device_id[rows], ts_us[rows])
        begun, ended = (np.searchsorted(np.sort(place(owner, each)), asked, "right") for each in (start_us, end_us))
        is_spared[rows] |= begun > ended
        return is_spared

    def spares_devices(self, device_ids: Array, ts_us: Array) -> Array:
        """Whatever their peers."""
        no_peer = np.zeros(len(device_ids), np.int64)
        return self.spares(device_ids, ts_us, no_peer, no_peer)

    def spares_flows(self, flows: pa.Table, ts_us: Array) -> Array:
        """The same for flows, each at its own time. One without a device is spared by either end."""
        hi, lo = _device_addresses(flows)
        src, dst = ([column(flows, f"{end}_{half}") for half in ("hi", "lo")] for end in ("src", "dst"))
        peer_hi, peer_lo = np.where(_is_to(flows, hi, lo), src, dst)
        is_spared = self.spares(column(flows, "device_id"), ts_us, peer_hi, peer_lo)
        return np.asarray(is_spared | ((hi == 0) & (lo == 0) & inside(self._networks, *src)))

    def forget(self, device_ids: Array) -> None:
        """These ids will go to other devices."""
        gone = set(device_ids.tolist())
        self._by_mac = {key: span for key, span in self._by_mac.items() if key not in gone}
        self._by_address = {key: span for key, span in self._by_address.items() if span.device_id not in gone}
        self._ended = [span for span in self._ended if span.device_id not in gone]
        self._latest_ipv4 = {key: latest for key, latest in self._latest_ipv4.items() if key not in gone}
        self._seen -= gone

    def _note_use(self, device_id: int, mac: int, address: Address, is_answered: bool, ts_us: int) -> None:
        is_first = device_id not in self._seen
        self._seen.add(device_id)
        if mac in self._macs:
            self._by_mac.setdefault(device_id, _Span(device_id, ts_us))
        hi, lo = address
        before, present = self._latest_ipv4.get(device_id, (0, 0))
        if hi == 0 and lo != present:
            if lo == before and (left := self._by_address.get((0, present))) and left.device_id == device_id:
                self._end((0, present), ts_us)
            self._latest_ipv4[device_id] = present, lo
        if address in self._by_address or inside(self._networks, np.array([hi]), np.array([lo]))[0]:
            lapse_us = (ts_us // _STEP_US + 1) * _STEP_US + LAPSE_US
            self._give(address, _Span(device_id, ts_us, _FOR_EVER_US if is_answered or is_first else lapse_us))

    def _give(self, address: Address, span: _Span) -> None:
        held = self._by_address.get(address)
        if held and held.device_id == span.device_id and held.end_us > span.start_us:
            held.end_us = max(held.end_us, span.end_us)
            return
        if held:
            self._end(address, span.start_us)
        self._by_address[address] = span
        # IPv4 addresses are left out, since the oldest of them may be the device's main one.
        own = [each for each, other in self._by_address.items() if other.device_id == span.device_id and each[0]]
        if len(own) > _MOST_ADDRESSES:
            self._end(own[0], span.start_us)

    def _end(self, address: Address, ts_us: int) -> None:
        span = self._by_address.pop(address)
        span.end_us = min(span.end_us, ts_us)
        if span.end_us > span.start_us:
            self._ended.append(span)


def _device_addresses(flows: pa.Table) -> tuple[Array, Array]:
    """A paper world's flows have none of their own, and all come from their device."""
    end = "src" if len(flows) and flows["device_lo"].null_count == len(flows) else "device"
    return column(flows, f"{end}_hi"), column(flows, f"{end}_lo")


def _is_to(flows: pa.Table, hi: Array, lo: Array) -> Array:
    return np.asarray((column(flows, "dst_hi") == hi) & (column(flows, "dst_lo") == lo))


def _differs_from_last(group: Array, *values: Array) -> Array:
    """Whether each row is its group's first, or differs from the group's row before it."""
    order = np.argsort(group, kind="stable")
    differs = np.ones(len(group), bool)
    differs[order[1:]] = np.any([each[order[1:]] != each[order[:-1]] for each in (group, *values)], axis=0)
    return differs
