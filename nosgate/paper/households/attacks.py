"""Attack generators. Each has a loud form, and a quiet one that stays near a small device's hourly records."""

import string
from collections.abc import Callable

import numpy as np

from nosgate.basics.errors import InputError
from nosgate.paper.households.channels import CHANNELS
from nosgate.paper.households.talk import ACK_BYTES, RESET_BYTES, SYN_BYTES, UDP, Talker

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


def burst_upload(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """To a new domain: 100 kB/s for five minutes in every eight. Quiet: 10 kB/s for three minutes in every half hour."""
    period_s, burst_s, bytes_per_s = (1800, 180, 10_000) if is_quiet else (480, 300, 100_000)
    times_s, peer = device.every(period_s, start_s, end_s), device.strangers(1)
    device.look_up(times_s, ["store.drop.example"] * len(times_s), answers=peer)
    device.connect(times_s + 0.05, peer, 443, burst_s * bytes_per_s // 1400, 1400, ACK_BYTES, 1400 / bytes_per_s)


def video_flood(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """UDP of varying sizes, at 7.7 Mb/s. Quiet: a second of that in every quarter of an hour."""
    pulses_s = device.every(900, start_s, end_s) if is_quiet else np.arange(start_s, end_s)
    times_s = (pulses_s[:, None] + np.arange(960) / 960).ravel()
    device.send(
        times_s, device.strangers(1), 5004, device.ports(1), device.random.integers(600, 1400, len(times_s)), proto=UDP
    )


def disguised(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """It visits twenty sites in order to pass for a computer, and then makes the slow upload."""
    times_s, sites = start_s + np.arange(20.0), device.strangers(20)
    device.look_up(times_s, [f"www.decoy-{number}.example" for number in range(20)], answers=sites)
    device.connect(times_s + 0.05, sites, 443, 4, 160, 1400)
    slow_upload(device, start_s + 60, end_s, is_quiet)


def busy_hour(device: Talker, start_s: float, end_s: float, is_quiet: bool) -> None:
    """Its own busiest hour so far, played again in every hour beside its usual traffic. Loud, it is in every quarter."""
    if device.busiest_hour is None:
        raise InputError("The device has sent nothing before the attack's start, so it has no busiest hour to repeat.")
    for offset_s in np.arange(start_s, end_s, 3600 if is_quiet else 900):
        device.repeat(device.busiest_hour, offset_s)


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
    "burst-upload": (burst_upload, 3600),
    "video-flood": (video_flood, 90),
    "disguised": (disguised, 1800),
    "busy-hour": (busy_hour, QUIET_DURATION_S),
    **{kind: (generator, QUIET_DURATION_S) for kind, generator in CHANNELS.items()},
}


def usual_duration_s(kind: str, is_quiet: bool) -> float:
    return QUIET_DURATION_S if is_quiet else ATTACKS[kind][1]
