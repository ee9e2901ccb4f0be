"""What benign devices do, and the surprises that befall them."""

import itertools
from collections.abc import Sequence

import numpy as np

from nosgate.paper.households.oddities import ODDITIES
from nosgate.paper.households.spec import Event, Resident
from nosgate.paper.households.talk import ACK_BYTES, SYN_BYTES, UDP, Talker

_HOUR_S = 3600
# Seconds between keep-alives, their size, the cloud's port, and seconds between the device's other errands
_HABITS = {"sensor": (120, 110, 8883, 6 * _HOUR_S), "hub": (60, 180, 8883, 1800), "camera": (90, 140, 443, 3 * _HOUR_S)}
_HABITS["speaker"] = (75, 160, 443, 2400)
_POPULAR_SITES = 400
_RETRIES_S = {"outage": 10, "dead-server": 1}  # seconds between the tries of a device that gets no answer


def live(device: Talker, resident: Resident, surprises: Sequence[Event], end_s: float) -> None:
    start_s = resident.joins_h * _HOUR_S
    for event in surprises:
        if event.kind in ODDITIES:
            ODDITIES[event.kind](device, *event.span_s)
        elif event.kind == "firmware":
            _download(device, event.span_s[0], event.span_s[1] - event.span_s[0], 150)
        elif event.kind == "call":
            times_s = device.every(0.025, *event.span_s)
            device.send(
                times_s,
                device.strangers(1),
                3478,
                device.ports(1),
                device.random.integers(600, 1200, len(times_s)),
                900,
                UDP,
            )
    if resident.behaviour in ("phone", "laptop"):
        _browse(device, start_s, end_s, leaves_home=resident.behaviour == "phone")
        return
    usual_s, size, device.cloud_port, errand_s = _HABITS[resident.behaviour]
    period_s = usual_s * device.random.uniform(0.8, 1.2)
    device.usual_bytes_per_s = size / period_s
    domain = f"{resident.behaviour}-cloud.example"
    _stay_connected(device, surprises, period_s, size, domain, start_s, end_s)
    clocks = device.every(4 * _HOUR_S, start_s, end_s)
    device.send(clocks, device.strangers(len(clocks)), 123, device.ports(len(clocks)), 76, 76, UDP)
    errands, servers = device.poisson(errand_s, start_s, end_s), device.strangers(4)
    device.look_up(errands, [f"api.{domain}"] * len(errands), answers=servers[None])
    device.connect(errands + 0.05, device.random.choice(servers, len(errands)), 443, 4, 400, 900)
    if resident.behaviour == "camera":
        _clips(device, device.poisson(2 * _HOUR_S, start_s, end_s), servers)
    if resident.behaviour == "speaker":
        for song_s in device.poisson(4 * _HOUR_S, start_s, end_s):
            _download(device, song_s, device.random.uniform(120, 600), 10)
    for event in surprises:
        if event.kind == "heavy-use":
            _clips(device, device.poisson(600, *event.span_s), servers)


def _stay_connected(
    device: Talker, surprises: Sequence[Event], period_s: float, size: int, domain: str, start_s: float, end_s: float
) -> None:
    outages = {event.span_s: _RETRIES_S[event.kind] for event in surprises if event.kind in _RETRIES_S}
    rotations = [event.span_s[0] for event in surprises if event.kind == "rotation"]
    drops = device.poisson(12 * _HOUR_S, start_s, end_s).tolist()
    changes = sorted(time_s for time_s in {*rotations, *drops, *itertools.chain(*outages)} if start_s < time_s < end_s)
    for from_s, to_s in itertools.pairwise([start_s, *changes, end_s]):
        if from_s in rotations:
            device.cloud = int(device.strangers(1)[0])
        retry_s = next((every_s for (low, high), every_s in outages.items() if low <= from_s < high), None)
        is_down = retry_s is not None
        tries = device.every(retry_s, from_s, to_s) if retry_s else np.array([from_s])
        device.look_up(tries, [f"broker.{domain}"] * len(tries), answers=device.cloud)
        port = device.ports(len(tries))
        device.send(tries + 0.05, device.cloud, device.cloud_port, port, SYN_BYTES, 0 if is_down else SYN_BYTES)
        if not is_down:
            device.send(from_s + np.array([0.1, 0.2]), device.cloud, device.cloud_port, port, 500, 1400)
            device.send(device.every(period_s, from_s + 1, to_s), device.cloud, device.cloud_port, port, size, 90)


def _clips(device: Talker, times_s: np.ndarray, servers: np.ndarray) -> None:
    for time_s in times_s:
        device.connect(
            np.array([time_s]),
            device.random.choice(servers),
            443,
            int(device.random.integers(150, 600)),
            1400,
            ACK_BYTES,
            0.025,
        )


def _download(device: Talker, start_s: float, duration_s: float, packets_per_s: float) -> None:
    server, port = device.strangers(1), device.ports(1)
    device.send(start_s + np.array([0, 0.05]), server, 443, port, [SYN_BYTES, 500], SYN_BYTES)
    times_s = device.poisson(1 / packets_per_s, start_s + 0.1, start_s + duration_s)
    device.send(times_s, server, 443, port, np.arange(len(times_s)) % 2 * ACK_BYTES, 1500)


def _browse(device: Talker, start_s: float, end_s: float, leaves_home: bool) -> None:
    """Each day at home it holds a push connection, loads pages in sessions, and now and then streams."""
    sites = device.strangers(_POPULAR_SITES)
    popularity = 1 / np.arange(1, _POPULAR_SITES + 1)
    spans_h = ((0, 8), (13, 24)) if leaves_home else ((1, 6), (8, 17), (19, 23))
    for day_s, (first_h, last_h) in itertools.product(np.arange(0, end_s, 24 * _HOUR_S), spans_h):
        from_s, to_s = max(start_s, day_s + first_h * _HOUR_S), min(end_s, day_s + last_h * _HOUR_S)
        device.send(device.every(240, from_s, to_s), device.strangers(1), 5223, device.ports(1), 90, 90)
        for session_s in device.poisson(2400, from_s, to_s):
            for page_s in session_s + np.sort(device.random.uniform(0, 400, device.random.integers(1, 8))):
                visited = device.random.choice(
                    _POPULAR_SITES, device.random.integers(3, 30), p=popularity / popularity.sum()
                )
                times_s = page_s + np.sort(device.random.uniform(0, 3, len(visited)))
                device.look_up(times_s, [f"www.site-{site}.example" for site in visited], answers=sites[visited])
                device.connect(times_s + 0.05, sites[visited], 443, 6, 160, 1400)
                device.send(times_s[:1], device.strangers(1), 443, device.ports(1), SYN_BYTES)  # a dead tracker
            if device.random.random() < 0.15:
                _download(device, session_s, device.random.uniform(100, 500), 40)
