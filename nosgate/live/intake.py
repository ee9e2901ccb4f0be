"""Hold packets until their window has closed, and keep those with impossible times from moving the clock."""

import numpy as np
import pyarrow as pa

from nosgate.basics.arrays import column, in_time_order, with_columns
from nosgate.basics.clock import DAY_US, NEVER, SECOND_US, WINDOW_US
from nosgate.tables import TABLES

# A window closes once the clock is this far past its end. A packet that comes after that is late.
LATENESS_US = 200_000
# A late packet counts in the first open window, unless it is later than this.
MOST_LATE_US = 2 * SECOND_US
_JUMP_US = 3600 * SECOND_US
CLOCK_WAS_SET_US = 30 * DAY_US
UNSET = -NEVER


class Intake:
    STATE = ("held", "clock_us", "closed_window", "late", "dropped")

    def __init__(self) -> None:
        self._parts: list[pa.Table] = [TABLES["input"].arrow_schema.empty_table().select(range(15))]
        self.clock_us = self.closed_window = UNSET
        self.late = self.dropped = self.rows = 0

    @property
    def held(self) -> pa.Table:
        return pa.concat_tables(self._parts)

    @held.setter
    def held(self, packets: pa.Table) -> None:
        self._parts, self.rows = [packets], len(packets)

    def add(self, packets: pa.Table) -> None:
        self._parts.append(packets.select(self._parts[0].schema.names).cast(self._parts[0].schema))
        self.rows += len(packets)

    def release(self, step_windows: int, silent_until_us: int | None = None) -> tuple[pa.Table, int] | None:
        """The packets of the windows that have closed, sorted, and the first open window; None if none has.

        Windows close `step_windows` at a time. `silent_until_us` vouches that nothing else will come before then.
        """
        packets = self._plausible(is_vouched_for=silent_until_us is not None)
        ts_us = column(packets, "ts_us")
        self.clock_us = max(self.clock_us, int(ts_us.max(initial=UNSET)))
        if self.clock_us == UNSET:
            return None
        closing_us = self.clock_us - LATENESS_US if silent_until_us is None else silent_until_us
        window = closing_us // (step_windows * WINDOW_US) * step_windows
        if window <= self.closed_window:
            return None
        undecided, packets = self.held.slice(len(packets)), in_time_order(packets)
        rows = int(np.searchsorted(column(packets, "ts_us"), window * WINDOW_US))
        # The copy lets go of the large arrays that the rest is a slice of.
        self.held = pa.concat_tables([packets.take(np.arange(rows, len(packets))), undecided])
        self.closed_window = window
        return packets.slice(0, rows), window

    def _plausible(self, is_vouched_for: bool) -> pa.Table:
        """The held packets, with late ones moved or dropped, less a last one whose leap only the next can confirm."""
        packets = self.held
        while len(ts_us := column(packets, "ts_us")):
            reached_us = np.maximum.accumulate(np.append(self.clock_us, ts_us[:-1]))
            leaps = ts_us - reached_us > _JUMP_US
            is_stray = np.append(leaps[:-1] & (ts_us[:-1] - ts_us[1:] > _JUMP_US), False)
            is_stray[0] |= self.clock_us == UNSET and len(ts_us) > 1 and ts_us[1] - ts_us[0] > CLOCK_WAS_SET_US
            is_stray |= ts_us < self.closed_window * WINDOW_US - MOST_LATE_US
            is_stray |= (self.closed_window == UNSET) & (reached_us - ts_us > CLOCK_WAS_SET_US) & ~is_stray.any()
            if is_stray.any():
                self.late, self.dropped = self.late + int(is_stray.sum()), self.dropped + int(is_stray.sum())
                packets = packets.filter(~is_stray)
                continue
            if late := int(np.count_nonzero(ts_us < self.closed_window * WINDOW_US)):
                self.late += late
                packets = with_columns(packets, ts_us=np.maximum(ts_us, self.closed_window * WINDOW_US))
            self.held = packets
            return packets.slice(0, len(packets) - int(leaps[-1] and not is_vouched_for))
        self.held = packets
        return packets
