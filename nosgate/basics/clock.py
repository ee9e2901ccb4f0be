"""Time: integer microseconds, cut into windows on the Unix clock."""

import math
import time
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import NamedTuple

from nosgate.settings.values import duration_s

SECOND_US = 1_000_000
MINUTE_US, HOUR_US, DAY_US = 60 * SECOND_US, 3600 * SECOND_US, 86_400 * SECOND_US
WINDOW_US = 250_000
WINDOW_S = WINDOW_US / SECOND_US
SLICE_US = 25_000  # a flow record is cut into slices about this far apart
LIVE_WINDOWS = 120  # a flow stays live for 30 s after its last packet
WINDOWS_PER_DAY = DAY_US // WINDOW_US
# A longer silence is a gap in the recording, since a network has some traffic in every hour. One device that was
# recorded alone may sleep for longer, and is then counted as less judged than it was.
LEAST_GAP_MINUTES = 120
NEVER = 2**40  # a window after the year 9999, whose start still fits an int64 of µs


class Timeline(NamedTuple):
    """The segments of a trace, as window ids. Burn-in ends where validation starts."""

    first_window: int
    burn_in_end: int
    test_start: int
    end_window: int


def burn_in_windows(burn_in: float | str, windows: int) -> int:
    if isinstance(burn_in, str):
        return math.ceil(duration_s(burn_in) / WINDOW_S)
    return math.floor(Fraction(str(burn_in)) * windows)


def machine_us() -> int:
    """This machine's own clock, as opposed to the traffic's."""
    return time.time_ns() // 1000


def to_datetime(ts_us: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=ts_us)


def format_time(ts_us: int) -> str:
    return to_datetime(ts_us).strftime("%Y-%m-%d %H:%M:%S")


def format_duration(seconds: float) -> str:
    for unit, length_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            count = seconds / length_s
            return f"{count:.3g} {unit}" if count < 999.5 else f"{count:,.0f} {unit}"
    return f"{seconds:.3g} s"


def local_time(ts_us: int) -> str:
    """In this machine's zone, as an owner reads it."""
    return to_datetime(ts_us).astimezone().strftime("%Y-%m-%d %H:%M %Z")
