"""Hold packets until their window has closed. Repeats are left out, and wrong times do not move the clock."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import NO_ROWS, Array, column, copied, in_time_order, with_columns
from nosgate.basics.clock import NEVER, SECOND_US, WINDOW_US
from nosgate.engine.identity.tracker import KEY_COLUMNS
from nosgate.engine.intake.account import Account
from nosgate.engine.intake.clock import AHEAD_US, BREAK_US, UNSET_US, Clock
from nosgate.engine.intake.fingerprints import Fingerprints
from nosgate.model.reasons import GIVEN, STRAY_TIME, TOO_LATE

# A window closes once the clock is this far past its end. A packet that comes after that is late.
LATENESS_US = 200_000
# A late packet counts in the first open window, unless it is later than this.
MOST_LATE_US = 2 * SECOND_US
# A packet that is so far behind the clock, or `AHEAD_US` ahead, waits until later ones show whether its time is right.
_BEHIND_US = 60 * SECOND_US
# They show it by keeping to the new time for this many packets and this long, with none on the old time between.
_LASTING_PACKETS, _LASTING_US = 64, 10 * SECOND_US
_MOST_WAITING_PACKETS = 100_000  # once this many wait, their times are accepted, which bounds the memory
LIVE_WITHIN_US = 5 * SECOND_US  # a packet's time is accepted at once if it is this close to the machine's own clock


class Released(NamedTuple):
    packets: pa.Table  # sorted, and dated by the engine's clock
    end_window: int  # the first one that is still open


class _LastInput(NamedTuple):
    """Where it ended, by the traffic's clock."""

    closed_us: int = UNSET_US
    last_us: int = UNSET_US
    looks: Array = np.empty(0, np.uint64)  # of its packets that were not judged yet


def _joined(parts: list[pa.Table]) -> pa.Table:
    return pa.concat_tables([part for part in parts if len(part)] or [NO_ROWS], promote_options="permissive")


class PacketIntake:
    STATE = ("waiting", "held", "clock_us", "closed_window", "furthest_us", "fingerprints", "late", "dropped")

    def __init__(self, account: Account, clock: Clock) -> None:
        self._account, self._clock = account, clock
        self._arrivals: list[pa.Table] = []
        self.held = NO_ROWS  # believed, and waiting for their window to close
        self.clock_us, self.closed_window = UNSET_US, -NEVER
        self.furthest_us = UNSET_US  # the latest time from which the traffic's clock has turned back
        self.fingerprints = Fingerprints()
        self.late = self.dropped = 0  # the late include the dropped, and those include the strays
        self.strays = self.repeated = 0  # of this run
        self.is_turning_back = False  # if so, `release` has more to give
        self._last_input, self._expects_repeats = _LastInput(), True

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
        return self.clock_us if self.clock_us == UNSET_US else self.clock_us - self._clock.offset_us

    def resume(self) -> None:
        """Another input begins, which may repeat the end of the last."""
        offset_us, waiting = self._clock.offset_us, self.waiting
        self._last_input = _LastInput(
            self.closed_window * WINDOW_US - offset_us,
            int(column(waiting, "ts_us").max(initial=self.newest_us)),
            np.concatenate([_looks(self.held, offset_us), _looks(waiting)]),
        )
        self._expects_repeats = True

    def add(self, packets: pa.Table, is_live: bool = False) -> int:
        """Returns how many are no repeats."""
        self._account.add_rows(GIVEN, packets)
        is_repeat = self._are_repeats(packets, is_live)
        self.fingerprints.note(packets)
        if is_repeat.any():
            self.fingerprints.account_for(self._account, packets, is_repeat, self.newest_us)
            self.repeated, packets = self.repeated + int(is_repeat.sum()), packets.filter(~is_repeat)
        self._arrivals.append(packets)
        return len(packets)

    def _are_repeats(self, packets: pa.Table, is_live: bool) -> Array:
        ts_us, last = column(packets, "ts_us"), self._last_input
        is_past = ts_us < max(last.closed_us, self.newest_us - _BEHIND_US)
        # A live link can repeat only the last moments before a restart.
        may_repeat = not is_live or bool(np.all(np.abs(ts_us[is_past] - last.last_us) < _BEHIND_US))
        is_repeat = self.fingerprints.are_repeats(packets, is_past, self._expects_repeats and may_repeat)
        # A small piece of a stream may hold no packet that can be told, and then goes on as the last one did.
        self._expects_repeats = bool(is_repeat[is_past][-1:].all())
        is_repeat |= self.fingerprints.are_repeats(packets, (ts_us > self.newest_us) & (ts_us <= self.furthest_us))
        if is_live:
            is_repeat &= ~self.fingerprints.is_unmarked(ts_us)
        if len(rows := np.flatnonzero((ts_us >= last.closed_us) & (ts_us <= last.last_us))):
            is_repeat[rows] |= np.isin(_looks(packets.take(rows)), last.looks)
        return is_repeat

    def release(
        self, step_windows: int, silent_until_us: int | None = None, machine_us: int | None = None
    ) -> Released | None:
        """The windows that have closed, `step_windows` at a time; None if none has.

        `silent_until_us` vouches that nothing else will come before then. `machine_us` is the machine's own clock.
        """
        self._admit(machine_us, is_last=False)
        if self.is_turning_back:
            return self._close(self.clock_us + BREAK_US + step_windows * WINDOW_US, step_windows)
        if silent_until_us is None:
            return self._close(self.clock_us - LATENESS_US, step_windows)
        return self._close(silent_until_us + self._clock.offset_us, step_windows)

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
        return Released(packets.slice(0, rows), window)

    def _admit(self, machine_us: int | None, is_last: bool) -> None:
        packets, self.is_turning_back = self._without_spikes(self.waiting), False
        while len(packets := self._hold_the_plain(packets)):
            ts_us, now_us = column(packets, "ts_us"), self._now_us - self._clock.offset_us
            is_ahead = ts_us[0] > now_us
            if is_ahead:
                agrees = ts_us > max(now_us + AHEAD_US, ts_us[0] - AHEAD_US)
            else:
                agrees = (ts_us < now_us - _BEHIND_US) & (np.abs(ts_us - ts_us[0]) < AHEAD_US)
            run_us = ts_us[: len(ts_us) if agrees.all() else agrees.argmin()]
            is_live = machine_us is not None and np.abs(run_us - machine_us).min() < LIVE_WITHIN_US
            is_open = len(run_us) == len(ts_us)
            if is_live or _has_lasted(run_us) or (is_open and is_last and is_ahead):
                if is_ahead:
                    self._hold(packets.slice(0, 1))
                    packets = packets.slice(1)
                elif self.closed_window * WINDOW_US < self.clock_us + BREAK_US:
                    self.is_turning_back = True  # what came before must be judged under the old offset
                    break
                else:
                    self._turn_back(int(run_us[0]))
            elif is_open:
                break
            else:
                packets = self._without_strays(packets, _short_runs(agrees) | (np.arange(len(ts_us)) < len(run_us)))
        self.waiting = copied(packets)

    def _without_spikes(self, packets: pa.Table) -> pa.Table:
        """One packet that is minutes ahead of those around it would make them look set back."""
        ts_us, is_spike = column(packets, "ts_us"), np.zeros(len(packets), bool)
        before_us, after_us = np.append(self.newest_us, ts_us[:-2])[: len(ts_us[1:])], ts_us[1:]
        is_spike[:-1] = (ts_us[:-1] - np.maximum(before_us, after_us) > _BEHIND_US) & (
            after_us > before_us - _BEHIND_US
        )
        if self.clock_us == UNSET_US:  # nothing lies before the very first
            is_spike[:1] = False
        return self._without_strays(packets, is_spike)

    def _without_strays(self, packets: pa.Table, is_stray: Array) -> pa.Table:
        self._account.add_rows(STRAY_TIME, packets, is_stray)
        self.strays += int(is_stray.sum())
        return self._without(packets, is_stray)

    @property
    def _now_us(self) -> int:
        return max(self.clock_us, self.closed_window * WINDOW_US)

    def _hold_the_plain(self, packets: pa.Table) -> pa.Table:
        """Hold the packets up to the first whose time is in doubt, and return the rest."""
        ts_us = column(packets, "ts_us") + self._clock.offset_us
        reached_us = np.maximum.accumulate(np.append(self._now_us, ts_us))[:-1]
        is_in_doubt = ((ts_us - reached_us > AHEAD_US) & (reached_us != UNSET_US)) | (reached_us - ts_us > _BEHIND_US)
        rows = int(is_in_doubt.argmax()) if is_in_doubt.any() else len(packets)
        if rows:
            self._hold(packets.slice(0, rows))
        return packets.slice(rows)

    def _hold(self, packets: pa.Table) -> None:
        ts_us, open_us = column(packets, "ts_us") + self._clock.offset_us, self.closed_window * WINDOW_US
        self.clock_us = int(ts_us.max(initial=self.clock_us))
        if self._clock.offset_us or ts_us.min() < open_us:
            is_too_late = ts_us < open_us - MOST_LATE_US
            self.late += int(np.count_nonzero((ts_us < open_us) & ~is_too_late))
            self._account.add_rows(TOO_LATE, packets, is_too_late)
            packets = self._without(with_columns(packets, ts_us=np.maximum(ts_us, open_us)), is_too_late)
        self.held = _joined([self.held, packets])

    def _without(self, packets: pa.Table, is_dropped: Array) -> pa.Table:
        count = int(is_dropped.sum())
        self.late, self.dropped = self.late + count, self.dropped + count
        return packets.filter(~is_dropped) if count else packets

    def _turn_back(self, to_us: int) -> None:
        self.furthest_us, self._last_input = max(self.furthest_us, self.newest_us), _LastInput()
        self._clock.turn_back(self._now_us, to_us)


def _looks(packets: pa.Table, offset_us: int = 0) -> Array:
    """A hash of what tells packets apart."""
    fields = {name: column(packets, name).astype(np.int64) for name in (*KEY_COLUMNS, "size")}
    return pl.DataFrame(fields | {"ts_us": column(packets, "ts_us") - offset_us}).hash_rows().to_numpy()


def _has_lasted(run_us: Array) -> bool:
    is_long = len(run_us) >= _LASTING_PACKETS and run_us.max() - run_us[0] >= _LASTING_US
    return bool(is_long or len(run_us) >= _MOST_WAITING_PACKETS)


def _short_runs(is_member: Array) -> Array:
    """Mark the runs of True that ended with too few packets to prove a new time.

    A stream that mixes two clocks has thousands of such runs.
    """
    run = np.cumsum(~is_member)
    return np.asarray(is_member & (np.bincount(run, is_member)[run] < _LASTING_PACKETS) & (run < run[-1]))
