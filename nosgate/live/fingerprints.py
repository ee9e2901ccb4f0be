"""Tell traffic that is given again from other traffic of the same time, as a wrong clock or a late file brings it.

Of every five minutes, it keeps the first and last time and the few lowest hashes. A row outside those times is new, and
one whose hash is as low is known to be a repeat or not. Repeats come in runs, so the other rows go by their neighbours.
"""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import MINUTE_US
from nosgate.readers.tally import written_us

_SLOT_US, _MARKS_PER_SLOT = 5 * MINUTE_US, 4
_MOST_MARKS = 40_000  # which covers five weeks, and takes 480 kB with their edges
_HASH_BITS = 32  # the number of its slot fills the rest of a mark
_HASHED = ("ts_us", "src_lo", "dst_lo", "src_port", "dst_port")
_ODD_FACTOR = np.int64(0x2545F4914F6CDD1D)


class Fingerprints:
    STATE = ("marks", "edges_us", "unmarked_us")

    def __init__(self) -> None:
        self.marks: Array = np.empty(0, np.int64)  # sorted
        self.edges_us: Array = np.empty(0, np.int64)  # the first and last time of each slot, sorted
        # The spans that had traffic and have no marks. All traffic of that time is taken for a repeat.
        self.unmarked_us: Array = np.empty((0, 2), np.int64)

    def note(self, rows: pa.Table) -> None:
        marks = _lowest(np.concatenate([self.marks, _lowest(_marks_of(rows))]))
        self.edges_us = _edges(np.concatenate([self.edges_us, _edges(written_us(rows))]))
        if len(marks) > _MOST_MARKS:
            until_slot = (marks[-_MOST_MARKS] >> _HASH_BITS) + 1
            from_us, until_us = (marks[0] >> _HASH_BITS) * _SLOT_US, until_slot * _SLOT_US
            is_joined = self.unmarked_us[:, 0] < until_us
            joined = [
                self.unmarked_us[is_joined, 0].min(initial=from_us),
                self.unmarked_us[is_joined, 1].max(initial=until_us),
            ]
            self.unmarked_us = np.concatenate([[joined], self.unmarked_us[~is_joined]])
            marks = marks[marks >> _HASH_BITS >= until_slot]
            self.edges_us = self.edges_us[self.edges_us >= until_us]
        self.marks = marks

    def had_traffic_at(self, times_us: Array) -> Array:
        return np.isin(times_us // _SLOT_US, self.marks >> _HASH_BITS) | self._is_unmarked(times_us)

    def are_repeats(self, rows: pa.Table, is_asked: Array, presumed: bool = False) -> Array:
        """Which of the rows that are asked about are repeats.

        One that cannot be told by itself is a repeat if the nearest that can, before and after it, are. If none of them
        can be told, and none is plainly new, `presumed` decides.
        """
        is_repeat = np.zeros(len(rows), bool)
        if is_asked.any():
            is_repeat = is_asked & self._is_unmarked(times_us := written_us(rows))
            if (is_inside := is_asked & self._is_inside(times_us)).any():
                presumed &= bool((is_inside | is_repeat)[is_asked].all())
                is_repeat[is_inside] |= self._are_repeats(rows.filter(is_inside), presumed)
        return is_repeat

    def _are_repeats(self, rows: pa.Table, presumed: bool) -> Array:
        marks, times_us = _marks_of(rows), written_us(rows)
        is_repeat = np.isin(marks, self.marks)
        first_of_slot = np.searchsorted(self.marks, marks >> _HASH_BITS << _HASH_BITS)
        is_told = is_repeat | (np.searchsorted(self.marks, marks) - first_of_slot < _MARKS_PER_SLOT)
        if not is_told.any():
            return np.full(len(rows), presumed)
        order = np.argsort(times_us[is_told], kind="stable")
        verdicts, after = is_repeat[is_told][order], np.searchsorted(times_us[is_told][order], times_us)
        return np.where(is_told, is_repeat, verdicts[(after - 1).clip(0)] & verdicts[after.clip(max=len(verdicts) - 1)])

    def _is_inside(self, times_us: Array) -> Array:
        """Whether its slot had traffic both at or before each time, and at or after it."""
        starts_us = times_us // _SLOT_US * _SLOT_US
        has_earlier = np.searchsorted(self.edges_us, times_us, "right") > np.searchsorted(self.edges_us, starts_us)
        has_later = np.searchsorted(self.edges_us, starts_us + _SLOT_US) > np.searchsorted(self.edges_us, times_us)
        return np.asarray(has_earlier & has_later)

    def _is_unmarked(self, times_us: Array) -> Array:
        return np.asarray(np.searchsorted(self.unmarked_us.ravel(), times_us, "right") % 2 == 1)


def _marks_of(rows: pa.Table) -> Array:
    """States keep these, so the hash must never change. Polars' own may, from one of its versions to the next."""
    hashes = np.zeros(len(rows), np.int64)
    for name in _HASHED:
        hashes ^= hashes >> _HASH_BITS
        hashes += column(rows, name)
        hashes *= _ODD_FACTOR
    return np.asarray(written_us(rows) // _SLOT_US << _HASH_BITS | (hashes >> _HASH_BITS) % 2**_HASH_BITS)


def _lowest(marks: Array) -> Array:
    """Of each slot, sorted."""
    marks = np.sort(marks)
    marks = marks[np.append(True, marks[1:] != marks[:-1])[: len(marks)]]
    is_kept, slots = np.ones(len(marks), bool), marks >> _HASH_BITS
    is_kept[_MARKS_PER_SLOT:] = slots[_MARKS_PER_SLOT:] != slots[:-_MARKS_PER_SLOT]
    return np.asarray(marks[is_kept])


def _edges(times_us: Array) -> Array:
    """The first and the last of each slot, sorted."""
    times_us = np.sort(times_us, kind="stable")
    slots, is_edge = times_us // _SLOT_US, np.ones(len(times_us), bool)
    is_edge[1:-1] = (slots[1:-1] != slots[:-2]) | (slots[1:-1] != slots[2:])
    return np.asarray(times_us[is_edge])
