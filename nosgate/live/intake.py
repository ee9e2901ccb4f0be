"""Hold packets until their window has closed, and keep wrong times from moving the clock.

The watcher's clock only ever goes forward. If the traffic's clock is set back, the two differ by `offset_us` from then on.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, copied, in_time_order, with_columns
from nosgate.basics.clock import NEVER, SECOND_US, WINDOW_US
from nosgate.tracking.tracker import KEY_COLUMNS

# A window closes once the clock is this far past its end. A packet that comes after that is late.
LATENESS_US = 200_000
# A late packet counts in the first open window, unless it is later than this.
MOST_LATE_US = 2 * SECOND_US
# A packet that is so far ahead of the clock, or behind it, waits until later ones show whether its time is right.
_AHEAD_US, _BEHIND_US = 3600 * SECOND_US, 60 * SECOND_US
# They show it by keeping to the new time for this many packets and this long, with none on the old time between.
_LASTING_PACKETS, _LASTING_US = 64, 10 * SECOND_US
_MOST_WAITING_PACKETS = 100_000  # once this many wait, their times are accepted, which bounds the memory
LIVE_WITHIN_US = 5 * SECOND_US  # a packet's time is accepted at once if it is this close to the machine's own clock
_GAPS_KEPT = 64
UNSET_US = -NEVER * WINDOW_US
_NO_PACKETS = pa.table({"ts_us": pa.array([], pa.int64())})


class Released(NamedTuple):
    packets: pa.Table  # sorted, and dated by the watcher's clock
    end_window: int  # the first one that is still open
    # Set if the traffic's clock has just turned back: the span of the watcher's clock that never really passed.
    false_gap_us: tuple[int, int] | None = None


def _joined(parts: list[pa.Table]) -> pa.Table:
    return pa.concat_tables([part for part in parts if len(part)] or [_NO_PACKETS], promote_options="permissive")


class Intake:
    STATE = ("waiting", "held", "clock_us", "closed_window", "offset_us", "gaps_us", "late", "dropped")

    def __init__(self) -> None:
        self._arrivals: list[pa.Table] = []
        self.held = _NO_PACKETS  # believed, and waiting for their window to close
        self.clock_us, self.closed_window, self.offset_us = UNSET_US, -NEVER, 0
        # The longest spans of the traffic's clock that held no packet. It may turn back only into one of them, so
        # traffic that is fed in again is not judged again.
        self.gaps_us: Array = np.empty((0, 2), np.int64)
        self.late = self.dropped = self.repeated = 0
        self.is_turning_back = False  # if so, `release` has more to give
        self._false_gap_us: tuple[int, int] | None = None
        self._resumed = UNSET_US, UNSET_US, _NO_PACKETS

    @property
    def waiting(self) -> pa.Table:
        """The packets whose times are not believed yet, as they came."""
        return _joined(self._arrivals)

    @waiting.setter
    def waiting(self, packets: pa.Table) -> None:
        self._arrivals = [packets]

    @property
    def newest_us(self) -> int:
        """The latest packet that is believed, by the traffic's own clock."""
        return self.clock_us if self.clock_us == UNSET_US else self.clock_us - self.offset_us

    def resume(self) -> None:
        """Another input begins, which may repeat the end of the last."""
        self._resumed = self.closed_window * WINDOW_US - self.offset_us, self.newest_us, self.held

    def add(self, packets: pa.Table, skips_older: bool = False) -> None:
        """With `skips_older`, whatever is older than the last input's end counts as a repeat."""
        self._arrivals.append(self._without_repeats(packets, -UNSET_US if skips_older else MOST_LATE_US))

    def add_sorted(self, packets: pa.Table) -> int:
        """Packets of a file, whose times need no proof. Returns how many are new: none that is older than a closed window."""
        self._admit(None, is_last=True)
        packets = self._without_repeats(packets, -UNSET_US)
        if len(packets):
            self._hold(packets)
        return len(packets)

    def _without_repeats(self, packets: pa.Table, back_us: int) -> pa.Table:
        """Drop the packets that repeat the previous input.

        One more than `back_us` before the first open window is kept: it may show that the clock was set back.
        """
        open_us, newest_us, held = self._resumed
        ts_us = column(packets, "ts_us")
        if not len(packets) or ts_us.min() > newest_us:
            return packets
        is_repeat = (ts_us < open_us) & (ts_us >= open_us - back_us)
        if len(held):
            rows = np.flatnonzero((ts_us >= open_us) & (ts_us <= newest_us))
            is_repeat[rows] = np.isin(_looks(packets.take(rows), self.offset_us), _looks(held, 0))
        self.repeated += int(is_repeat.sum())
        return packets.filter(~is_repeat)

    def release(
        self, step_windows: int, silent_until_us: int | None = None, machine_us: int | None = None
    ) -> Released | None:
        """The windows that have closed, `step_windows` at a time; None if none has.

        `silent_until_us` vouches that nothing else will come before then. `machine_us` is the machine's own clock.
        """
        self._admit(machine_us, is_last=False)
        if self.is_turning_back:
            return self._close(self.clock_us + step_windows * WINDOW_US, step_windows)
        closing_us = self.clock_us - LATENESS_US if silent_until_us is None else silent_until_us + self.offset_us
        return self._close(closing_us, step_windows)

    def release_all(self) -> Released | None:
        """As if the input ended here."""
        self._admit(None, is_last=True)
        return self._close(self.clock_us + WINDOW_US, 1)

    def _close(self, closing_us: int, step_windows: int) -> Released | None:
        window = closing_us // (step_windows * WINDOW_US) * step_windows
        if self.clock_us == UNSET_US or window <= self.closed_window:
            return None
        packets = in_time_order(self.held.combine_chunks())  # so that no later step has to join a column
        rows = int(np.searchsorted(column(packets, "ts_us"), window * WINDOW_US))
        self.held, self.closed_window = copied(packets.slice(rows)), window
        false_gap_us, self._false_gap_us = self._false_gap_us, None
        return Released(packets.slice(0, rows), window, false_gap_us)

    def _admit(self, machine_us: int | None, is_last: bool) -> None:
        packets, self.is_turning_back = self.waiting, False
        while len(packets := self._hold_the_plain(packets)):
            ts_us, now_us = column(packets, "ts_us"), self._now_us - self.offset_us
            is_ahead = ts_us[0] > now_us
            if is_ahead:
                agrees = ts_us > max(now_us + _AHEAD_US, ts_us[0] - _AHEAD_US)
            else:
                agrees = (ts_us < now_us - _BEHIND_US) & (np.abs(ts_us - ts_us[0]) < _AHEAD_US)
            run_us = ts_us[: len(ts_us) if agrees.all() else agrees.argmin()]
            is_live = machine_us is not None and np.abs(run_us - machine_us).min() < LIVE_WITHIN_US
            is_open, is_possible = (
                len(run_us) == len(ts_us),
                is_ahead or is_live or self._gap_of(run_us[-1]) is not None,
            )
            if is_possible and (is_live or _has_lasted(run_us) or (is_open and is_last and is_ahead)):
                if is_ahead:
                    self._hold(packets.slice(0, 1))
                    packets = packets.slice(1)
                elif len(self.held):
                    self.is_turning_back = True  # what came before must be judged under the old offset
                    break
                else:
                    self._turn_back(int(run_us[0]), self._gap_of(run_us[-1]))
            elif is_possible and is_open:
                break
            else:
                packets = self._dropped(packets, _short_runs(agrees) | (np.arange(len(ts_us)) < len(run_us)))
        self.waiting = copied(packets)

    @property
    def _now_us(self) -> int:
        return max(self.clock_us, self.closed_window * WINDOW_US)

    def _hold_the_plain(self, packets: pa.Table) -> pa.Table:
        """Hold the packets up to the first whose time is in doubt, and return the rest."""
        ts_us = column(packets, "ts_us") + self.offset_us
        reached_us = np.maximum.accumulate(np.append(self._now_us, ts_us))[:-1]
        is_in_doubt = ((ts_us - reached_us > _AHEAD_US) & (reached_us != UNSET_US)) | (reached_us - ts_us > _BEHIND_US)
        rows = int(is_in_doubt.argmax()) if is_in_doubt.any() else len(packets)
        if rows:
            self._hold(packets.slice(0, rows))
        return packets.slice(rows)

    def _hold(self, packets: pa.Table) -> None:
        ts_us, open_us = column(packets, "ts_us") + self.offset_us, self.closed_window * WINDOW_US
        reached_us = np.maximum.accumulate(np.append(self.clock_us, ts_us))
        if len(before := np.flatnonzero(np.diff(reached_us) > _BEHIND_US)):
            gaps_us = np.concatenate(
                [self.gaps_us, np.transpose([reached_us[before], reached_us[before + 1]]) - self.offset_us]
            )
            self.gaps_us = gaps_us[np.argsort(gaps_us[:, 0] - gaps_us[:, 1], kind="stable")[:_GAPS_KEPT]]
        self.clock_us = int(reached_us[-1])
        if self.offset_us or ts_us.min() < open_us:
            self.late += int(np.count_nonzero((ts_us < open_us) & (ts_us >= open_us - MOST_LATE_US)))
            packets = self._dropped(
                with_columns(packets, ts_us=np.maximum(ts_us, open_us)), ts_us < open_us - MOST_LATE_US
            )
        self.held = _joined([self.held, packets])

    def _dropped(self, packets: pa.Table, is_dropped: Array) -> pa.Table:
        count = int(is_dropped.sum())
        self.late, self.dropped = self.late + count, self.dropped + count
        return packets.filter(~is_dropped) if count else packets

    def _gap_of(self, ts_us: int) -> Array | None:
        return next(iter(self.gaps_us[(self.gaps_us[:, 0] < ts_us) & (ts_us < self.gaps_us[:, 1])]), None)

    def _turn_back(self, to_us: int, gap_us: Array | None) -> None:
        if gap_us is not None:
            self._false_gap_us = int(gap_us[0]) + self.offset_us, int(gap_us[1]) + self.offset_us
        # By whole seconds, so that windows and seconds begin where they did.
        self.offset_us = -(-(self._now_us - to_us) // SECOND_US) * SECOND_US
        self.gaps_us, self._resumed = np.array([[UNSET_US, to_us]]), (UNSET_US, UNSET_US, _NO_PACKETS)


def _looks(packets: pa.Table, offset_us: int) -> Array:
    """A hash of what tells packets apart."""
    fields = {name: column(packets, name).astype(np.int64) for name in (*KEY_COLUMNS, "size")}
    return pl.DataFrame(fields | {"ts_us": column(packets, "ts_us") + offset_us}).hash_rows().to_numpy()


def _has_lasted(run_us: Array) -> bool:
    is_long = len(run_us) >= _LASTING_PACKETS and run_us.max() - run_us[0] >= _LASTING_US
    return bool(is_long or len(run_us) >= _MOST_WAITING_PACKETS)


def _short_runs(is_member: Array) -> Array:
    """Mark the runs of True that ended with too few packets to prove a new time.

    A stream that mixes two clocks has thousands of such runs.
    """
    run = np.cumsum(~is_member)
    return np.asarray(is_member & (np.bincount(run, is_member)[run] < _LASTING_PACKETS) & (run < run[-1]))
