"""The table `gaps`: the time for which a site was given no traffic."""

import itertools
from collections.abc import Iterable

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import LEAST_GAP_MINUTES, MINUTE_US
from nosgate.store.site_database import SiteDatabase

# Inside one file or one run of `watch`, a silence of `LEAST_GAP_MINUTES` may be a quiet network. Between two it is much
# more likely that something is missing.
_LEAST_GAP_BETWEEN_INPUTS_MINUTES = 5


class Coverage:
    def __init__(self) -> None:
        self.minutes: set[int] = set()  # with traffic, and not stored yet

    def note(self, times_us: Array) -> None:
        self.minutes.update(np.unique(times_us // MINUTE_US).tolist())

    def store(self, database: SiteDatabase, spans_us: Iterable[tuple[int, int]]) -> None:
        """`spans_us` are those of the inputs. The late rows of a flow log may shorten a gap that is already stored."""
        if not self.minutes:
            return
        spans = [(first_us // MINUTE_US, last_us // MINUTE_US) for first_us, last_us in spans_us]
        first, last = database.fact("covered", [min(self.minutes)] * 2)
        newest = max(last, *self.minutes)
        for gap in database.rows("SELECT * FROM gaps WHERE end_us > ?", min(self.minutes) * MINUTE_US):
            if len(busy := self._between(gap["start_us"] // MINUTE_US - 1, gap["end_us"] // MINUTE_US)) > 2:
                database.run("DELETE FROM gaps WHERE start_us = ?", gap["start_us"])
                _store_gaps(database, busy, spans)
        oldest = min(first, *self.minutes)
        for busy in (self._between(oldest, first), self._between(last, newest)):
            _store_gaps(database, busy, spans)
        database.set_facts(covered=[oldest, newest])

    def _between(self, before: int, after: int) -> list[int]:
        """These two minutes with traffic, and those between them that had some too."""
        return [before, *sorted(minute for minute in self.minutes if before < minute < after), after]


def _store_gaps(database: SiteDatabase, busy_minutes: list[int], spans: list[tuple[int, int]]) -> None:
    for earlier, later in itertools.pairwise(busy_minutes):
        if _is_gap(earlier, later, spans):
            database.put("gaps", {"start_us": (earlier + 1) * MINUTE_US, "end_us": later * MINUTE_US})


def _is_gap(earlier: int, later: int, spans: list[tuple[int, int]]) -> bool:
    if later - earlier <= _LEAST_GAP_BETWEEN_INPUTS_MINUTES:
        return False
    return later - earlier > LEAST_GAP_MINUTES or not any(first <= earlier and later <= last for first, last in spans)
