"""Who is who. The kernels decide it packet by packet, and everything else asks here."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nosgate.basics.addresses import address_text, halves, is_ipv4, mac_text
from nosgate.basics.arrays import Array
from nosgate.udfs import hosts, knowledge
from nosgate.udfs.knowledge import DEVICE_BY_ADDRESS, DEVICE_BY_MAC, LAPSE_US, LOCAL_PREFIX, NO_DEVICE, ROUTER

_LINK_LOCAL_IPV4 = 0xFFFF_A9FE  # the low half of 169.254.0.0/16, without its last 16 bits


class Marks(NamedTuple):
    """What a device's packets, and nobody else's, can be recognised by."""

    mac: int | None
    addresses: list[str]  # its main one first


class Identities:
    STATE = ("known",)

    def __init__(self, devices: int) -> None:
        self.known = knowledge.no_knowledge(devices)

    def name(self, device_id: int) -> str | None:
        """The MAC or the address that it was first known by. It never changes."""
        device = self.known.devices[device_id]
        hi, lo = int(device["name_hi"]), int(device["name_lo"])
        if device["kind"] == DEVICE_BY_MAC:
            return mac_text(lo % 2**48)
        return address_text(hi, lo) if device["kind"] == DEVICE_BY_ADDRESS else None

    def mac(self, device_id: int) -> int:
        """Its own, or the one that a repeater lends it, or 0."""
        return int(self.known.devices["mac"][device_id])

    def main_address(self, device_id: int) -> str | None:
        """Its latest one, and IPv4 if it has any."""
        ipv4, hi, lo = self.known.devices[device_id][["ipv4", "other_hi", "other_lo"]].tolist()
        return address_text(0, ipv4) if ipv4 else address_text(hi, lo) if hi or lo else None

    def learnt_prefixes(self) -> list[str]:
        facts = self.known.facts
        return sorted(f"{address_text(hi, 0)}/64" for hi in facts["hi"][facts["kind"] == LOCAL_PREFIX].tolist())

    def holder_of(self, address: str) -> int:
        """The device that has this address now, or NO_DEVICE."""
        hi, lo = halves(address) or (0, 0)
        claim = self.known.claims[knowledge.holding_claim(self.known.claims, hi, lo)]
        return int(claim["device"]) or knowledge.recall(self.known, DEVICE_BY_ADDRESS, hi, lo)

    def marks_of(self, device_id: int, now_us: int) -> Marks:
        """Whatever is in doubt is left out, so these may be none."""
        device, claims, main = self.known.devices[device_id], self.known.claims, self.main_address(device_id)
        if main is None or abs(now_us - device["moved_us"]) < hosts.OVERLAP_US:
            return Marks(None, [])
        if not device["mac"]:
            return Marks(None, [main] if self.holder_of(main) == device_id else [])
        held = claims.take(np.flatnonzero((claims["device"] == device_id) & claims["is_held"]))
        is_answered = {address_text(hi, lo): flag for hi, lo, flag in held[["hi", "lo", "is_answered"]].tolist()}
        addresses = [main] if main in is_answered else []
        if not self._has_mac_to_itself(device_id, now_us):
            return Marks(None, addresses)
        # An address that nobody has answered may be an outsider's. The MAC catches what is sent from it.
        return Marks(
            self.mac(device_id), addresses + [each for each, flag in is_answered.items() if flag and each != main]
        )

    def mixed_up_us(self, device_id: int) -> int:
        """When the device was last found to have been credited with a busier neighbour's traffic."""
        return int(self.known.devices["mixed_us"][device_id])

    @property
    def lenders(self) -> Array:
        """The devices whose MAC others are known to use."""
        macs, counts = np.unique(self.known.devices["mac"], return_counts=True)
        lent = macs[(counts > 1) & (macs != 0)].tolist()
        return np.array([knowledge.recall(self.known, DEVICE_BY_MAC, 0, mac) for mac in lent], np.int64)

    def addresses_in_use(self) -> pa.Table:
        """Each device's addresses that no other has taken since, the latest last."""
        devices, claims = self.known.devices, self.known.claims
        claims = claims[(claims["device"] != NO_DEVICE) & (claims["is_held"] | claims["is_proven"])]
        named = np.flatnonzero(devices["kind"] == DEVICE_BY_ADDRESS)
        # One that is known by its address comes first, so that a MAC which has claimed the address since wins.
        device_id = np.concatenate([named, claims["device"]])
        rows = {
            "device_id": device_id,
            "device_mac": devices["mac"][device_id],
            "device_hi": np.concatenate([devices["name_hi"][named], claims["hi"]]),
            "device_lo": np.concatenate([devices["name_lo"][named], claims["lo"]]),
            "last_us": np.concatenate([np.full(len(named), knowledge.LONG_AGO_US), claims["last_sent_us"]]),
            "is_answered": np.concatenate([np.ones(len(named), bool), claims["is_answered"]]),
        }
        return pa.table(rows).take(np.argsort(rows["last_us"], kind="stable"))

    def forget(self, device_ids: Array) -> None:
        facts, fact_counts, devices, claims, counters = self.known
        is_gone = np.isin(facts["kind"], (DEVICE_BY_MAC, DEVICE_BY_ADDRESS)) & np.isin(facts["value"], device_ids)
        kept = facts[(facts["kind"] != 0) & ~is_gone]
        facts[:], fact_counts[:], devices[device_ids], counters["lowest_free_id"] = 0, 0, 0, 0
        knowledge.learn_all(self.known, kept)
        claims[np.isin(claims["device"], device_ids)] = 0
        devices["unproven_lodger"][np.isin(devices["unproven_lodger"], device_ids)] = NO_DEVICE

    def _has_mac_to_itself(self, device_id: int, now_us: int) -> bool:
        device, mac = self.known.devices[device_id], self.mac(device_id)
        if not mac or knowledge.recall(self.known, ROUTER, 0, mac) or hosts.is_shared(device, now_us):
            return False
        if np.count_nonzero(self.known.devices["mac"] == mac) > 1:
            return False
        # Until its old address has lapsed, a device that moved cannot be told from a newcomer behind its MAC.
        claims = self.known.claims[self.known.claims["mac"] == mac]
        is_leased = is_ipv4(claims["hi"], claims["lo"]) & (claims["lo"] >> 16 != _LINK_LOCAL_IPV4)
        is_in_use = claims["is_proven"] & (abs(now_us - claims["last_sent_us"]) < LAPSE_US)
        return not np.any(is_leased & is_in_use & (claims["lo"] != device["ipv4"]))
