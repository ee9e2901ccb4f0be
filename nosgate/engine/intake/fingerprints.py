"""Tell traffic that is given again from other traffic of the same time, as a wrong clock or a late file brings it.

Of every five minutes, it keeps the first and last time and the few lowest hashes. A row outside those times is new, and
one whose hash is as low is known to be a repeat or not. Repeats come in runs, so the other rows go by their neighbours.
"""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import Array, column
from nosgate.basics.clock import DAY_US, MINUTE_US
from nosgate.engine.intake.account import Account
from nosgate.model.reasons import RECORDED_TWICE, TOO_OLD
from nosgate.read.tally import written_us

_SLOT_US, _MARKS_PER_SLOT = 5 * MINUTE_US, 4
_MOST_MARKS = 40_000  # which covers five weeks, and takes 480 kB with their edges
_GIVEN_AGAIN_WITHIN_US = 2 * DAY_US  # as by a log that is rotated daily, and read again while it grows
_HASH_BITS = 32  # the number of its slot fills the rest of a mark
_HASHED = ("ts_us", "src_lo", "dst_lo", "src_port", "dst_port")
_ODD_FACTOR = np.int64(0x2545F4914F6CDD1D)


class Fingerprints:
    STATE = ("marks", "edges_us", "unmarked_us")

    def __init__(self) -> None:
        self.marks: Array = np.empty(0, np.int64)  # sorted
        self.edges_us: Array = np.empty(0, np.int64)  # the first and last time of each slot, sorted
        # The spans that had traffic and have no marks. No traffic of that time is judged again.
        self.unmarked_us: Array = np.empty((0, 2), np.int64)

    def note(self, rows: pa.Table) -> None:
        marks = _lowest(np.concatenate([self.marks, _lowest(_marks_of(rows))]))
        self.edges_us = _edges(np.concatenate([self.edges_us, _edges(written_us(rows))]))
        if len(marks) > _MOST_MARKS:
            until_slot = (marks[-_MOST_MARKS] >> _HASH_BITS) + 1
            until_us = until_slot * _SLOT_US
            self.unmarked_us = _joined(self.unmarked_us, self.edges_us[self.edges_us < until_us])
            marks = marks[marks >> _HASH_BITS >= until_slot]
            self.edges_us = self.edges_us[self.edges_us >= until_us]
        self.marks = marks

    def had_traffic_at(self, times_us: Array) -> Array:
        return np.isin(times_us // _SLOT_US, self.marks >> _HASH_BITS) | self.is_unmarked(times_us)

    def are_repeats(self, rows: pa.Table, is_asked: Array, presumed: bool = False) -> Array:
        """Which of the rows that are asked about are repeats.

        One that cannot be told by itself is a repeat if the nearest that can, before and after it, are. If none of them
        can be told, and none is plainly new, `presumed` decides.
        """
        is_repeat = np.zeros(len(rows), bool)
        if is_asked.any():
            is_repeat = is_asked & self.is_unmarked(times_us := written_us(rows))
            if (is_inside := is_asked & self._is_inside(times_us)).any():
                presumed &= bool((is_inside | is_repeat)[is_asked].all())
                is_repeat[is_inside] |= self._are_repeats(rows.filter(is_inside), presumed)
        return is_repeat

    def account_for(self, account: Account, rows: pa.Table, is_repeat: Array, newest_us: int) -> None:
        """Unmarked time of long ago may as well be that of a wrong clock, so such a repeat is not passed off as harmless."""
        times_us = written_us(rows)
        is_doubtful = self.is_unmarked(times_us) & (times_us < newest_us - _GIVEN_AGAIN_WITHIN_US)
        account.add_rows(RECORDED_TWICE, rows, is_repeat & ~is_doubtful)
        account.add_rows(TOO_OLD, rows, is_repeat & is_doubtful)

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

    def is_unmarked(self, times_us: Array) -> Array:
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


def _joined(spans_us: Array, times_us: Array) -> Array:
    """These spans and moments as sorted spans, of which no two are within a day of each other."""
    spans_us = np.concatenate([spans_us, np.transpose([times_us, times_us + 1])])
    starts_us, ends_us = spans_us[np.argsort(spans_us[:, 0])].T
    ends_us = np.maximum.accumulate(ends_us)
    is_apart = starts_us[1:] - ends_us[:-1] > DAY_US
    return np.transpose([starts_us[np.append(True, is_apart)], ends_us[np.append(is_apart, True)]])
