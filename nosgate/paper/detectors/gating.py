"""From scores to alarms, and from alarms to gates."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import WINDOW_US
from nosgate.settings.model import Gate
from nosgate.udfs.alarms import actionable_runs, inside_intervals, merge_intervals


class Spans(NamedTuple):
    """Half-open intervals of flows or devices, sorted by key and start, none touching another of its key."""

    key: Array
    start: Array
    end: Array

    @classmethod
    def merged(cls, key: Array, start: Array, end: Array) -> Self:
        order = np.lexsort((start, key))
        key, start, end = (np.asarray(values, np.int64)[order] for values in (key, start, end))
        firsts, ends = merge_intervals(key, start, end)
        return cls(key[firsts], start[firsts], ends)

    @classmethod
    def union(cls, parts: Iterable["Spans"]) -> Self:
        return cls.merged(*(np.concatenate(arrays) for arrays in zip(NO_SPANS, *parts, strict=True)))

    def where(self, keep: Array) -> "Spans":
        return Spans(self.key[keep], self.start[keep], self.end[keep])

    def contain(self, key: Array, time: Array) -> Array:
        if not len(self.key):
            return np.zeros(len(key), bool)
        key_edge = np.searchsorted(self.key, np.arange(self.key[-1] + 3))
        return inside_intervals(np.minimum(key, self.key[-1] + 1), time, key_edge, self.start, self.end)


NO_SPANS = Spans(*(np.empty(0, np.int64) for _ in range(3)))


class GrowingUnion:
    """Each batch of windows lists anew the runs that go on. In a flood those are millions, so they are joined as they come."""

    def __init__(self) -> None:
        self._joined, self._parts, self._waiting = NO_SPANS, list[Spans](), 0

    def add(self, part: Spans) -> None:
        self._parts.append(part)
        self._waiting += len(part.key)
        if self._waiting > len(self._joined.key):  # so the sorting costs in proportion to what is added
            self.spans()

    def spans(self) -> Spans:
        self._joined, self._parts, self._waiting = Spans.union([self._joined, *self._parts]), [], 0
        return self._joined


def alarm_runs(flow_id: Array, window_id: Array) -> Spans:
    return Spans.merged(flow_id, window_id, window_id + 1)


class Scored(NamedTuple):
    """Live flow-windows, by window. `window_edge` says where each of `window_id` begins."""

    detector: str
    score: Array
    flow_id: Array
    window_id: Array
    window_edge: Array

    def rows_before(self, window: int) -> int:
        return int(self.window_edge[np.searchsorted(self.window_id, window)])

    def alarms(self, threshold: Array, first_window: int, pool: Array | None = None) -> Spans:
        """From `first_window` on. `threshold` is by flow, or else by each row's `pool`."""
        start = self.rows_before(first_window)
        rows = start + np.flatnonzero(self.score[start:] > threshold[(self.flow_id if pool is None else pool)[start:]])
        windows = self.window_id[np.searchsorted(self.window_edge, rows, side="right") - 1]
        return alarm_runs(self.flow_id[rows], windows)


def gates_of(alarms: Spans, live_end: Array, rule: Gate) -> Spans:
    """Each actionable window gates from its end, for the quarantine. `live_end` is given for each run."""
    run, first, end = actionable_runs(*alarms, live_end, rule.k, rule.m).T
    key, quarantine_us = alarms.key[run], rule.quarantine_us
    if quarantine_us < WINDOW_US:
        # The gates of consecutive windows do not touch, so each window needs its own.
        lengths = end - first
        key, first = np.repeat(key, lengths), np.repeat(end - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        end = first + 1
    return Spans.merged(key, (first + 1) * WINDOW_US, end * WINDOW_US + quarantine_us)
