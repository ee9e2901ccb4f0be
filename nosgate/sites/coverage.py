"""The table `gaps`: the time for which a site was given no traffic."""

import itertools
from collections.abc import Iterable

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import MINUTE_US
from nosgate.judging.gaps import LEAST_GAP_MINUTES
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
        touched = "FROM gaps WHERE end_us > ?", min(self.minutes) * MINUTE_US
        # Each stretch lies between two minutes that had traffic.
        stretches = [
            (gap["start_us"] // MINUTE_US - 1, gap["end_us"] // MINUTE_US)
            for gap in database.rows(f"SELECT * {touched[0]}", touched[1])
        ]
        database.run(f"DELETE {touched[0]}", touched[1])
        for before, after in [*stretches, (last, max(last, *self.minutes))]:
            busy = [before, *sorted(minute for minute in self.minutes if before < minute < after), after]
            is_as_stored = len(busy) == 2 and after <= last and before < after
            for earlier, later in itertools.pairwise(busy):
                if is_as_stored or _is_gap(earlier, later, spans):
                    database.put("gaps", {"start_us": (earlier + 1) * MINUTE_US, "end_us": later * MINUTE_US})
        database.set_facts(covered=[min(first, *self.minutes), max(last, *self.minutes)])


def _is_gap(earlier: int, later: int, spans: list[tuple[int, int]]) -> bool:
    if later - earlier <= _LEAST_GAP_BETWEEN_INPUTS_MINUTES:
        return False
    return later - earlier > LEAST_GAP_MINUTES or not any(first <= earlier and later <= last for first, last in spans)


def was_judged(database: SiteDatabase, first_us: int, last_us: int) -> bool:
    """Whether the site has had traffic at the start of this time, at its end and in its middle."""
    covered = database.fact("covered")
    return bool(covered and first_us // MINUTE_US >= covered[0]) and not any(
        database.values("SELECT 1 FROM gaps WHERE start_us <= ?1 AND ?1 < end_us", moment_us)
        for moment_us in (first_us, (first_us + last_us) // 2, last_us)
    )
