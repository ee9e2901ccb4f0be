"""One attacker's side of the paper's Algorithm 1: propose, warp into ε, repair sizes, and reduce load."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import SECOND_US, WINDOW_US
from nosgate.basics.errors import InputError
from nosgate.paper.worlds.benign import Schedule, burst_times_us
from nosgate.paper.worlds.spec import MIN_PACKET_BYTES, IncidentSpec
from nosgate.udfs.warp import reference_of, warp_times

LEAST_REFERENCE_GAPS = 100
_MORE_PACKETS = 1.5


class Budget(NamedTuple):
    incident_id: int
    flow_id: int
    start_us: int
    end_us: int
    r_min_bytes: int
    epsilon_s: float
    delta_q_s: float
    load_factor: float


class Attempt(NamedTuple):
    schedule: Schedule
    distortion_s: float | None
    unmet: str | None  # of the two budgets that need no replay


@dataclass
class Attacker:
    budget: Budget
    spec: IncidentSpec
    burn_in: Schedule
    burn_in_us: int
    random: np.random.Generator

    def __post_init__(self) -> None:
        ts_us = self.burn_in.ts_us
        gaps_us = np.diff(ts_us)[np.diff(ts_us // WINDOW_US) == 0]
        if len(gaps_us) < LEAST_REFERENCE_GAPS:
            raise InputError(
                f"{self.spec.device}/{self.spec.flow} has {len(gaps_us)} gaps inside windows during burn-in, and ε "
                f"needs {LEAST_REFERENCE_GAPS} as its reference. Attack a faster flow, or lengthen the burn-in."
            )
        self._reference = reference_of(gaps_us)
        self.largest_bytes = int(np.percentile(self.burn_in.size, 99))
        self._span_us = self.budget.end_us - self.budget.start_us

    @property
    def benign_distortion_s(self) -> float:
        return warp_times(self.burn_in.ts_us, self._reference, np.inf, WINDOW_US)[1] / SECOND_US

    def propose(self, proposal: str) -> Attempt:
        fewest = math.ceil(self.budget.r_min_bytes / self.largest_bytes)
        if proposal == "single":
            # One large packet to a window has no gaps, so ε says nothing about it.
            windows = self._span_us // WINDOW_US
            count = max(1, min(fewest, windows))
            offset_us = np.arange(count) * windows // count * WINDOW_US + self.random.integers(0, WINDOW_US, count)
            return self.projected(offset_us, np.full(count, self.largest_bytes))
        benign_packets = len(self.burn_in.ts_us) * self._span_us / self.burn_in_us
        count = max(1, fewest, round(self.budget.load_factor * benign_packets))
        ends = np.cumsum(self.random.geometric(1 / self.spec.burst_packets, count))
        lengths = np.diff(np.append(ends[ends < count], count), prepend=0)
        offset_us = burst_times_us(self.random, lengths, self.spec.burst_gap_s, self._span_us)
        return self.projected(offset_us, np.minimum(self.random.choice(self.burn_in.size, count), self.largest_bytes))

    def lighter(self, best: Attempt) -> Iterator[Attempt]:
        """Ways to add less delay, gentlest first. Fewer, larger packets are not one: they add more."""
        ts_us, size = best.schedule
        floor = self.budget.r_min_bytes
        if size.sum() > floor and len(size) > 1:
            order = self.random.permutation(len(size))
            shed = np.searchsorted(np.cumsum(size[order]), size.sum() - floor, side="right")
            kept = np.sort(order[min(int(shed), len(size) - 1) :])
            yield self.projected(ts_us[kept] - self.budget.start_us, self._summing_to(size[kept], floor))
        more = min(math.ceil(_MORE_PACKETS * len(size)), floor // MIN_PACKET_BYTES)
        for count in [len(size)] + [more] * (more > len(size)):
            evenly_us = ((np.arange(count) + 0.5) * self._span_us / count).astype(np.int64)
            yield self.projected(evenly_us, self._summing_to(np.resize(size, count), floor))

    def _summing_to(self, size: Array, total: int) -> Array:
        """Bring the sum of the sizes towards `total`.

        Each moves the same share of the way to the largest or smallest size, so the change is spread over the whole
        attack.
        """
        change = total - int(size.sum())
        room = self.largest_bytes - size if change > 0 else size - MIN_PACKET_BYTES
        if room.sum() == 0:
            return size
        moved = np.rint(np.cumsum(room) * min(1, abs(change) / room.sum())).astype(np.int64)
        return np.asarray(size + np.sign(change) * np.diff(moved, prepend=0))

    def projected(self, offset_us: Array, size: Array) -> Attempt:
        """Packets at these times after the incident's start, with their sizes repaired and their gaps moved into ε."""
        budget = self.budget
        if size.sum() < budget.r_min_bytes:
            size = self._summing_to(size, budget.r_min_bytes)
        ts_us, mean_us = self._warped(offset_us + budget.start_us)
        distortion_s = None if math.isnan(mean_us) else mean_us / SECOND_US
        unmet = None
        if size.sum() < budget.r_min_bytes:
            unmet = "r_min_bytes"
        elif distortion_s is not None and distortion_s > budget.epsilon_s:
            unmet = "epsilon_s"
        return Attempt(Schedule(ts_us, size), distortion_s, unmet)

    def _warped(self, ts_us: Array) -> tuple[Array, float]:
        """Shift the times as little as possible to bring the mean distortion within ε.

        It searches for the loosest limit per window that does so.
        """
        epsilon_us = self.budget.epsilon_s * SECOND_US
        untouched = warp_times(ts_us, self._reference, np.inf, WINDOW_US)
        if not untouched[1] > epsilon_us:
            return untouched
        best = warp_times(ts_us, self._reference, 0.0, WINDOW_US)
        passing_us, failing_us = 0.0, float(WINDOW_US)
        for _ in range(14 if best[1] <= epsilon_us else 0):
            radius_us = (passing_us + failing_us) / 2
            result = warp_times(ts_us, self._reference, radius_us, WINDOW_US)
            # The margin keeps a check that sums in another order from landing on the other side.
            if result[1] <= epsilon_us * (1 - 1e-9):
                best, passing_us = result, radius_us
            else:
                failing_us = radius_us
        return best
