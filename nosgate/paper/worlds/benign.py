"""Benign traffic. Each flow draws each quarter of an hour from a random stream of its own, so no budget, other flow
or horizon changes it, and a long world needs no more memory than a short one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.paper.worlds.spec import MAX_PACKET_BYTES, MIN_PACKET_BYTES, Flow, World

BLOCK_US = 900 * SECOND_US
BLOCK_WINDOWS = BLOCK_US // WINDOW_US
# Each use of randomness has its own stream.
TRAFFIC, HANDSHAKES, HABITS, ATTACK = range(4)
_HOSTS = ("api", "events", "ota", "time")
_TTLS_S = (30, 60, 120, 300)
_CERT_DAYS = (90.0, 365.0, 397.0)


class Schedule(NamedTuple):
    ts_us: Array
    size: Array

    def between(self, start_us: int, end_us: int) -> "Schedule":
        first, stop = np.searchsorted(self.ts_us, [start_us, end_us])
        return Schedule(self.ts_us[first:stop], self.size[first:stop])


def joined(parts: Iterable[Schedule]) -> Schedule:
    return Schedule(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def burst_times_us(random: np.random.Generator, lengths: Array, gap_s: float, span_us: int) -> Array:
    """Sorted times of bursts that start anywhere in the span. One that runs past its end goes on at its start."""
    elapsed = np.cumsum(random.exponential(gap_s * SECOND_US, lengths.sum()))
    starts = random.uniform(0, span_us, len(lengths)) - elapsed[np.cumsum(lengths) - lengths]
    return np.sort((np.repeat(starts, lengths) + elapsed).astype(np.int64) % span_us)


class BenignTraffic:
    def __init__(self, world: World, seed: int) -> None:
        self.flows: list[Flow] = world.flows
        self.end_us = world.windows * WINDOW_US
        self.blocks = range(-(-self.end_us // BLOCK_US))
        self._seed = seed
        # Worlds that share a seed must not share their draws.
        self._salt = world.contention.seed

    def random(self, use: int, flow_id: int, block: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._salt, use, flow_id, block])

    def block(self, flow_id: int, block: int) -> Schedule:
        flow, random = self.flows[flow_id], self.random(TRAFFIC, flow_id, block)
        spec, start_us = flow.spec, block * BLOCK_US
        period_us = SECOND_US / (spec.rate_pps * flow.device.scale)
        if spec.process == "periodic":
            phase = self.random(HABITS, flow_id).random()
            beats = np.arange(np.ceil(start_us / period_us - phase), np.ceil((start_us + BLOCK_US) / period_us - phase))
            times = (beats + phase + random.normal(0, spec.jitter, len(beats))) * period_us - start_us
            ts_us = np.sort(times.astype(np.int64) % BLOCK_US)
        elif spec.process == "bursty":
            lengths = random.geometric(
                1 / spec.burst_packets, random.poisson(BLOCK_US / period_us / spec.burst_packets)
            )
            ts_us = burst_times_us(random, lengths, spec.burst_gap_s, BLOCK_US)
        else:
            ts_us = np.sort(random.integers(0, BLOCK_US, random.poisson(BLOCK_US / period_us)))
        size = np.rint(random.normal(spec.size_bytes, spec.size_cv * spec.size_bytes, len(ts_us)))
        size = np.clip(size, MIN_PACKET_BYTES, MAX_PACKET_BYTES).astype(np.int64)
        return Schedule(ts_us + start_us, size).between(0, self.end_us)

    def schedule(self, flow_id: int) -> Schedule:
        return joined(self.block(flow_id, block) for block in self.blocks)

    def handshakes(self, flow_id: int, block: int, packets: int) -> Iterator[tuple[str, int, object]]:
        """(column, which of the block's packets, value). A flow is one-way, so it carries both halves of each."""
        flow, random = self.flows[flow_id], self.random(HANDSHAKES, flow_id, block)
        domain = f"{flow.device.kind}-cloud.example"

        def exchanges(every_s: float | None) -> list[int]:
            count = random.poisson(BLOCK_US / SECOND_US / every_s) if every_s and packets > 1 else 0
            return sorted(set(random.integers(0, max(1, packets - 1), count).tolist()))

        for packet in exchanges(flow.spec.dns_every_s):
            host = f"edge-{random.integers(1000)}" if random.random() < 0.1 else _HOSTS[random.integers(len(_HOSTS))]
            yield "dns_query", packet, f"{host}.{domain}"
            yield (
                "dns_ttls",
                packet + 1,
                [_TTLS_S[at] for at in random.integers(0, len(_TTLS_S), random.integers(1, 4))],
            )
        for packet in exchanges(flow.spec.tls_every_s):
            host_index = random.integers(len(_HOSTS))
            yield "tls_sni", packet, f"{_HOSTS[host_index]}.{domain}"
            yield "tls_cert_days", packet + 1, _CERT_DAYS[host_index % len(_CERT_DAYS)]
