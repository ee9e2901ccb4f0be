"""Thresholds from burn-in scores, in bounded memory."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.udfs.jit import grown

TAIL_SCORES = 32_768
POOL_NAMES = ("flow", "device", "network")


def rank_of(quantile: float, count: int) -> int:
    """⌈q·n⌉, without the rounding error that a float product has."""
    return math.ceil(Fraction(str(quantile)) * count)


def scores_needed(quantile: float) -> int:
    """The fewest scores that leave one above the threshold."""
    return math.ceil(1 / (1 - Fraction(str(quantile))))


class Limits(NamedTuple):
    """By pool. The threshold is infinite where there is none."""

    threshold: Array
    is_own: Array
    is_exact: Array


class Pools:
    """Each pool's count of scores, and its largest ones."""

    STATE = ("kept", "counts", "floors")

    def __init__(self, tail_scores: int = TAIL_SCORES) -> None:
        self._tail_scores = tail_scores
        self.counts = np.zeros(0, np.int64)
        self.floors = np.zeros(0, np.float32)
        self._kept = np.zeros(0, np.int64)  # pool << 32 | the score's bits in sorting order; sorted
        self._pending: list[Array] = []
        self._pending_count = 0

    def add(self, pool: Array, score: Array) -> None:
        counts = np.bincount(pool)
        self.counts, self.floors = grown(self.counts, len(counts)), grown(self.floors, len(counts), -np.inf)
        self.counts[: len(counts)] += counts
        high = np.flatnonzero(score > self.floors[pool])
        self._pending.append(pool[high].astype(np.int64) << 32 | _to_order(score[high]))
        self._pending_count += len(high)
        if self._pending_count > max(len(self._kept), 2 * self._tail_scores, 65_536) or len(self._pending) > 4096:
            self.settle()

    @property
    def kept(self) -> Array:
        if self._pending:
            self.settle()
        return self._kept

    @kept.setter
    def kept(self, kept: Array) -> None:
        self._kept = kept

    def settle(self) -> None:
        """Fold the scores added since the last time into `kept`."""
        kept = np.sort(np.concatenate([self._kept, *self._pending]))
        ends = self._ends(kept)
        self._kept = kept[np.arange(len(kept)) >= (ends - self._tail_scores)[kept >> 32]]
        self._pending, self._pending_count = [], 0
        full = np.flatnonzero(np.diff(ends, prepend=0) >= self._tail_scores)
        self.floors[full] = _from_order(kept[ends[full] - self._tail_scores])

    def limits(self, quantile: float, pools: int, least_scores: int, falls_back: bool) -> Limits:
        """A pool with fewer than `least_scores` gets the threshold of all pools together, if it `falls_back`."""
        limits = Limits(np.full(pools, np.inf, np.float32), np.zeros(pools, bool), np.ones(pools, bool))
        if falls_back and self.counts.sum() >= least_scores:
            network = np.sort(self.kept & 0xFFFFFFFF)[-self._tail_scores :]
            limits.threshold[:], limits.is_exact[:] = _pick(network, int(self.counts.sum()), quantile)
        edges = np.concatenate(([0], self._ends(self.kept)))
        for pool in np.flatnonzero(self.counts >= least_scores):
            tail = self.kept[edges[pool] : edges[pool + 1]]
            limits.threshold[pool], limits.is_exact[pool] = _pick(tail, int(self.counts[pool]), quantile)
            limits.is_own[pool] = True
        return limits

    def _ends(self, kept: Array) -> Array:
        return np.searchsorted(kept, np.arange(1, len(self.counts) + 1) << 32)


def _pick(tail: Array, count: int, quantile: float) -> tuple[float, bool]:
    place = len(tail) - 1 - (count - rank_of(quantile, count))
    return float(_from_order(tail[[max(place, 0)]])[0]), place >= 0


def _to_order(score: Array) -> Array:
    """Unsigned integers that sort as the float32 scores do."""
    bits = score.view(np.int32)
    return np.asarray((bits ^ (bits >> 31 | np.int32(-(2**31)))).view(np.uint32))


def _from_order(keys: Array) -> Array:
    bits = keys.astype(np.uint32).view(np.int32)
    return np.asarray((bits ^ (~bits >> 31 | np.int32(-(2**31)))).view(np.float32))
