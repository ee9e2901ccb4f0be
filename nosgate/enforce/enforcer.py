"""Decide which of an engine's gates reach the firewall, and keep them off everyone else."""

import contextlib
import ipaddress
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from nosgate.basics.addresses import mac_text
from nosgate.basics.clock import SECOND_US, machine_us
from nosgate.basics.errors import InputError
from nosgate.enforce.firewall import Element, Firewall, address_element, flow_element, mac_element
from nosgate.engine.decisions import Flow, OpenGate
from nosgate.engine.engine import Engine
from nosgate.engine.identity.identities import Identities
from nosgate.engine.identity.knowledge import NO_DEVICE
from nosgate.settings.model import Settings
from nosgate.settings.values import macs_and_networks

ENFORCED, REFUSED, LIFTED = "enforced", "refused", "lifted"
_MOST_AT_ONCE = 2000
_SURVEY_EVERY_S = 60
_EXPIRED_AFTER_S = 2  # a margin, so that on live traffic the engine ends a gate before it counts as expired
_OLD_US = 900 * SECOND_US
_LOOK_EVERY_S = 2  # a look takes three short commands
# An alert may still rest on a neighbour's traffic this long after the two were told apart.
_MIXED_UP_US = 600 * SECOND_US
_NO_ADDRESS = "0.0.0.0"
log = logging.getLogger("nosgate")

# The elements of a gate, each with the main address of its device
Elements = dict[Element, str]
Timed = tuple[Element, float, str]  # as `Firewall.gate` takes them


@dataclass
class _Gate:
    began_us: int
    end_us: int
    elements: Elements  # those that the firewall has
    # When the kernel ends them, by `time.monotonic`. The engine's clock may lag behind that, or stand still.
    expires_at: float = 0

    def renewed(self, elements: Elements, now_us: int) -> list[Timed]:
        self.elements, self.expires_at = elements, time.monotonic() + (self.end_us - now_us) / SECOND_US
        return self.timed(elements)

    def timed(self, elements: Elements) -> list[Timed]:
        left_s = self.expires_at - time.monotonic()
        return [(element, left_s, owner) for element, owner in elements.items() if left_s > 0]


class Enforcer:
    def __init__(self, firewall: Firewall, settings: Settings, has_old_traffic: bool = False) -> None:
        """With `has_old_traffic`, as in a folder of logs, only gates for the present are enforced."""
        self._firewall, self._share, self._has_old_traffic = firewall, settings.gate.max_device_share, has_old_traffic
        self._allowed_macs, networks = macs_and_networks(settings.network.allow)
        self._allowed = [ipaddress.ip_network(entry) for entry in networks]
        self._devices: dict[int, _Gate] = {}
        self._flows: dict[tuple[int, Flow], _Gate] = {}
        self._reviewed_second = 0
        self._last_failure, self._offloading = "", list[str]()
        self._own, self._surveyed_at, self._looked_at = set[str](), 0.0, time.monotonic()
        self.refused = self.repairs = 0
        # Why no gate works now. Meanwhile gates are only noted, and all are set once the firewall answers again.
        self.fault: str | None = None
        self._survey()

    def apply(self, gates: Sequence[OpenGate], engine: Engine) -> None:
        """Call it at every step, also without gates, so that those in force follow their devices.

        A failure is logged and watching goes on: a gate that is missed costs little.
        """
        now_us, identities = engine.present_us, engine.tracker.identities
        self._devices = {device_id: gate for device_id, gate in self._devices.items() if gate.end_us > now_us}
        self._flows = {flow: gate for flow, gate in self._flows.items() if gate.end_us > now_us}
        is_old = machine_us() - (now_us - engine.clock.offset_us) > _OLD_US
        if self._has_old_traffic and is_old:  # its addresses may be someone else's by now
            self.refused, gates = self.refused + len(gates), []
        if time.monotonic() - self._looked_at > _LOOK_EVERY_S:
            with self._noting_faults():
                self._keep_in_place()
            self._looked_at = time.monotonic()
        is_due = now_us // SECOND_US != self._reviewed_second or any(gate.flow is None for gate in gates)
        if is_due and not self.fault:
            with self._noting_faults():
                self._review(identities, now_us)
        with self._noting_faults():
            self._open(gates, identities, max(1, int(self._share * engine.roster.settled)), now_us)

    def state_of(self, device_id: int, flow: Flow | None) -> str:
        if self.fault or not self._holds(device_id, flow):
            return REFUSED
        gate = self._flows[device_id, flow] if flow else self._devices[device_id]
        return ENFORCED if gate.expires_at + _EXPIRED_AFTER_S > time.monotonic() else LIFTED

    @contextlib.contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.fault = str(error)
            self._warn("gates are not enforced, and nosgate keeps trying", error)

    def _keep_in_place(self) -> None:
        """A firewall's reload or a line's reconnection takes away the rules or the queue, and nothing says so."""
        was_lost = self._firewall.repair()
        if was_lost or self.fault:
            all_gates = [*self._devices.values(), *self._flows.values()]
            self._firewall.gate(each for gate in all_gates for each in gate.timed(gate.elements))
            self.repairs, self.fault, self._last_failure = self.repairs + was_lost, None, ""
            if was_lost:
                log.warning("warning: nosgate's rules or queue were lost or changed. They are back, with all gates.")
            else:
                log.info("Gates are enforced again.")
        if was_lost or time.monotonic() - self._surveyed_at > _SURVEY_EVERY_S:
            self._survey()

    def _survey(self) -> None:
        """Read what seldom changes on the router."""
        self._surveyed_at, self._own = time.monotonic(), self._firewall.own_addresses()
        told, self._offloading = self._offloading, self._firewall.offload_warnings()
        for warning in self._offloading if self._offloading != told else ():
            log.warning("warning: %s", warning)

    def _holds(self, device_id: int, flow: Flow | None) -> bool:
        """Whether the firewall has this gate, or gets it as soon as it is repaired."""
        if flow:
            return (device_id, flow) in self._flows
        return device_id in self._devices and bool(self._devices[device_id].elements)

    def lift(self, device_id: int, flow: Flow | None) -> None:
        """End a gate before its time."""
        if not self._holds(device_id, flow):
            return
        try:
            self._firewall.release([flow_element(*flow)] if flow else self._devices[device_id].elements)
        except InputError as error:
            self._warn("a gate was not lifted, and is left to expire", error)
        if flow:
            self._flows.pop((device_id, flow), None)
        else:
            self._devices.pop(device_id, None)

    def _warn(self, what: str, error: InputError) -> None:
        if str(error) != self._last_failure:
            log.warning("warning: %s. %s", what, error)
        self._last_failure = str(error)

    def _review(self, identities: Identities, now_us: int) -> None:
        """Release what has become someone else's, and gate the addresses that gated devices have moved to."""
        self._reviewed_second = now_us // SECOND_US
        released: list[Element] = []
        added: list[Timed] = []
        wanted = {}
        for device_id, gate in self._devices.items():
            if gate.elements:  # one that has none gets them when it is renewed, if there is room for it
                wanted[device_id] = elements = self._of_device(device_id, gate.began_us, identities, now_us)
                released += gate.elements.keys() - elements.keys()
                new = {element: owner for element, owner in elements.items() if element not in gate.elements}
                added += gate.timed(new)
        if released:
            self._firewall.release(released)
        self._firewall.gate(added)
        for device_id, elements in wanted.items():
            self._devices[device_id].elements = elements

    def _open(self, gates: Sequence[OpenGate], identities: Identities, most_devices: int, now_us: int) -> None:
        gated = {device_id for device_id, gate in self._devices.items() if gate.elements}
        gated |= {device_id for device_id, _ in self._flows}
        timed: list[Timed] = []
        for gate in gates:
            is_new = not self._holds(gate.device_id, gate.flow)
            if gate.flow:
                if not is_new and gate.end_us <= self._flows[gate.device_id, gate.flow].end_us:
                    continue
                elements = self._of_flow(gate.device_id, gate.flow, identities)
            else:
                held = self._devices.setdefault(gate.device_id, _Gate(now_us, gate.end_us, {}))
                if held.elements and gate.end_us <= held.end_us:
                    continue
                # Refused so far, but still misbehaving. Count from now, so an old mix-up with a neighbour expires.
                if not held.elements:
                    held.began_us = now_us
                held.end_us = max(held.end_us, gate.end_us)
                elements = self._of_device(gate.device_id, held.began_us, identities, now_us)
            has_room = (gate.device_id in gated or len(gated) < most_devices) and len(timed) < _MOST_AT_ONCE
            if not elements or not has_room:
                self.refused += 1
                continue
            gated.add(gate.device_id)
            if gate.flow:
                held = self._flows[gate.device_id, gate.flow] = _Gate(now_us, gate.end_us, {})
            timed += held.renewed(elements, now_us)
        if not self.fault:
            self._firewall.gate(timed)

    def _of_device(self, device_id: int, began_us: int, identities: Identities, now_us: int) -> Elements:
        mac, addresses = identities.marks_of(device_id, now_us)
        is_mixed_up = began_us < identities.mixed_up_us(device_id) + _MIXED_UP_US
        if is_mixed_up or self._has_spared_mac(device_id, identities) or any(map(self._is_spared, addresses)):
            return {}
        # The MAC address also catches forged sources.
        elements = [*map(address_element, addresses), *([mac_element(mac)] if mac else [])]
        return dict.fromkeys(elements, (*addresses, _NO_ADDRESS)[0])

    def _of_flow(self, device_id: int, flow: Flow, identities: Identities) -> Elements:
        ends = flow[0], flow[3]
        holders = {identities.holder_of(end) for end in ends}
        is_neighbours = device_id not in holders and holders != {NO_DEVICE}
        if is_neighbours or self._has_spared_mac(device_id, identities) or any(map(self._is_spared, ends)):
            return {}
        return {flow_element(*flow): identities.main_address(device_id) or ends[0]}

    def _has_spared_mac(self, device_id: int, identities: Identities) -> bool:
        mac = identities.mac(device_id)
        return mac != 0 and (mac in self._allowed_macs or mac_text(mac) in self._own)

    def _is_spared(self, address: str) -> bool:
        """Whether it is the gateway's own, or allowed."""
        return address in self._own or any(ipaddress.ip_address(address) in network for network in self._allowed)
