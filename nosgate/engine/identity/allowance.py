"""Which devices `network.allow` spares, and when. The leases say whose an allowed address is."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_dictionary, address_text, inside, is_ipv4
from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import HOUR_US, MINUTE_US
from nosgate.engine.identity.ends import Address
from nosgate.engine.identity.identities import Identities
from nosgate.engine.identity.knowledge import LAPSE_US, LONG_AGO_US
from nosgate.engine.identity.leases import FOR_EVER_US, Leases, Uses
from nosgate.settings.values import macs_and_networks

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
_STEP_US = MINUTE_US  # expiry times are rounded up to this step, so most flows change nothing and are skipped
_ASKED_BACK_US = HOUR_US  # a stream asks only about the chunk at hand


@dataclass
class _Span:
    start_us: int
    end_us: int


class Allowance:
    """A device is spared while it has an allowed MAC, or holds an allowed address and is trusted with it.

    An address may be forged. So the trust ends when the device goes back to the address that it had before, and if
    nobody answers the address it lapses after the last flow, unless the device was first seen with it.
    """

    def __init__(self, allow: tuple[str, ...]) -> None:
        self._macs, self._networks = macs_and_networks(allow)
        self._leases = Leases(
            str, sys.maxsize, sys.maxsize
        )  # stored flows have no tracker, and are asked about any time
        self._has_mac_from_us: dict[int, int] = {}
        self._trusted: dict[tuple[int, str], list[_Span]] = {}  # by device and address
        self._latest_ipv4: dict[int, tuple[int, int]] = {}  # by device: the one before, and the present one
        self._is_stream = False

    @property
    def is_empty(self) -> bool:
        return not (self._macs or self._networks)

    def follow_stream(self, identities: Identities) -> None:
        """Use a tracker's leases, start from what it knows, and keep the memory bounded. Later calls do nothing."""
        if self._is_stream or self.is_empty:
            return
        self._is_stream, self._leases, known = True, identities.leases, identities.known
        uses = [(LONG_AGO_US, device_id, address, True) for address, device_id in known.by_address.items()]
        claims = (claim for claim in known.all_claims() if claim.device_id and (claim.is_held or claim.is_proven))
        uses += [(claim.last_sent_us, claim.device_id, claim.address, claim.is_answered) for claim in claims]
        for ts_us, device_id, address, is_answered in sorted(uses):
            self._note_use(device_id, identities.mac(device_id), address, is_answered, ts_us)

    def note(self, flows: pa.Table) -> None:
        """Flows in the order in which they opened, in any chunks."""
        if self.is_empty or not len(flows):
            return
        ts_us, device_id, mac = (column(flows, name) for name in ("first_us", "device_id", "device_mac"))
        hi, lo = _device_addresses(flows)
        is_answered, rows = _is_to(flows, hi, lo), np.flatnonzero(inside(self._networks, hi, lo))
        if self._is_stream:
            self._let_go(int(ts_us[0]) - _ASKED_BACK_US)
        else:
            self._leases.note(Uses(device_id[rows], address_dictionary(hi[rows], lo[rows]), ts_us[rows], ts_us[rows]))
        # Only a flow that differs from the one before it, of its device or of its allowed address, can change anything.
        is_news = _differs_from_last(2 * device_id.astype(np.int64) + is_ipv4(hi, lo), mac, lo * is_ipv4(hi, lo))
        address_id = np.unique(np.transpose([hi[rows], lo[rows]]), axis=0, return_inverse=True)[1].ravel()
        is_news[rows] |= _differs_from_last(address_id, device_id[rows], is_answered[rows], ts_us[rows] // _STEP_US)
        for row in np.flatnonzero(is_news & ((hi != 0) | (lo != 0))).tolist():
            address = int(hi[row]), int(lo[row])
            self._note_use(int(device_id[row]), int(mac[row]), address, is_answered[row], int(ts_us[row]))

    def spares(self, device_id: Array, ts_us: Array, peer_hi: Array, peer_lo: Array) -> Array:
        """Whether each device is allowed at its time, or its peer's address is."""
        is_spared = inside(self._networks, peer_hi, peer_lo)
        if not (spans := list(self._spared_spans())):
            return is_spared
        owner, start_us, end_us = np.array(spans).T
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
        self._trusted = {key: spans for key, spans in self._trusted.items() if key[0] not in gone}
        for device_id in gone:
            self._has_mac_from_us.pop(device_id, None)
            self._latest_ipv4.pop(device_id, None)

    def _spared_spans(self) -> Iterator[tuple[int, int, int]]:
        yield from ((device_id, from_us, FOR_EVER_US) for device_id, from_us in self._has_mac_from_us.items())
        for (device_id, address), spans in self._trusted.items():
            for from_us, until_us in self._leases.times_held(address, device_id):
                overlapping = (span for span in spans if span.start_us < until_us and from_us < span.end_us)
                yield from (
                    (device_id, max(from_us, each.start_us), min(until_us, each.end_us)) for each in overlapping
                )

    def _let_go(self, before_us: int) -> None:
        self._trusted = {
            (device_id, address): kept
            for (device_id, address), spans in self._trusted.items()
            if self._leases.times_held(address, device_id)
            and (kept := [each for each in spans if each.end_us > before_us])
        }

    def _note_use(self, device_id: int, mac: int, address: Address, is_answered: bool, ts_us: int) -> None:
        is_first, (hi, lo) = device_id not in self._latest_ipv4, address
        if mac in self._macs:
            self._has_mac_from_us.setdefault(device_id, ts_us)
        before, present = self._latest_ipv4.setdefault(device_id, (0, 0))
        if hi == 0 and lo != present:
            self._latest_ipv4[device_id] = present, lo
            if lo == before and (left := self._trusted.get((device_id, address_text(0, present)))):
                left[-1].end_us = min(left[-1].end_us, ts_us)
        if inside(self._networks, np.array([hi]), np.array([lo]))[0]:
            end_us = FOR_EVER_US if is_answered or is_first else (ts_us // _STEP_US + 1) * _STEP_US + LAPSE_US
            spans = self._trusted.setdefault((device_id, address_text(hi, lo)), [])
            if spans and spans[-1].end_us > ts_us:
                spans[-1].end_us = max(spans[-1].end_us, end_us)
            else:
                spans.append(_Span(ts_us, end_us))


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
