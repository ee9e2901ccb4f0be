"""Whether the times of new flow records are believed. The clock follows their bulk, and never a few of them."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import MINUTE_US
from nosgate.engine.intake.clock import AHEAD_US, UNSET_US

ENOUGH_TO_AGREE = 20  # records
# An exporter may hold a record back for an hour after its last packet, and a second sensor's hourly log is as late.
BEHIND_US = 90 * MINUTE_US
_LASTING_US = 10 * MINUTE_US  # for so long, records must keep to an earlier time before the clock follows them
_LASTING_IF_PRESENT_US = 2 * MINUTE_US  # or so long, if the machine's clock agrees with them. No gate works till then.
_LEAST_DENSITY = 0.5  # of those that are on time. Stragglers are sparser.


def doubted_from_us(starts_us: Array, reached_us: int, machine_us: int, is_whole_input: bool) -> int | None:
    """Where the last few of these sorted times leap ahead of all before them, unless the machine's clock agrees.

    A file that holds nothing else is believed too, unless it lies in the machine's future.
    """
    before_us = np.maximum(np.append(UNSET_US, starts_us[:-1]), reached_us)[: len(starts_us)]
    leaps = np.flatnonzero((starts_us - before_us > AHEAD_US) & (before_us != UNSET_US))
    for row in leaps[leaps > len(starts_us) - ENOUGH_TO_AGREE]:
        is_present = np.abs(starts_us[row:] - machine_us).min() < AHEAD_US
        if not (is_present or (is_whole_input and row == 0 and starts_us[row] < machine_us)):
            return int(starts_us[row])
    return None


class Streak:
    """The records that have come far behind the clock, with none on time between them."""

    STATE = ("records", "first_us", "last_us")

    def __init__(self) -> None:
        self.records = self.first_us = self.last_us = 0

    def note_batch(self, behind_us: Array, on_time_us: Array, machine_us: int) -> bool:
        """Given when its records ended. Returns whether the clock was set back. One file may hold both times."""
        if len(behind_us):
            ends_us = np.append(behind_us, [self.first_us, self.last_us][: 2 * bool(self.records)])
            self.records += len(behind_us)
            self.first_us, self.last_us = int(ends_us.min()), int(ends_us.max())
        span_us = self.last_us - self.first_us
        lasting_us = _LASTING_IF_PRESENT_US if abs(self.last_us - machine_us) < _LASTING_US else _LASTING_US
        is_proven = len(behind_us) > 0 and self.records >= ENOUGH_TO_AGREE and span_us >= lasting_us
        if is_proven and len(on_time_us) > len(behind_us):
            is_proven = self.records / span_us >= _LEAST_DENSITY * len(on_time_us) / max(1, int(np.ptp(on_time_us)))
        if is_proven or len(on_time_us):
            self.records = 0
        return is_proven
