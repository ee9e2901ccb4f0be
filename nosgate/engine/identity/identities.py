"""Who is who. The tracker decides it flow by flow, and everything else asks here."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from nosgate.basics.addresses import address_text
from nosgate.basics.arrays import Array
from nosgate.engine.identity import hosts
from nosgate.engine.identity.knowledge import LAPSE_US, LONG_AGO_US, AddressClaim, Knowledge, KnownDevice, is_within
from nosgate.engine.identity.leases import Leases

_KNOWLEDGE = TypeAdapter(Knowledge)


class Marks(NamedTuple):
    """What a device's packets, and nobody else's, can be recognised by."""

    mac: int | None
    addresses: list[str]  # its main one first


class Identities:
    STATE = ("saved", "leases")

    def __init__(self, devices: int) -> None:
        self.known, self.leases = Knowledge(devices), Leases(self.name, devices)

    @property
    def saved(self) -> Array:
        return np.frombuffer(_KNOWLEDGE.dump_json(self.known, exclude_defaults=True), np.uint8)

    @saved.setter
    def saved(self, saved: Array) -> None:
        self.known = _KNOWLEDGE.validate_json(saved.tobytes())

    def name(self, device_id: int) -> str | None:
        """The MAC or the address that it was first known by. It never changes."""
        return device.name if (device := self.known.devices.get(device_id)) else None

    def mac(self, device_id: int) -> int:
        """Its own, or the one that a repeater lends it, or 0."""
        return device.mac if (device := self.known.devices.get(device_id)) else 0

    def main_address(self, device_id: int) -> str | None:
        """Its latest one, and IPv4 if it has any."""
        device = self.known.devices.get(device_id)
        address = device and (device.ipv4 or device.other_address)
        return address_text(*address) if address else None

    def holder_of(self, address: str) -> int:
        """The device that had this address last, or NO_DEVICE."""
        return self.leases.holder_of(address)

    def marks_of(self, device_id: int, now_us: int) -> Marks:
        """Whatever is in doubt is left out, so these may be none. Where there are MACs, a lease is not proof enough."""
        device, main = self.known.devices.get(device_id), self.main_address(device_id)
        if not device or not main or is_within(hosts.OVERLAP_US, device.moved_us, now_us):
            return Marks(None, [])
        if not device.mac:
            return Marks(None, [main] if self.holder_of(main) == device_id else [])
        claims = [claim for claim in self.known.all_claims() if claim.mac == device.mac]
        held = {address_text(*each.address): each for each in claims if each.device_id == device_id and each.is_held}
        addresses = [main] if held.pop(main, None) else []
        if not self._has_mac_to_itself(device, claims, now_us):
            return Marks(None, addresses)
        # An address that nobody has answered may be an outsider's. The MAC catches what is sent from it.
        return Marks(device.mac, addresses + [address for address, claim in held.items() if claim.is_answered])

    def mixed_up_us(self, device_id: int) -> int:
        """When the device was last found to have been credited with a busier neighbour's traffic."""
        return device.mixed_us if (device := self.known.devices.get(device_id)) else LONG_AGO_US

    @property
    def lenders(self) -> list[int]:
        """The devices whose MAC others are known to use."""
        users = Counter(device.mac for device in self.known.devices.values())
        return [device_id for mac, device_id in self.known.by_mac.items() if users[mac] > 1]

    def forget(self, device_ids: Array) -> None:
        self.known.forget(set(device_ids.tolist()))
        self.leases.forget(device_ids)

    def _has_mac_to_itself(self, device: KnownDevice, claims_of_mac: list[AddressClaim], now_us: int) -> bool:
        if device.mac in self.known.routers or hosts.is_shared(device, now_us):
            return False
        if any(other.mac == device.mac and other is not device for other in self.known.devices.values()):
            return False
        # Until its old address has lapsed, a device that moved cannot be told from a newcomer behind its MAC.
        in_use = (each for each in claims_of_mac if each.is_proven and is_within(LAPSE_US, each.last_sent_us, now_us))
        return not any(claim.is_leased and claim.address != device.ipv4 for claim in in_use)
