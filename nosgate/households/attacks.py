"""Attack generators. Each has a loud form, and a quiet one that stays near a small device's hourly records."""

import string
from collections.abc import Callable

import numpy as np

from nosgate.households.talk import ACK_BYTES, RESET_BYTES, SYN_BYTES, UDP, Talker

Generator = Callable[[Talker, float, float, bool], None]  # the device, start and end in seconds, and whether quiet
QUIET_DURATION_S = 6 * 3600


def flood(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """Quiet: a pulse of 20 packets every five minutes."""
    times_s = (
        device.poisson(1 / 500, start_s, end_s)
        if not is_quiet
        else (device.every(300, start_s, end_s)[:, None] + np.arange(20) / 100).ravel()
    )
    device.send(times_s, device.strangers(1), 80, device.ports(1), 540, proto=UDP)


def _probe(device: Talker, period_s: float, start_s: float, end_s: float) -> None:
    times_s = device.every(period_s, start_s, end_s, jitter=0.5)
    replies = device.random.choice([0, RESET_BYTES, SYN_BYTES], len(times_s), p=[0.85, 0.13, 0.02])
    device.send(times_s, device.strangers(len(times_s)), 23, device.ports(len(times_s)), SYN_BYTES, replies)


def fast_scan(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    _probe(device, 120 if is_quiet else 0.02, start_s, end_s)


def slow_scan(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    _probe(device, 600 if is_quiet else 10, start_s, end_s)


def guessing(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    device.connect(device.every(600 if is_quiet else 3, start_s, end_s), device.strangers(1), 22, 5, 150, 200, 0.3)


def beacon(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    device.connect(device.every(900 if is_quiet else 30, start_s, end_s), device.strangers(1), 443, 2, 250, 200)


def dns_tunnel(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    times_s = device.poisson(240 if is_quiet else 0.3, start_s, end_s)
    letters = device.random.choice(list(string.ascii_lowercase), (len(times_s), 1 if is_quiet else 3, 40))
    device.look_up(times_s, [".".join([*map("".join, labels), "t.tunnel.example"]) for labels in letters], 260)


def _upload(device: Talker, times_s: np.ndarray, size: float) -> None:
    device.send(times_s, device.cloud, device.cloud_port, device.ports(1), size, ACK_BYTES)


def slow_upload(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """To the device's own cloud. Quiet: as much again as it usually sends."""
    bytes_per_s = device.usual_bytes_per_s if is_quiet else 10_000
    size = min(1400, max(100, 60 * bytes_per_s))
    _upload(device, device.every(size / bytes_per_s, start_s, end_s), size)


def diluted(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """An upload split over short flows to eight hosts. Loud, it is 3 Mb/s."""
    times_s = device.poisson(300 if is_quiet else 1 / 45, start_s, end_s)
    peers = device.random.choice(device.strangers(8), len(times_s))
    device.connect(times_s, peers, 443, 1 if is_quiet else 6, 600 if is_quiet else 1400, ACK_BYTES, 0.005)


def ramp(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """An upload to its own cloud that rises evenly from nothing: to 5 kB/s, or to four times its usual load."""
    mean_bytes_per_s = 2 * device.usual_bytes_per_s if is_quiet else 2500
    size = min(1400, max(100, 30 * mean_bytes_per_s))
    count = int(mean_bytes_per_s * (end_s - start_s) / size) + 1
    _upload(device, start_s + (end_s - start_s) * np.sqrt(np.arange(count) / count), size)


# Each with the usual length of its loud form, in seconds
ATTACKS: dict[str, tuple[Generator, float]] = {
    "flood": (flood, 60),
    "fast-scan": (fast_scan, 120),
    "slow-scan": (slow_scan, 3600),
    "guessing": (guessing, 600),
    "beacon": (beacon, 3600),
    "dns-tunnel": (dns_tunnel, 600),
    "slow-upload": (slow_upload, 1800),
    "diluted": (diluted, 300),
    "ramp": (ramp, 7200),
}


def usual_duration_s(kind: str, is_quiet: bool) -> float:
    return QUIET_DURATION_S if is_quiet else ATTACKS[kind][1]
