"""Harmless things that real devices do, and that look like attacks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nosgate.basics.addresses import IPV4_MAPPED
from nosgate.paper.households.talk import SYN_BYTES, UDP, Talker

_SSDP_GROUP, _SSDP_PORT = IPV4_MAPPED | 0xEFFFFFFA, 1900  # 239.255.255.250


def nat_traversal(device: Talker, start_s: float, end_s: float) -> None:
    """It tries a hundred ports of a viewer, and one port each of thirty other hosts."""
    peers = np.append(np.repeat(device.strangers(1), 100), device.strangers(30))
    times_s = np.sort(device.random.uniform(start_s, end_s, len(peers)))
    ports = device.random.choice(np.arange(20_000, 60_000), len(peers), replace=False)
    device.send(times_s, device.random.permutation(peers), ports, device.ports(1), 60, proto=UDP)


def busy_door(device: Talker, start_s: float, end_s: float) -> None:
    """Visitors come in groups. For each, it calls a service of its vendor, and then tries three ports of a new relay."""
    groups_s = device.poisson(900, start_s, end_s)
    sizes = device.random.geometric(0.4, len(groups_s))
    times_s = np.sort(np.repeat(groups_s, sizes) + device.random.uniform(0, 300, sizes.sum()))
    device.look_up_and_connect(
        times_s, "events.camera-cloud.example", device.random.choice(device.strangers(8), len(times_s)), 80
    )
    relays = device.strangers(len(times_s))
    device.send(times_s + 1, relays, 15_060, device.ports(len(times_s)), 1100, 430, UDP)
    for delay_s in (1.2, 1.6):
        ports = device.random.integers(20_000, 60_000, len(times_s))
        device.send(times_s + delay_s, relays, ports, device.ports(len(times_s)), 200, proto=UDP)


def upnp(device: Talker, start_s: float, end_s: float) -> None:
    """It fetches a neighbour's descriptions, seven a second."""
    device.connect(device.every(1 / 7, start_s, end_s), device.neighbour, 5000, 2, 300, 600)


def searched(device: Talker, start_s: float, end_s: float) -> None:
    """A neighbour searches by multicast every two seconds, from a new port, and the device answers each time."""
    times_s = device.every(2, start_s, end_s)
    searcher, ports = replace(device, address=device.neighbour), 30_000 + np.arange(len(times_s)) % 2000
    searcher.send(times_s, _SSDP_GROUP, _SSDP_PORT, ports, 160, proto=UDP)
    device.send(times_s + 0.1, device.neighbour, ports, _SSDP_PORT, 450, proto=UDP)


def new_chat(device: Talker, start_s: float, end_s: float) -> None:
    """A new program looks its server up, and holds one connection open."""
    peer, own_port, at_start = device.strangers(1), device.ports(1), np.array([start_s])
    device.look_up(at_start, ["push.chat.example"], answers=peer)
    device.send(at_start + 0.05, peer, 443, own_port, SYN_BYTES, SYN_BYTES)
    device.send(device.every(45, start_s + 1, end_s), peer, 443, own_port, 110, 110)


ODDITIES: dict[str, Callable[[Talker, float, float], None]] = {
    "nat-traversal": nat_traversal,
    "busy-door": busy_door,
    "upnp": upnp,
    "searched": searched,
    "new-chat": new_chat,
}
