"""Command channels. Each calls about twice a minute, or in its quiet form about every quarter of an hour."""

import string
from collections.abc import Callable

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.paper.households.talk import SYN_BYTES, Talker


def _check_ins(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> Array:
    """Each pause is up to 30% longer or shorter than the mean, which is how implants add jitter."""
    mean_s = 900 if is_quiet else 30
    pauses_s = device.random.uniform(0.7 * mean_s, 1.3 * mean_s, int((end_s - start_s) / (0.7 * mean_s)) + 1)
    times_s = start_s + np.append(0, np.cumsum(pauses_s))
    return np.asarray(times_s[times_s < end_s])


def _label(device: Talker) -> str:
    return "".join(device.random.choice(list(string.ascii_lowercase), 12))


def named_beacon(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """To a domain of its own, which has four addresses."""
    times_s = _check_ins(device, start_s, end_s, is_quiet)
    peers = device.random.choice(device.strangers(4), len(times_s))
    device.look_up_and_connect(times_s, f"cdn.{_label(device)}.example", peers)


def cloud_beacon(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """To a tenant of a shared cloud, at another address each time."""
    times_s = _check_ins(device, start_s, end_s, is_quiet)
    device.look_up_and_connect(times_s, f"{_label(device)}.cloudfront.net", device.strangers(len(times_s)))


def hopping_beacon(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """To one address, on another port each time."""
    times_s = _check_ins(device, start_s, end_s, is_quiet)
    device.connect(times_s, device.strangers(1), device.random.integers(2000, 10_000, len(times_s)), 2, 250, 200)


def moving_beacon(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """On one uncommon port, to another address every 45 minutes."""
    times_s = _check_ins(device, start_s, end_s, is_quiet)
    turns = ((times_s - start_s) // 2700).astype(int)
    device.connect(times_s, device.strangers(turns[-1] + 1)[turns], 4490, 2, 250, 200)


def held_open(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """One connection to an address that it never looked up. Quiet, it has a keep-alive every five minutes."""
    peer, own_port = device.strangers(1), device.ports(1)
    device.send(np.array([start_s]), peer, 443, own_port, SYN_BYTES, SYN_BYTES)
    device.send(device.every(300 if is_quiet else 30, start_s + 1, end_s), peer, 443, own_port, 80, 80)


CHANNELS: dict[str, Callable[[Talker, float, float, bool], None]] = {
    "named-beacon": named_beacon,
    "cloud-beacon": cloud_beacon,
    "hopping-beacon": hopping_beacon,
    "moving-beacon": moving_beacon,
    "held-open": held_open,
}
