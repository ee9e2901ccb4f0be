"""From scores to runs of alarms, and from those to the windows in which a flow is actionable."""

import numpy as np

from nosgate.udfs.jit import Array, kernel

# The columns of what `actionable_runs` returns.
_ALARM_RUN, _FIRST_WINDOW, _END_WINDOW = range(3)


@kernel
def merge_intervals(key: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Of intervals sorted by key and start, merge those that overlap or touch. Returns first members and ends."""
    firsts, ends = np.empty(len(key), np.int64), np.empty(len(key), np.int64)
    count = 0
    for at in range(len(key)):
        if count and key[at] == key[firsts[count - 1]] and start[at] <= ends[count - 1]:
            ends[count - 1] = max(ends[count - 1], end[at])
        else:
            firsts[count], ends[count] = at, end[at]
            count += 1
    return firsts[:count], ends[:count]


@kernel
def actionable_runs(flow: Array, start: Array, end: Array, live_end: Array, k: int, m: int) -> Array:
    """K-of-M over alarm runs sorted by flow and start. Returns rows of (alarm run, first window, end window).

    A window is actionable when at least `k` of the last `m` windows alarmed, itself included.
    `live_end` is, for each run, the first window in which its flow is no longer live.
    """
    found = np.empty((len(flow) + 16, 3), np.int64)  # doubled when it is full
    recent = np.zeros(m, np.bool_)  # which of the last m windows alarmed, by window modulo m
    count = run = 0
    while run < len(flow):
        # Walk one cluster: the runs of a flow that follow each other within m windows.
        recent[:] = False
        alarms, window, was_actionable = 0, start[run], False
        while window < live_end[run]:
            if window >= end[run] and run + 1 < len(flow) and flow[run + 1] == flow[run] and start[run + 1] == window:
                run += 1
            is_alarm = window < end[run]
            alarms += int(is_alarm) - int(recent[window % m])
            recent[window % m] = is_alarm
            if alarms == 0:
                break
            if alarms >= k:
                if not was_actionable:
                    if count == len(found):
                        found = np.concatenate((found, found))
                    found[count, _ALARM_RUN], found[count, _FIRST_WINDOW] = run, window
                    count += 1
                found[count - 1, _END_WINDOW] = window + 1
            was_actionable = alarms >= k
            window += 1
        run += 1
    return found[:count]


@kernel
def inside_intervals(key: Array, ts_us: Array, key_edge: Array, start_us: Array, end_us: Array) -> Array:
    """Whether each time lies in an interval of its key. Intervals are disjoint, and sorted by key and start.

    Those of a key run from `key_edge[key]` up to `key_edge[key + 1]`.
    """
    inside = np.zeros(len(key), np.bool_)
    for at in range(len(key)):
        first = low = key_edge[key[at]]
        high = key_edge[key[at] + 1]
        while low < high:  # bisect for the first interval that starts later
            middle = (low + high) // 2
            if start_us[middle] <= ts_us[at]:
                low = middle + 1
            else:
                high = middle
        inside[at] = low > first and ts_us[at] < end_us[low - 1]
    return inside
