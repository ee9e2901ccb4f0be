"""The engine's clock only ever goes forward. Each time that the traffic's clock is set back, the two differ by more."""

import logging
from typing import TypeVar

import numpy as np
import polars as pl
import pyarrow as pa

from nosgate.basics.arrays import Array, column, with_columns
from nosgate.basics.clock import HOUR_US, NEVER, SECOND_US, WINDOW_US

UNSET_US = -NEVER * WINDOW_US
# A time that is so far beyond all before it is in doubt, until more traffic keeps to it.
AHEAD_US = HOUR_US
# Before the clock turns back, the engine lets so much time pass. Its alerts end in that time, and cannot return.
BREAK_US = 4 * HOUR_US
_TURNS_KEPT = 64
_TIMES = {"ts_us", "start_us", "end_us", "last_us"}
Rows = TypeVar("Rows", pa.Table, pl.DataFrame)
log = logging.getLogger("nosgate")


class Clock:
    STATE = ("offset_us", "turns_us")

    def __init__(self) -> None:
        self.offset_us = 0  # how far the engine's clock is ahead of the traffic's
        self.turns_us: Array = np.empty((0, 2), np.int64)  # when it turned, and the offset until then

    def turn_back(self, now_us: int, to_us: int) -> None:
        """From `now_us` of the engine's clock on, the traffic's clock goes on from `to_us`, or just before it."""
        log.warning("warning: the traffic's clock went back. Judging goes on, and nothing that was learnt is lost.")
        self.turns_us = np.append(self.turns_us, [[now_us, self.offset_us]], axis=0)[-_TURNS_KEPT:]
        # By whole seconds, so that windows and seconds begin where they did.
        self.offset_us = -(-(now_us - to_us) // SECOND_US) * SECOND_US

    def shown_us(self, at_us: int) -> int:
        """What the traffic's clock shows at a time of the engine's since the last turn."""
        return at_us - self.offset_us

    def to_engine_time(self, rows: Rows) -> Rows:
        """Rows that are dated by the traffic's clock, dated by the engine's."""
        return _moved(rows, self.offset_us)

    def to_traffic_time(self, rows: Rows) -> Rows:
        """The reverse, for rows since the last turn."""
        return _moved(rows, -self.offset_us)

    def shown_at(self, times_us: Array, now_us: int) -> Array:
        """What the traffic's clock showed at these times of the engine's. If that has yet to come, it was wrong."""
        offsets_us = np.append(self.turns_us[:, 1], self.offset_us)
        shown_us = times_us - offsets_us[np.searchsorted(self.turns_us[:, 0], times_us, "right")]
        return np.where(shown_us > now_us - self.offset_us, times_us - self.offset_us, shown_us)


def _moved(rows: Rows, by_us: int) -> Rows:
    if not by_us:
        return rows
    if isinstance(rows, pl.DataFrame):
        return rows.with_columns(pl.col(_TIMES.intersection(rows.columns)) + by_us)
    return with_columns(rows, **{name: column(rows, name) + by_us for name in _TIMES.intersection(rows.schema.names)})
