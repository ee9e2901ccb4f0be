"""Decide which of a watcher's gates reach the firewall."""

import ipaddress
import logging
import time
from collections.abc import Sequence

from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.basics.errors import InputError
from nosgate.live.firewall import Element, Firewall, address_element, flow_element, mac_element
from nosgate.live.watcher import OpenGate, Watcher
from nosgate.settings.model import Settings
from nosgate.udfs.owners import DEVICE_BY_MAC

_MOST_AT_ONCE = 2000
_OWN_ADDRESSES_S = 60
log = logging.getLogger("nosgate")


class Enforcer:
    def __init__(self, firewall: Firewall, settings: Settings) -> None:
        self._firewall, self._share = firewall, settings.gate.max_device_share
        self._allowed = [ipaddress.ip_network(entry) for entry in settings.network.allow]
        self._own, self._own_read_at = firewall.own_addresses(), time.monotonic()
        self._ends_us: dict[tuple[int, object], int] = {}
        self._last_failure = ""
        self.refused = 0

    def apply(self, gates: Sequence[OpenGate], watcher: Watcher) -> None:
        """A failure is logged and watching goes on: a gate that is missed costs little."""
        now_us = watcher.window * WINDOW_US
        self._ends_us = {subject: end_us for subject, end_us in self._ends_us.items() if end_us > now_us}
        gated = {device_id for device_id, _ in self._ends_us}
        most = max(1, int(self._share * watcher.roster.settled))
        elements: dict[Element, tuple[Element, float, str]] = {}
        try:
            if gates and time.monotonic() - self._own_read_at > _OWN_ADDRESSES_S:
                self._own, self._own_read_at = self._firewall.own_addresses(), time.monotonic()
            for gate in (gate for gate in gates if gate.end_us > self._ends_us.get((gate.device_id, gate.flow), 0)):
                owner, own = self._elements(gate, watcher)
                if not own or (gate.device_id not in gated and len(gated) >= most) or len(elements) >= _MOST_AT_ONCE:
                    self.refused += 1
                    continue
                gated.add(gate.device_id)
                self._ends_us[gate.device_id, gate.flow] = gate.end_us
                elements |= {element: (element, (gate.end_us - now_us) / SECOND_US, owner) for element in own}
            self._firewall.gate(elements.values())
        except InputError as error:
            if str(error) != self._last_failure:
                log.warning("warning: a gate was not enforced. %s", error)
            self._last_failure = str(error)

    def _elements(self, gate: OpenGate, watcher: Watcher) -> tuple[str, list[Element]]:
        """The device's main address, and what to gate. Nothing of the gateway's, and nothing that is allowed."""
        addresses = watcher.roster.addresses_of(gate.device_id)
        kind, _, mac = watcher.tracker.devices[gate.device_id].tolist()
        macs = [mac_element(mac)] if kind == DEVICE_BY_MAC else []
        if macs and macs[0].value in self._own:
            return "", []
        if gate.flow:
            ends = gate.flow[0], gate.flow[3]
            return (*addresses, ends[0])[0], [] if any(map(self._is_spared, ends)) else [flow_element(*gate.flow)]
        gateable = [address for address in addresses if not self._is_spared(address)]
        # The MAC address also catches forged sources, but would catch a spared address with them.
        return (*gateable, "0.0.0.0")[0], [*map(address_element, gateable), *(macs if gateable == addresses else [])]

    def _is_spared(self, address: str) -> bool:
        return address in self._own or any(ipaddress.ip_address(address) in network for network in self._allowed)
